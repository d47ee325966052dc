import type { NdArray } from "../base/array.ts";
import { RunError } from "../base/errors.ts";
import type { Graph, Operand } from "./graph.ts";
import type { Lanes } from "./lanes.ts";
import type { Levels } from "./levels.ts";
import type { Tensor, Tensors } from "./tensor.ts";

/** `out = alpha · op(a) · op(b) + beta · out`. The defaults are 1 and 0. */
export interface GemmOptions {
  readonly transposeA?: boolean;
  readonly transposeB?: boolean;
  readonly alpha?: number;
  readonly beta?: number;
}

/** Evenly spaced levels: value = (code − zero) · scale, with codes from −2^(bits−1) to 2^(bits−1) − 1. */
export interface IntegerLevels {
  readonly bits: number;
  readonly symmetric: boolean;
  /** Whether the search for scales goes by squared errors. */
  readonly squared?: boolean;
}

/** How many shrink factors the scale search tries, and their spacing: 1, 0.96, … 0.24. */
export const SHRINK = { count: 20, step: 0.04 } as const;

/**
 * A run of consecutive input columns of a weight, to be rounded in order. Every array but `feedback` is transposed,
 * `[columns, outputs]`, since outputs are independent of each other.
 */
export interface Columns {
  /** What each column should become, before the feedback from this run's earlier columns. */
  readonly targets: Tensor;
  /** What each column's error is measured from. */
  readonly weights: Tensor;
  /** `[columns, columns]`. Row j holds the shares of the errors of columns i < j; other entries are ignored. */
  readonly feedback: Tensor;
}

/** Columns with their `IntegerLevels`. */
export interface ColumnRun extends Columns {
  /** `[columns, outputs]`, or `[1, outputs]` when all columns share them. */
  readonly scales: Tensor;
  /** Shaped like `scales`. */
  readonly zeros: Tensor;
  readonly bits: number;
}

/** Columns whose values are level · scale − offset. */
export interface LevelRun extends Pick<ColumnRun, keyof Columns | "scales"> {
  /** Shaped like `scales`. */
  readonly offsets: Tensor;
  readonly levels: Levels;
}

/** Scales to try on each group of a weight: on each run of as many neighbours in a row as their number implies. */
export interface LevelTrials {
  /** `[rows, width]` */
  readonly weight: Tensor;
  /** `[width]`: what each column's squared error counts for. */
  readonly importance: Tensor;
  /** `[groups, trials]`, with a multiple of four trials. */
  readonly scales: Tensor;
  /** Shaped like `scales`. Absent ones are 0, and stay so. */
  readonly offsets?: Tensor;
  readonly levels: Levels;
  /** Whether each trial goes on to the best scale and offset for the levels that it chose. */
  readonly refine: boolean;
}

/** Bounds on the probe's products: |direction · row| ≤ `lengths[row]` · `reaches[direction]`, rounding included. */
export interface ProbeBounds {
  /** `[n]` */
  readonly lengths: Tensor;
  /** `[m]` */
  readonly reaches: Tensor;
}

/** A block of a larger matrix, with its first element at row `top` and column `left`. */
export interface Tile {
  readonly sum: Tensor;
  readonly top: number;
  readonly left: number;
}

/** What sets one kind of device apart from another. Code that adapts to the device asks these, and never its name. */
export interface Capabilities {
  /**
   * Whether tensors live in memory of the device's own. If so, `upload` and `view` copy their data. If not, a tensor is
   * an array of the host, which can be read and changed in place.
   */
  readonly separateMemory: boolean;
  /** Whether each read-back waits for the device, so that it pays to keep sums there and to join small read-backs. */
  readonly slowReadBacks: boolean;
  /** Whether int8 products are faster than f32 products. If so, the back end has `addInt8Product`. */
  readonly fastInt8: boolean;
}

/** What went between the host and a device. A read-back is one wait for the device. */
export interface Traffic {
  readonly readBacks: number;
  readonly uploadedBytes: number;
  readonly downloadedBytes: number;
}

/** An allocation failed. The call that throws it may be a later one, and so does every call until `Backend.reopen`. */
export class DeviceFull extends RunError {
  /** `heldBytes` are those of the buffers that were alive when the allocation failed. */
  constructor(message: string, readonly heldBytes: number) {
    super(message);
  }
}

/**
 * What a device must offer. Calls take effect in the order made, so a tensor may be disposed as soon as the last call
 * that reads it has returned. Await each call before the next, except as `sideBySide` allows. The same calls give the
 * same bytes on one back end.
 */
