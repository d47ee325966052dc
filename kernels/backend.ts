import type { HalfArray, NdArray } from "../base/array.ts";
import { RunError } from "../base/errors.ts";
import type { CodewordColumns, CodewordTrials } from "./codebook.ts";
import type { Graph, Operand } from "./graph.ts";
import type { Lanes } from "./lanes.ts";
import type { Levels } from "./levels.ts";
import type { Contest, SignedHadamard, Slots } from "./slots.ts";
import type { Tensor, Tensors } from "./tensor.ts";
import type { Turns } from "./turns.ts";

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
  /** Whether the scale search minimizes Σ error² instead of Σ|error|^2.4. */
  readonly squared?: boolean;
}

/**
 * The scale search clips a row's range by `count` factors that are `step` apart: 1, 0.96, … 0.24. It keeps the factor
 * that gives the smallest rounding error.
 */
export const SHRINK = { count: 20, step: 0.04 } as const;

/**
 * A block of consecutive input columns of a weight, which GPTQ rounds in order. Every array but `feedback` is
 * transposed to `[columns, outputs]`, because outputs are independent and can be rounded in parallel.
 */
export interface Columns {
  /** The values to round. They include the error feedback from earlier blocks, but not from this one. */
  readonly targets: Tensor;
  /** The weights from which the rounding errors are measured. */
  readonly weights: Tensor;
  /**
   * `[columns, columns]`. For i < j, entry (j, i) is the factor by which the error of column i is added to column j.
   * The other entries are ignored.
   */
  readonly feedback: Tensor;
}

/** Columns to round to `IntegerLevels`, with a scale and a zero point. */
export interface ColumnRun extends Columns {
  /** `[columns, outputs]`, or `[1, outputs]` when all columns share them. */
  readonly scales: Tensor;
  /** Shaped like `scales`. */
  readonly zeros: Tensor;
  readonly bits: number;
}

/** Columns to round to any `Levels`, where a dequantized value is level · scale − offset. */
export interface LevelRun extends Pick<ColumnRun, keyof Columns | "scales"> {
  /** Shaped like `scales`. */
  readonly offsets: Tensor;
  readonly levels: Levels;
}

/**
 * Candidate scales ("trials") for each quantization group of a weight. A group is rows · width / groups consecutive
 * elements of one row.
 */
export interface LevelTrials {
  /** `[rows, width]` */
  readonly weight: Tensor;
  /** `[width]`: the factor on each column's squared error. */
  readonly importance: Tensor;
  /** `[groups, trials]`, with a multiple of four trials. */
  readonly scales: Tensor;
  /** Shaped like `scales`. Without it every offset is 0, also after refining. */
  readonly offsets?: Tensor;
  readonly levels: Levels;
  /** Whether to refit each trial's scale and offset by least squares to the levels that it rounded to. */
  readonly refine: boolean;
}

/**
 * Upper bounds that let the probe skip dot products. It assumes that |direction · row| ≤ `lengths[row]` ·
 * `reaches[direction]`, floating-point error included.
 */
export interface ProbeBounds {
  /** `[n]`: the norm of each row. */
  readonly lengths: Tensor;
  /** `[m]`: for each direction, the largest score that a row of norm 1 is assumed to have. */
  readonly reaches: Tensor;
}

/** A block `sum` of a larger matrix, with its first element at row `top` and column `left`. */
export interface Tile {
  readonly sum: Tensor;
  readonly top: number;
  readonly left: number;
}

/** A weight for `Graph.integerMatmul`, with its codes in host memory. */
export interface Int8Weight {
  readonly codes: NdArray<Int8Array>;
  readonly scales: Tensor;
}

/** The largest order of a matrix that `Backend.cholesky` takes. */
export const MAX_CHOLESKY_SIZE = 256;

/** What sets one kind of device apart from another. Code that adapts to the device asks these, and never its name. */
export interface Capabilities {
  /**
   * Whether tensors live in memory of the device's own. If so, `upload` and `view` copy their data. If not, a tensor is
   * an array of the host, which can be read and changed in place.
   */
  readonly separateMemory: boolean;
  /** Whether each read-back waits for the device, so that it pays to keep sums there and to join small read-backs. */
  readonly slowReadBacks: boolean;
  /** Whether int8 products are faster than f32 products. If so, the back end has the optional int8 methods. */
  readonly fastInt8: boolean;
}

/** Counts the transfers between the host and a device. A read-back is one wait for the device. */
export interface Traffic {
  readonly readBacks: number;
  readonly uploadedBytes: number;
  readonly downloadedBytes: number;
}

