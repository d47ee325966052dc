import type { Backend } from "../kernels/backend.ts";
import type { Graph, Operand } from "../kernels/graph.ts";
import { bundle, type Tensor, type Tensors } from "../kernels/tensor.ts";
import type { Block } from "./block.ts";
import { sitesOf } from "./decoder.ts";
import { BlockPass } from "./forward.ts";
import { keySize } from "./mixers/attention.ts";
import { Recurrence } from "./recurrence.ts";
import { attentionIn } from "./sites.ts";

/** The cache starts with this many rows and then doubles. With so few shapes, few graphs need to be compiled. */
const MIN_ROWS = 128;

/** Added to an attention score, this makes its softmax weight zero. */
const MASKED = -1e30;

/**
 * One block's KV cache for a single sequence, or the state of its recurrent mixer. It holds keys and values `[rows,
 * kvHeads, size]` after any KV quantizer. The newest token is in the last row and unused rows come first, so that a
 * distance in rows is a distance in positions, which a sliding window relies on.
 */
export class BlockCache implements Disposable {
  readonly #backend: Backend;
  readonly #recurrence: Recurrence;
  #past: Tensors<"key" | "value"> | undefined;
  #tokenCount = 0;

  constructor(backend: Backend) {
    this.#backend = backend;
    this.#recurrence = new Recurrence(backend);
  }

  /** Runs `block` on the hidden states of the tokens that follow those cached so far, and caches them too. */
  async run(block: Block, stream: Tensor): Promise<Tensor> {
    const attention = attentionIn(sitesOf(block.decoder, block.layer))?.producer;
    if (!attention) return await this.#recurrence.run(block, stream);

    const past = this.#past;
    const pastRows = past?.key.shape[0] ?? 0;
    const newRows = stream.shape[0];
    const totalRows = pastRows + newRows;
    const powerOfTwo = Math.max(MIN_ROWS, 2 ** Math.ceil(Math.log2(this.#tokenCount + newRows)));
    const capacity = Math.min(powerOfTwo, block.decoder.context, attention.window ?? Infinity);
    const emptyRows = (size: number): Tensor => this.#backend.zeros([capacity - totalRows, attention.kvHeads, size]);
    using padding = capacity > totalRows
      ? bundle({ key: emptyRows(keySize(attention)), value: emptyRows(attention.headSize) })
      : undefined;
    using mask = past ? this.#mask(newRows, pastRows) : undefined;
    const fitToCapacity = (graph: Graph, rows: Operand, empty?: Operand): Operand =>
      empty ? graph.concat([empty, rows], 0) : graph.slice(rows, 0, totalRows - capacity, totalRows);

    const { next, key, value } = await this.#backend.run((graph) => {
      const all = {} as Record<"key" | "value", Operand>;
      const cache: Block["cache"] = (key, value) => {
        all.key = past ? graph.concat([past.key, key], 0) : key;
        all.value = past ? graph.concat([past.value, value], 0) : value;
        return { ...all, mask };
      };
      const next = new BlockPass(graph, { ...block, cache }).run(stream);
      return {
        next,
        key: fitToCapacity(graph, all.key, padding?.key),
        value: fitToCapacity(graph, all.value, padding?.value),
      };
    });
    past?.[Symbol.dispose]();
    this.#past = bundle({ key, value });
    this.#tokenCount += newRows;
    return next;
  }

  /** Empties the cache. It can then be used for a new sequence. */
  [Symbol.dispose](): void {
    this.#past?.[Symbol.dispose]();
    this.#recurrence[Symbol.dispose]();
    this.#past = undefined;
    this.#tokenCount = 0;
  }

  /** Returns the mask that hides the cache's unused rows from each new token. */
  #mask(newRows: number, pastRows: number): Tensor {
    const width = pastRows + newRows;
    const unusedRows = Math.max(0, pastRows - this.#tokenCount);
    const data = new Float32Array(newRows * width);
    for (let row = 0; row < newRows; row++) data.fill(MASKED, row * width, row * width + unusedRows);
    return this.#backend.upload({ data, shape: [newRows, width] });
  }
}