export interface Backend extends AsyncDisposable {
  readonly name: "cpu" | "webgpu";
  readonly capabilities: Capabilities;
  /** Present if the device gains from having several independent calls at once. */
  readonly lanes?: Lanes;
  /** The transfers so far, for reports. A back end without separate memory has none. */
  readonly traffic?: Traffic;

  /** Starts afresh with an empty device, as after `DeviceFull`. Earlier tensors are invalid, but may be disposed. */
  reopen?(): Promise<void>;

  /** Puts an array on the device. The CPU back end keeps the very array: leave it unchanged while the tensor lives. */
  upload(array: NdArray<Float32Array | Int8Array>): Tensor;

  /** A new f32 tensor of zeros. */
  zeros(shape: readonly number[]): Tensor;

  /** A copy of an f32 tensor that the caller owns. */
  download(tensor: Tensor): Promise<NdArray>;

  /** Like `download`, but the array may be the tensor's own memory: read it only, and only while the tensor lives. */
  view(tensor: Tensor): Promise<NdArray>;

  /** Rows `start` to `end` of an f32 tensor, in its own memory. They need no disposing, and end with the tensor. */
  rows(tensor: Tensor, start: number, end: number): Tensor;

  /** Overwrites `target` with the elements of `source`, which is no part of the same tensor. */
  copy(target: Tensor, source: Tensor): Promise<void>;

  /** Traces `build` and computes what it returns, as new tensors. Graphs of one structure compile once. */
  run<Name extends string>(build: (graph: Graph) => Record<Name, Operand>): Promise<Tensors<Name>>;

  /** A matrix product into `out`, which is no part of the same tensor as `a` or `b`. */
  gemm(out: Tensor, a: Tensor, b: Tensor, options?: GemmOptions): Promise<void>;

  /**
   * Adds aᵀb to `tiles` of it, for `a` `[n, i]` and `b` `[n, j]`, each rounded to 8 bits under one scale. A few rows may be
   * far larger than the others, so the `spared` largest are left out and returned. Present where that is faster than
   * `gemm`, as `Graph.integerMatmul` then is too.
   */
  addInt8Product?(tiles: readonly Tile[], a: Tensor, b: Tensor, spared: number): Promise<Tensors<"a" | "b">>;

  /**
   * For each of `directions` `[m, width]`, the largest |direction · row| over the first `count` of `rows`
   * `[n, width]`. Returns `scores` `[m]` and `winners` `[m]`, the first row that attains each. Where a score does not
   * exceed its entry of `records` `[m]`, the winner is −1.
   *
   * With `bounds`, a pair with lengths[row] · reaches[direction] < records[direction] may be skipped, and a score that
   * does not exceed its record may be too low.
   */
  probe(
    rows: Tensor,
    count: number,
    directions: Tensor,
    records: Tensor,
    bounds?: ProbeBounds,
  ): Promise<Tensors<"scores" | "winners">>;

  /**
   * The scale and zero `[n, 1]` of each row of `weight` `[n, width]` with the least Σ|error|^2.4, or Σ error², among the
   * `SHRINK` factors f; the largest f wins a tie. With h = 2^(bits−1), low = min(0, row) and high = max(0, row):
   * - symmetric: scale = f · max(−low, high) / (h − 1), zero = 0;
   * - otherwise: scale = f · (high − low) / (2h − 1), zero = round(−f · low / scale) − h.
   *
   * A row of zeros gets scale 1 and zero 0. The power may be approximated to within 1%.
   */
  fitScales(weight: Tensor, grid: IntegerLevels): Promise<Tensors<"scales" | "zeros">>;

  /**
   * The scale and offset `[groups, 1]` of each group's trial with the least weighted squared error; the first wins a tie.
   * Refining changes the scale alone where the offset would turn negative, or the levels are nearly all the same.
   */
  fitLevels(trials: LevelTrials): Promise<Tensors<"scales" | "offsets">>;

  /**
   * GPTQ's inner loop. For j in order: value = targets[j] + Σ_{i<j} feedback[j, i] · errors[i];
   * codes[j] = clamp(round(value / scale) + zero); errors[j] = weights[j] − (codes[j] − zero) · scale.
   * Rounding is to the nearest, ties to even. Both results are f32 `[columns, outputs]`.
   *
   * A `LevelRun` takes the code of the level nearest to (value + offset) / scale, or to 0 under a scale of 0.
   */
  roundColumns(run: ColumnRun | LevelRun): Promise<Tensors<"codes" | "errors">>;
}
