import type { Backend } from "../kernels/backend.ts";
import type { Graph, Operand } from "../kernels/graph.ts";
import { bundle, type Tensor, type Tensors } from "../kernels/tensor.ts";
import type { Block } from "./block.ts";
import { sitesOf } from "./decoder.ts";
import { BlockPass } from "./forward.ts";
import { Recurrence } from "./recurrence.ts";
import { attentionIn } from "./sites.ts";

/** The cache doubles from this many rows, so that its shapes, and with them the graphs, are few. */
const LEAST_ROWS = 128;
const HIDDEN = -1e30;

/**
 * One block's keys and values `[rows, kvHeads, headSize]`, after their quantizer, or its `Recurrence`. The newest
 * token is in the last row and unused rows come first, so distances in rows are distances in positions, which a sliding
 * window relies on.
 */
export class BlockCache implements Disposable {
  readonly #backend: Backend;
  readonly #recurrence: Recurrence;
  #past: Tensors<"key" | "value"> | undefined;
  #tokens = 0;

  constructor(backend: Backend) {
    this.#backend = backend;
    this.#recurrence = new Recurrence(backend);
  }

  /** The stream after `block` for the tokens that follow those seen so far, which are then remembered too. */
  async run(block: Block, stream: Tensor): Promise<Tensor> {
    const [{ decoder, layer }, past, fresh] = [block, this.#past, stream.shape[0]];
    const attention = attentionIn(sitesOf(decoder, layer))?.producer;
    if (!attention) return await this.#recurrence.run(block, stream);
    const held = past?.key.shape[0] ?? 0;
    const bucket = Math.max(LEAST_ROWS, 2 ** Math.ceil(Math.log2(this.#tokens + fresh)));
    const rows = Math.min(bucket, decoder.context, attention.window ?? Infinity);
    const missing = rows - held - fresh;
    using padding = missing > 0 ? this.#backend.zeros([missing, attention.kvHeads, attention.headSize]) : undefined;
    using mask = past && this.#mask(fresh, held);
    const kept = (graph: Graph, all: Operand): Operand =>
      padding ? graph.concat([padding, all], 0) : graph.slice(all, 0, -missing, held + fresh);

    const { next, key, value } = await this.#backend.run((graph) => {
      const all = {} as Record<"key" | "value", Operand>;
      const cache: Block["cache"] = (key, value) => {
        all.key = past ? graph.concat([past.key, key], 0) : key;
        all.value = past ? graph.concat([past.value, value], 0) : value;
        return { ...all, mask };
      };
      const next = new BlockPass(graph, { ...block, cache }).run(stream);
      return { next, key: kept(graph, all.key), value: kept(graph, all.value) };
    });
    past?.[Symbol.dispose]();
    this.#past = bundle({ key, value });
    this.#tokens += fresh;
    return next;
  }

  /** Forgets every token. */
  [Symbol.dispose](): void {
    this.#past?.[Symbol.dispose]();
    this.#recurrence[Symbol.dispose]();
    [this.#past, this.#tokens] = [undefined, 0];
  }

  /** Hides the rows that hold no token yet. */
  #mask(fresh: number, held: number): Tensor {
    const [width, unused] = [held + fresh, Math.max(0, held - this.#tokens)];
    const data = new Float32Array(fresh * width);
    for (let row = 0; row < fresh; row++) data.fill(HIDDEN, row * width, row * width + unused);
    return this.#backend.upload({ data, shape: [fresh, width] });
  }
}
