import { type NdArray, spans } from "../base/array.ts";
import type { Backend, Tensor, Tensors } from "../kernels/backend.ts";
import { evaluate } from "../kernels/transfer.ts";

/** Sums xᵀx over batches `[tokens, width]`. Only the tiles on and below the diagonal are computed and held. */
export class GramSum implements Disposable {
  readonly #backend: Backend;
  readonly #width: number;
  readonly #spans: [number, number][];
  readonly #tiles: Tensor[][];

  constructor(backend: Backend, width: number) {
    this.#backend = backend;
    this.#width = width;
    // Smaller tiles waste less on the diagonal, and larger ones multiply faster.
    const count = Math.max(Math.min(4, Math.floor(width / 192)), Math.ceil(width / 1024));
    this.#spans = spans(width, 16 * Math.ceil(width / count / 16));
    const sizes = this.#spans.map(([start, end]) => end - start);
    this.#tiles = sizes.map((rows, i) => sizes.slice(0, i + 1).map((columns) => backend.zeros([rows, columns])));
  }

  async add(x: Tensor): Promise<void> {
    // A product with a transposed factor is slower than one transpose of each factor beforehand.
    using parts: Tensors = await this.#backend.run((graph) =>
      Object.fromEntries(this.#spans.flatMap(([start, end], i) => {
        const columns = graph.slice(x, 1, start, end);
        return [[`columns ${i}`, columns], [`rows ${i}`, graph.transpose(columns)]];
      }))
    );
    for (const [i, row] of this.#tiles.entries()) {
      for (const [j, tile] of row.entries()) {
        await this.#backend.gemm(tile, parts[`rows ${i}`], parts[`columns ${j}`], { beta: 1 });
      }
    }
  }

  /** The whole sum `[width, width]`. It frees the tiles, so nothing can be added afterwards. */
  async take(): Promise<NdArray> {
    const data = new Float32Array(this.#width ** 2);
    const place = async (tile: Tensor, top: number, left: number): Promise<void> => {
      const { data: values, shape: [rows, columns] } = await this.#backend.view(tile);
      for (let row = 0; row < rows; row++) {
        data.set(values.subarray(row * columns, (row + 1) * columns), (top + row) * this.#width + left);
      }
    };
    for (const [i, row] of this.#tiles.entries()) {
      for (const [j, held] of row.entries()) {
        using tile = held;
        await place(tile, this.#spans[i][0], this.#spans[j][0]);
        if (i === j) continue;
        using mirror = await evaluate(this.#backend, (graph) => graph.transpose(tile));
        await place(mirror, this.#spans[j][0], this.#spans[i][0]);
      }
    }
    return { data, shape: [this.#width, this.#width] };
  }

  [Symbol.dispose](): void {
    for (const tile of this.#tiles.flat()) tile[Symbol.dispose]();
  }
}
