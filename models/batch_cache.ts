import { sumOf } from "../base/array.ts";
import type { Backend } from "../kernels/backend.ts";
import type { Graph, Operand } from "../kernels/graph.ts";
import { bundle, type Tensor, type Tensors } from "../kernels/tensor.ts";
import type { Block } from "./block.ts";
import { type Decoder, sitesByBlock, sitesOf } from "./decoder.ts";
import { BlockPass } from "./forward.ts";
import { Recurrence } from "./recurrence.ts";
import { type Attention, attentionIn, madeBy } from "./sites.ts";

/** A step copies only this many of the newest rows. The older ones are joined to the rest once in as many steps. */
const RECENT = 16;
const HIDDEN = -1e30;

/** Keys and values `[sequences · kvHeads, rows, headSize]`, which products read as they lie. */
type Rows = Record<"key" | "value", Operand>;

/** The bytes that the caches of all blocks hold for one sequence. */
export function cacheBytes(decoder: Decoder, tokens: number): number {
  const sites = sitesByBlock(decoder).flat();
  const cached = sumOf(madeBy("attention", sites), ({ producer }) => producer.kvHeads * producer.headSize);
  const states = sumOf(madeBy("delta", sites), ({ producer, width }) => (producer.keySize + 3 * producer.taps) * width);
  return 8 * (tokens + RECENT) * cached + 4 * states;
}

/** One block's keys and values for many sequences that advance together, a token at a time. */
export class BatchCache implements Disposable {
  readonly #backend: Backend;
  readonly #recurrence: Recurrence;
  #old: Tensors<keyof Rows> | undefined;
  /** The newest token is in the last row. Rows that hold no token, or one of `#old`, come first. */
  #recent: Tensors<keyof Rows> | undefined;
  #tokens = 0;

  constructor(backend: Backend) {
    this.#backend = backend;
    this.#recurrence = new Recurrence(backend);
  }

  /** The stream `[sequences, hidden]` after `block` for each sequence's next token, which is then remembered. */
  async run(block: Block, stream: Tensor): Promise<Tensor> {
    const [backend, attention] = [this.#backend, attentionIn(sitesOf(block.decoder, block.layer))?.producer];
    if (!attention) return await this.#recurrence.run({ ...block, separateSequences: true }, stream);
    const shape = [stream.shape[0] * attention.kvHeads, RECENT, attention.headSize];
    using before = this.#recent ?? bundle({ key: backend.zeros(shape), value: backend.zeros(shape) });
    using mask = this.#mask(attention.window ?? Infinity);
    const { next, key, value } = await backend.run((graph) => {
      const recent = {} as Rows;
      const attend: Block["attend"] = (query, fresh) => {
        for (const name of ["key", "value"] as const) {
          const rows = [graph.slice(before[name], 1, 1, RECENT), graph.reshape(fresh[name], shape.with(1, 1))];
          recent[name] = graph.concat(rows, 1);
        }
        return attendTo(graph, attention, query, this.#old ? [this.#old, recent] : [recent], mask);
      };
      return { next: new BlockPass(graph, { ...block, attend }).run(stream), ...recent };
    });
    const recent = this.#recent = bundle({ key, value });
    if (++this.#tokens % RECENT === 0) {
      using old = this.#old;
      this.#old = await backend.run((graph) => ({
        key: old ? graph.concat([old.key, recent.key], 1) : recent.key,
        value: old ? graph.concat([old.value, recent.value], 1) : recent.value,
      }));
    }
    return next;
  }

  [Symbol.dispose](): void {
    this.#recurrence[Symbol.dispose]();
    this.#old?.[Symbol.dispose]();
    this.#recent?.[Symbol.dispose]();
  }

  /** Shows the next token each one within its window, once. */
  #mask(window: number): Tensor {
    const recent = this.#tokens % RECENT + 1;
    const old = this.#tokens + 1 - recent;
    const data = new Float32Array(old + RECENT).fill(HIDDEN);
    data.fill(0, Math.max(0, this.#tokens + 1 - window), old).fill(0, -Math.min(recent, window));
    return this.#backend.upload({ data, shape: [data.length] });
  }
}

/** Attention of one query per sequence. The heads that share a KV head are the rows of one product. */
function attendTo(
  graph: Graph,
  { heads, kvHeads, headSize, scale }: Attention,
  query: Operand,
  parts: readonly Rows[],
  mask: Operand,
): Operand {
  const rows = graph.reshape(graph.mul(query, scale), [-1, heads / kvHeads, headSize]);
  const scores = graph.add(
    graph.concat(parts.map(({ key }) => graph.matmul(rows, key, { transposeB: true })), 2),
    mask,
  );
  const weights = graph.unary("exp", graph.sub(scores, graph.reduce("max", scores)));
  let end = 0;
  const sums = parts.map(({ value }) => graph.matmul(graph.slice(weights, 2, end, end += value.shape[1]), value));
  const attended = graph.div(sums.reduce((a, b) => graph.add(a, b)), graph.reduce("sum", weights));
  return graph.reshape(attended, query.shape);
}
