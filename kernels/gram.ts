/** Sums of products over batches of rows, in f32 or, if they may be `int8`, mostly in 8 bits. */
import { spans } from "../base/array.ts";
import type { Backend, Tile } from "./backend.ts";
import type { Tensor, Tensors } from "./tensor.ts";
import { evaluate } from "./transfer.ts";

/** Narrower panels waste less on the diagonal, and wider ones multiply faster. */
const [NARROWEST, WIDEST, PANELS] = [96, 1024, 12];
/** ONNX Runtime multiplies this many columns at a time, and a narrower rest is slower. */
const STRIP = 128;
/** One row in so many is spared the rounding, and the rows of so many batches are added in f32 at a time. */
const [SPARED_ONE_IN, SPARED_BATCHES] = [64, 16];

/** Sums aᵀb in some tiles. */
abstract class TiledSum implements Disposable {
  readonly #int8: boolean;
  readonly #spared: Tensors<"a" | "b">[] = [];

  constructor(protected readonly backend: Backend, protected readonly tiles: readonly Tile[], int8: boolean) {
    this.#int8 = int8;
  }

  async add(a: Tensor, b: Tensor = a): Promise<void> {
    if (!this.#int8 || !this.backend.addInt8Product) return await this.addExactly(a, b);
    this.#spared.push(await this.backend.addInt8Product(this.tiles, a, b, Math.ceil(a.shape[0] / SPARED_ONE_IN)));
    if (this.#spared.length === SPARED_BATCHES) await this.addSpared();
  }

  [Symbol.dispose](): void {
    for (const held of this.#spared.splice(0)) held[Symbol.dispose]();
  }

  protected abstract addExactly(a: Tensor, b: Tensor): Promise<void>;

  protected async addSpared(): Promise<void> {
    if (this.#spared.length === 0) return;
    using all = await this.backend.run((graph) => ({
      a: graph.concat(this.#spared.map(({ a }) => a), 0),
      b: graph.concat(this.#spared.map(({ b }) => b), 0),
    }));
    for (const held of this.#spared.splice(0)) held[Symbol.dispose]();
    await this.addExactly(all.a, all.b);
  }
}

/** Sums xᵀx over batches `[tokens, width]`. Each panel of columns is computed and held only down to the diagonal. */
export class GramSum extends TiledSum {
  readonly #width: number;

  constructor(backend: Backend, width: number, int8 = false) {
    const size = Math.min(Math.max(STRIP * Math.round(width / PANELS / STRIP), NARROWEST), WIDEST);
    const panels = spans(width, size).map(([left, end]) => ({ top: 0, left, sum: backend.zeros([end, end - left]) }));
    super(backend, panels, int8);
    this.#width = width;
  }

  /** The whole sum `[width, width]`. It frees the panels, so nothing can be added afterwards. */
  async take(): Promise<Tensor> {
    await this.addSpared();
    const { backend, tiles } = this;
    const whole = backend.zeros([this.#width, this.#width]);
    for (const [index, { left: start, sum, sum: { shape: [end] } }] of tiles.entries()) {
      using panel = sum;
      const rest = tiles.slice(index).map((later) => backend.rows(later.sum, start, end));
      using band = await evaluate(
        backend,
        (graph) => graph.concat([...start > 0 ? [graph.transpose(backend.rows(panel, 0, start))] : [], ...rest], 1),
      );
      await backend.copy(backend.rows(whole, start, end), band);
    }
    return whole;
  }

  override [Symbol.dispose](): void {
    super[Symbol.dispose]();
    for (const { sum } of this.tiles) sum[Symbol.dispose]();
  }

  protected async addExactly(x: Tensor): Promise<void> {
    const { backend } = this;
    using channels = await evaluate(backend, (graph) => graph.transpose(x));
    for (const { left: start, sum, sum: { shape: [end] } } of this.tiles) {
      const [above, own] = [backend.rows(channels, 0, end), backend.rows(channels, start, end)];
      await backend.gemm(sum, above, own, { transposeB: true, beta: 1 });
    }
  }
}

/** Sums aᵀb over batches `[tokens, height]` and `[tokens, width]`. */
export class CrossSum extends TiledSum {
  #whole: Tensor | undefined;

  constructor(backend: Backend, height: number, width: number, int8 = false) {
    const whole = backend.zeros([height, width]);
    const bands = spans(height, 2 * WIDEST).map(([top, end]) => ({ top, left: 0, sum: backend.rows(whole, top, end) }));
    super(backend, bands, int8);
    this.#whole = whole;
  }

  /** The sum, which the caller then owns. */
  async take(): Promise<Tensor> {
    await this.addSpared();
    const whole = this.#whole!;
    this.#whole = undefined;
    return whole;
  }

  override [Symbol.dispose](): void {
    super[Symbol.dispose]();
    this.#whole?.[Symbol.dispose]();
  }

  protected addExactly(a: Tensor, b: Tensor): Promise<void> {
    return this.backend.gemm(this.#whole!, a, b, { transposeA: true, beta: 1 });
  }
}
