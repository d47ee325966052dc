/** Accumulates Hessians xᵀx and cross products aᵀb over batches of tokens, in f32 or mostly in int8. */
import { range, spans } from "../base/array.ts";
import type { Backend, Tile } from "./backend.ts";
import { uploadVector } from "./matrices.ts";
import type { Tensor, Tensors } from "./tensor.ts";
import { evaluate } from "./transfer.ts";

/**
 * A Gram matrix is cut into about this many panels of columns. Narrow panels compute less below the diagonal, where
 * the result is redundant, but wide ones multiply faster.
 */
const PANELS = 12;
const MIN_PANEL_WIDTH = 96;
const MAX_PANEL_WIDTH = 1024;
/** A back end with `addUpperGram` skips the redundant part of a panel, so its panels can be wide. */
const UPPER_GRAM_PANEL_WIDTH = 2048;
/** ONNX Runtime multiplies this many columns at a time, and is slower on a narrower remainder. */
const PANEL_WIDTH_MULTIPLE = 128;
/** A cross product is cut into bands of this many rows, which bounds the temporary result of an int8 product. */
const BAND_HEIGHT = 2 * MAX_PANEL_WIDTH;
/** A whole batch shares one int8 scale. Its largest 64th of tokens stays in f32, or those would set the scale. */
const ROWS_PER_OUTLIER = 64;
/** The outlier rows of this many batches are joined and added in one f32 product. */
const OUTLIER_BATCHES = 16;

/** A Gram matrix from this width on exceeds the caches, so adding to it takes a fifth of the time for 512 tokens. */
const MIN_JOINING_WIDTH = 6144;
/** Such a matrix may therefore join small batches, up to this many tokens. */
const JOINED_TOKENS = 2048;

/**
 * How a sum multiplies, on a back end where int8 is faster. `int8` has one scale for a batch, so it needs activations
 * whose outliers are spread over the channels. `int8Channelwise` has a scale for each channel, and suits any.
 * `int7Channelwise` has coarser codes than that, for a Hessian whose damping dwarfs their error.
 */
export type SumPrecision = "f32" | "int8" | "int8Channelwise" | "int7Channelwise";

/** Accumulates some blocks (`tiles`) of aᵀb. */
abstract class TiledSum implements Disposable {
  readonly #precision: SumPrecision;
  /** The rows that the int8 products left out and that are not added yet. */
  readonly #outliers: Tensors<"a" | "b">[] = [];

  constructor(protected readonly backend: Backend, protected readonly tiles: readonly Tile[], precision: SumPrecision) {
    this.#precision = backend.capabilities.fastInt8 ? precision : "f32";
  }

