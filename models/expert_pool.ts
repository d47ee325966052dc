import { range } from "../base/array.ts";
import type { Backend } from "../kernels/backend.ts";
import type { Graph, Operand } from "../kernels/graph.ts";
import { uploadVector } from "../kernels/matrices.ts";
import { bytesIn, type Tensor, type Tensors } from "../kernels/tensor.ts";
import { downloadAll, evaluate } from "../kernels/transfer.ts";
import { paddedRows, route } from "./routing.ts";
import { type Experts, type Site, weightsIn } from "./sites.ts";

/** The name of a block's `ExpertPool` among its weights. */
export const EXPERT_POOL = "expertPool";

/** Experts share a graph, up to so many and so many weights. */
const BATCH = { experts: 8, weights: 2 ** 24 };

/** How many of the experts that a site feeds are computed at a time: a power of two. */
export function expertBatch(site: Site): number {
  const most = Math.min(BATCH.experts, site.experts!.count, Math.max(1, BATCH.weights / weightsIn([site], 1)));
  return 2 ** Math.floor(Math.log2(most));
}

/** One expert's output for some `rows` of its input. */
export type ExpertPass = (graph: Graph, weights: Record<string, Tensor>, rows: Operand) => Operand;

/**
 * A block's experts, each read when a token first asks for it. They stay on the device until they fill `room` bytes, and
 * the others are read again each time. It stands among the block's weights as an empty tensor, and ends with them.
 */
export class ExpertPool implements Tensor {
  readonly shape = [0];
  readonly dtype = "f32";
  readonly #backend: Backend;
  readonly #experts: Experts;
  readonly #batch: number;
  readonly #load: (expert: number) => Promise<Tensors>;
  readonly #kept = new Map<number, Tensors>();
  #room: number;

  constructor(backend: Backend, site: Site, load: (expert: number) => Promise<Tensors>, room: number) {
    this.#backend = backend;
    this.#experts = site.experts!;
    this.#batch = expertBatch(site);
    this.#load = load;
    this.#room = room;
  }

  /** For each row of `input`, the weighted sum of the outputs of the experts that the `router` chooses. */
  async mix(input: Tensor, router: { logits: Tensor; scales?: Tensor }, pass: ExpertPass): Promise<Tensor> {
    const [backend, { count, active }, [tokens, width]] = [this.#backend, this.#experts, input.shape];
    const { logits, scales } = await downloadAll<string>(backend, router);
    const { slots, shares } = route(this.#experts, logits, scales);
    const busy = range(count).filter((expert) => slots[expert].length > 0);
    // The most that padding can come to, so that this shape is the same for any routing.
    const height = Math.min(Math.ceil(1.25 * shares.length) + 15 * count, tokens * Math.min(count, shares.length));
    using outputs = backend.zeros([height, width]);
    const places = new Float32Array(shares.length);
    let filled = 0;
    for (const [rows, alike] of Map.groupBy(busy, (expert) => paddedRows(slots[expert].length, tokens))) {
      while (alike.length > 0) {
        const batch = alike.splice(0, Math.min(this.#batch, 2 ** Math.floor(Math.log2(alike.length))));
        const chosen = new Float32Array(batch.length * rows);
        batch.forEach((expert, i) =>
          slots[expert].forEach((slot, row) => {
            chosen[i * rows + row] = slot % tokens;
            places[slot] = filled + i * rows + row;
          })
        );
        using results = await this.#run(batch, input, chosen, pass);
        await backend.copy(backend.rows(outputs, filled, filled += chosen.length), results);
      }
    }
    using indices = uploadVector(backend, places);
    using factors = backend.upload({ data: shares, shape: [shares.length, 1] });
    return await evaluate(backend, (graph) =>
      range(active).map((choice) => {
        const own = (x: Operand): Operand => graph.slice(x, 0, choice * tokens, (choice + 1) * tokens);
        return graph.mul(graph.gather(outputs, own(indices)), own(factors));
      }).reduce((a, b) => graph.add(a, b)));
  }

  [Symbol.dispose](): void {
    for (const weights of this.#kept.values()) weights[Symbol.dispose]();
    this.#kept.clear();
  }

  /** Each expert of a batch takes an equal part of the rows `chosen`. */
  async #run(batch: readonly number[], input: Tensor, chosen: Float32Array, pass: ExpertPass): Promise<Tensor> {
    using held = new DisposableStack();
    const all = await Array.fromAsync(
      batch,
      async (expert) => this.#kept.get(expert) ?? await this.#read(expert, held),
    );
    const [indices, rows] = [held.use(uploadVector(this.#backend, chosen)), chosen.length / batch.length];
    return await evaluate(this.#backend, (graph) => {
      const rowsOf = (i: number): Operand => graph.gather(input, graph.slice(indices, 0, i * rows, (i + 1) * rows));
      return graph.concat(all.map((weights, i) => pass(graph, weights, rowsOf(i))), 0);
    });
  }

  async #read(expert: number, passing: DisposableStack): Promise<Tensors> {
    const weights = await this.#load(expert);
    // Another window in its lane may have read it meanwhile.
    if (this.#kept.has(expert) || bytesIn(weights) > this.#room) return passing.use(weights);
    this.#room -= bytesIn(weights);
    this.#kept.set(expert, weights);
    return weights;
  }
}