/** A failure of a GPU. Its message is the `fault`, which has no full stop, and then any advice on how to go on. */
export class GpuError extends RunError {
  constructor(readonly fault: string, advice?: string) {
    super(advice ? `${fault}. ${advice}` : fault);
  }
}

/**
 * An allocation failed. The error may be thrown by a later call than the one that allocated, and every call after that
 * throws it too, until `Backend.reopen`.
 */
export class DeviceFull extends GpuError {
  /** `heldBytes` is the total size of the buffers that existed when the allocation failed. */
  constructor(fault: string, readonly heldBytes: number, advice?: string) {
    super(fault, advice);
  }
}

/**
 * What a device must offer. Calls take effect in the order made, so a tensor may be disposed as soon as the last call
 * that reads it has returned. Await each call before the next, except as `forEachInLanes` allows. The same calls give
 * the same bytes on one back end.
 */
export interface Backend extends AsyncDisposable {
  readonly name: "cpu" | "webgpu";
  readonly capabilities: Capabilities;
  /** Schedules concurrent calls. It is present if the device is faster with several independent calls at once. */
  readonly lanes?: Lanes;
  /** Lets independent tasks share their read-backs. It is present if the device has `slowReadBacks`. */
  readonly turns?: Turns;
  /** The transfers so far, for reports. A back end without separate memory has none. */
  readonly traffic?: Traffic;

  /** What the user should know of how the back end was set up, as whole sentences. */
  readonly warnings?: readonly string[];

  /** Starts afresh with an empty device, as after `DeviceFull`. Earlier tensors are invalid, but may be disposed. */
  reopen?(): Promise<void>;

  /** Puts an array on the device. The CPU back end keeps the very array: leave it unchanged while the tensor lives. */
  upload(array: NdArray<Float32Array | Int8Array>): Tensor;

  /** A new f32 tensor of zeros. */
  zeros(shape: readonly number[]): Tensor;

  /**
   * Zeros for `count` tensors like `member` above each other, for `Graph.choice`. A member must fill whole words of four
   * bytes. `rows` and `copy` then take it even if its type is i8. A back end has this method if many small products
   * cost it more than one large one.
   */
  emptyStack?(member: Tensor, count: number): Tensor;

  /** A copy of an f32 tensor that the caller owns. */
  download(tensor: Tensor): Promise<NdArray>;

  /** Like `download`, but the array may be the tensor's own memory: read it only, and only while the tensor lives. */
  view(tensor: Tensor): Promise<NdArray>;

  /**
   * Overwrites an f32 tensor with 16-bit floats. This and the next four methods save a device with `separateMemory`
   * from moving four bytes for each number. The CPU has those that it does faster than JavaScript. transfer.ts has
   * versions for every back end.
   */
  writeHalves?(target: Tensor, source: HalfArray): Promise<void>;

  /** Downloads an f32 tensor rounded to 16-bit floats, ties to even. Overflows become infinite, and NaN stays NaN. */
  downloadHalves?(tensor: Tensor, dtype: HalfArray["dtype"]): Promise<HalfArray>;

  /** Makes an f32 tensor from int8 codes. Code c becomes `valueOfCode[c & 255]`. */
  uploadCodes?(codes: NdArray<Int8Array>, valueOfCode: Float32Array): Promise<Tensor>;

  /** Downloads an f32 tensor of whole numbers from −128 to 127. */
  downloadCodes?(tensor: Tensor): Promise<NdArray<Int8Array>>;

  /** Converts an f32 tensor of such numbers into an i8 tensor. */
  toInt8?(tensor: Tensor): Promise<Tensor>;

  /** A view of rows `start` to `end` of an f32 tensor. It needs no disposing, and is valid while the tensor lives. */
  rows(tensor: Tensor, start: number, end: number): Tensor;

  /** Overwrites `target` with the elements of `source`, which must not be a view of the same tensor. */
  copy(target: Tensor, source: Tensor): Promise<void>;

  /** Traces `build` and computes what it returns, as new tensors. Graphs of one structure compile once. */
  run<Name extends string>(build: (graph: Graph) => Record<Name, Operand>): Promise<Tensors<Name>>;

  /** Computes a matrix product into `out`, which must not be a view of the same tensor as `a` or `b`. */
  gemm(out: Tensor, a: Tensor, b: Tensor, options?: GemmOptions): Promise<void>;

  /**
   * Adds the blocks of xᵀx to `tiles`, for `x` `[n, width]`, and reads the columns of `x` where they lie. An element
   * below the diagonal of xᵀx may be left unchanged. A back end without this method is better served by `gemm`.
   */
  addUpperGram?(tiles: readonly Tile[], x: Tensor): Promise<void>;