  /** Adds the product of one batch. */
  async add(a: Tensor, b: Tensor = a): Promise<void> {
    if (this.#precision === "f32") return await this.addInF32(a, b);
    if (this.#precision !== "int8") {
      return await this.backend.addChannelwiseInt8Product!(this.tiles, a, b, this.#precision === "int7Channelwise");
    }
    const outlierRows = Math.ceil(a.shape[0] / ROWS_PER_OUTLIER);
    this.#outliers.push(await this.backend.addInt8Product!(this.tiles, a, b, outlierRows));
    if (this.#outliers.length === OUTLIER_BATCHES) await this.addOutliers();
  }

  [Symbol.dispose](): void {
    this.#dropOutliers();
  }

  protected abstract addInF32(a: Tensor, b: Tensor): Promise<void>;

  protected async addOutliers(): Promise<void> {
    if (this.#outliers.length === 0) return;
    using joined = await this.backend.run((graph) => ({
      a: graph.concat(this.#outliers.map(({ a }) => a), 0),
      b: graph.concat(this.#outliers.map(({ b }) => b), 0),
    }));
    this.#dropOutliers();
    await this.addInF32(joined.a, joined.b);
  }

  #dropOutliers(): void {
    for (const rows of this.#outliers.splice(0)) rows[Symbol.dispose]();
  }
}

/**
 * Sums xᵀx over batches `[tokens, width]`. The sum is symmetric, so each panel of columns is computed and stored only
 * from the top down to the diagonal.
 */
export class GramSum extends TiledSum {
  readonly #width: number;
  /** If batches are joined, the first `#waitingTokens` rows of this are not added yet. */
  readonly #waiting: Tensor | undefined;
  #waitingTokens = 0;

  /** With `joinsBatches`, a wide sum multiplies several batches at once. In int8, they then share their scales. */
  constructor(backend: Backend, width: number, precision: SumPrecision = "f32", { joinsBatches = false } = {}) {
    const preferredWidth = PANEL_WIDTH_MULTIPLE * Math.round(width / PANELS / PANEL_WIDTH_MULTIPLE);
    const panelWidth = Math.min(Math.max(preferredWidth, MIN_PANEL_WIDTH), MAX_PANEL_WIDTH);
    const panels = spans(width, backend.addUpperGram ? UPPER_GRAM_PANEL_WIDTH : panelWidth).map(([left, end]) => ({
      top: 0,
      left,
      sum: backend.zeros([end, end - left]),
    }));
    super(backend, panels, precision);
    this.#width = width;
    this.#waiting = joinsBatches && width >= MIN_JOINING_WIDTH ? backend.zeros([JOINED_TOKENS, width]) : undefined;
  }

  override async add(x: Tensor): Promise<void> {
    const [tokens] = x.shape;
    if (!this.#waiting || 2 * tokens > JOINED_TOKENS) return await super.add(x);
    if (this.#waitingTokens + tokens > JOINED_TOKENS) await this.#addWaiting();
    await this.backend.copy(this.backend.rows(this.#waiting, this.#waitingTokens, this.#waitingTokens + tokens), x);
    this.#waitingTokens += tokens;
  }

  /** Returns the whole sum `[width, width]`. It frees the panels, so nothing can be added afterwards. */
  async take(): Promise<Tensor> {
    await this.#addWaiting();
    this.#waiting?.[Symbol.dispose]();
    await this.addOutliers();
    const { backend, tiles } = this;
    const whole = backend.zeros([this.#width, this.#width]);
    for (const [index, tile] of tiles.entries()) {
      using panel = tile.sum;
      const start = tile.left;
      const end = panel.shape[0];
      if (backend.addUpperGram) await mirrorUpperTriangle(backend, backend.rows(panel, start, end));
      // Rows `start` to `end` are stored from the diagonal rightward. Their left part is this panel's top, transposed.
      const rightParts = tiles.slice(index).map((later) => backend.rows(later.sum, start, end));
      using band = await evaluate(backend, (graph) => {
        const leftParts = start > 0 ? [graph.transpose(backend.rows(panel, 0, start))] : [];
        return graph.concat([...leftParts, ...rightParts], 1);
      });
      await backend.copy(backend.rows(whole, start, end), band);
    }
    return whole;
  }

  override [Symbol.dispose](): void {
    super[Symbol.dispose]();
    for (const { sum } of this.tiles) sum[Symbol.dispose]();
    this.#waiting?.[Symbol.dispose]();
  }

  async #addWaiting(): Promise<void> {
    if (this.#waitingTokens > 0) await super.add(this.backend.rows(this.#waiting!, 0, this.#waitingTokens));
    this.#waitingTokens = 0;
  }

  protected async addInF32(x: Tensor): Promise<void> {
    const { backend } = this;
    if (backend.addUpperGram) return await backend.addUpperGram(this.tiles, x);
    using channels = await evaluate(backend, (graph) => graph.transpose(x));
    for (const { left, sum } of this.tiles) {
      const end = sum.shape[0];
      const rowChannels = backend.rows(channels, 0, end);
      const columnChannels = backend.rows(channels, left, end);
      await backend.gemm(sum, rowChannels, columnChannels, { transposeB: true, beta: 1 });
    }
  }
}

/** Overwrites the part of a square matrix below its diagonal with the transpose of the part above. */
async function mirrorUpperTriangle(backend: Backend, square: Tensor): Promise<void> {
  using indices = uploadVector(backend, range(square.shape[0]));
  using mirrored = await evaluate(backend, (graph) => {
    const isBelow = graph.binary("less", indices, graph.reshape(indices, [-1, 1]));
    return graph.add(graph.mul(square, graph.sub(1, isBelow)), graph.mul(graph.transpose(square), isBelow));
  });
  await backend.copy(square, mirrored);
}

/** Sums aᵀb over batches `[tokens, height]` and `[tokens, width]`. */
export class CrossSum extends TiledSum {
  #whole: Tensor | undefined;

  constructor(backend: Backend, height: number, width: number, precision: SumPrecision = "f32") {
    const whole = backend.zeros([height, width]);
    const bands = spans(height, BAND_HEIGHT).map(([top, end]) => ({
      top,
      left: 0,
      sum: backend.rows(whole, top, end),
    }));
    super(backend, bands, precision);
    this.#whole = whole;
  }

  /** Returns the sum, which the caller then owns. */
  async take(): Promise<Tensor> {
    await this.addOutliers();
    const whole = this.#whole!;
    this.#whole = undefined;
    return whole;
  }

  override [Symbol.dispose](): void {
    super[Symbol.dispose]();
    this.#whole?.[Symbol.dispose]();
  }

  protected addInF32(a: Tensor, b: Tensor): Promise<void> {
    return this.backend.gemm(this.#whole!, a, b, { transposeA: true, beta: 1 });
  }
}