  /**
   * Factors a symmetric `matrix` `[n, n]` as Gᵀ G in f32, reading only its lower triangle. It returns G as `lower`, its
   * `inverse`, and its `diagonal` `[n, 1]`. A pivot below `minPivot` leaves a 0 in `diagonal`, and the rest is then
   * useless. The result is undefined if the matrix is too large for the device, or beyond `MAX_CHOLESKY_SIZE`. Only a
   * back end with `slowReadBacks` has this method, since the host factors in f64.
   */
  cholesky?(matrix: Tensor, minPivot: number): Promise<Tensors<"lower" | "inverse" | "diagonal"> | undefined>;

  /**
   * Computes aᵀb in int8, for `a` `[n, i]` and `b` `[n, j]` with one scale each, and adds its blocks to `tiles`.
   * The `outliers` largest rows would set those scales, so they are left out, and returned for the caller to add in
   * f32. Only a back end with `fastInt8` has this method.
   */
  addInt8Product?(tiles: readonly Tile[], a: Tensor, b: Tensor, outliers: number): Promise<Tensors<"a" | "b">>;

  /**
   * Like `addInt8Product`, with a scale for each column of `a` and of `b`. That takes longer, but it suits activations
   * whose outliers no Hadamard transform has spread over the channels. With `coarse`, the codes have half a bit
   * less, which doubles the error's variance and is faster with AVX2.
   */
  addChannelwiseInt8Product?(tiles: readonly Tile[], a: Tensor, b: Tensor, coarse?: boolean): Promise<void>;

  /**
   * Quantizes `weight` `[out, in]` to `codes` `[in, out]` within ±`maxCode`, with `scales` `[out]`. First, each run of
   * `hadamardBlock` inputs goes through a Hadamard transform. Only a back end with `fastInt8` has this method.
   */
  int8Weight?(weight: Tensor, maxCode: number, hadamardBlock: number): Promise<Int8Weight>;

  /**
   * For each of `directions` `[m, width]`, finds the largest |direction · row| over the first `count` of `rows`
   * `[n, width]`. Returns these `scores` `[m]`, and as `winners` `[m]` the index of the first row that attains each.
   * `records` `[m]` are the best scores of earlier calls. Where a score does not exceed its record, the winner is −1.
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

  /** Lets a batch of rows compete for `slots`, which change in place. A back end with `slowReadBacks` has this method. */
  updateSlots?(slots: Slots, contest: Contest): Promise<void>;

  /**
   * Gives three measures `[3, n]` of `rows` `[n, width]` in one pass over them: each row's L2 norm, its largest absolute
   * entry, and its largest absolute entry after any `rotation`. The result is undefined if the rows are too wide for the
   * device. A back end without this method is as well served by a graph.
   */
  measureRows?(rows: Tensor, rotation?: SignedHadamard): Promise<Tensor | undefined>;

  /**
   * Finds a scale and a zero point `[n, 1]` for each row of `weight` `[n, width]`. Of the `SHRINK` factors f, it takes
   * the one with the smallest Σ|error|^2.4 (Σ error² if `squared`), and the largest f wins a tie. With h = 2^(bits−1),
   * low = min(0, row) and high = max(0, row):
   * - symmetric: scale = f · max(−low, high) / (h − 1), zero = 0;
   * - otherwise: scale = f · (high − low) / (2h − 1), zero = round(−f · low / scale) − h.
   *
   * A row of zeros gets scale 1 and zero 0. The power may be approximated to within 1%.
   */
  fitScales(weight: Tensor, grid: IntegerLevels): Promise<Tensors<"scales" | "zeros">>;

  /**
   * Returns the scale and offset `[groups, 1]` of each group's trial with the smallest weighted squared error. The
   * first trial wins a tie. Refining changes only the scale if the offset would become negative, or if nearly all of
   * the group rounds to one level.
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

  /** Returns the scale `[groups, 1]` of each group's trial with the smallest weighted squared error. */
  fitCodewords(trials: CodewordTrials): Promise<Tensor>;

  /**
   * GPTQ's inner loop for a codebook, one run at a time. A run's values follow as in `roundColumns`, where an earlier
   * column of the same run has the error weights − value. They are the values that best cancel the errors of the
   * earlier runs. `levels` are the signed elements of their nearest codewords, and errors = weights − levels · scales.
   */
  roundCodewords(columns: CodewordColumns): Promise<Tensors<"levels" | "errors">>;
}
