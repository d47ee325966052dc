import { type NdArray, range, sumOf } from "../base/array.ts";
import type { Backend } from "../kernels/backend.ts";
import { repeated } from "../kernels/gradients_shapes.ts";
import type { Graph, Operand } from "../kernels/graph.ts";
import { uploadVector } from "../kernels/matrices.ts";
import { bundle, type Tensor, type Tensors } from "../kernels/tensor.ts";
import type { Block } from "./block.ts";
import { type Decoder, sitesByBlock, sitesOf } from "./decoder.ts";
import { BlockPass } from "./forward.ts";
import { keySize, SINKS } from "./mixers/attention.ts";
import { mixerKind } from "./mixers/registry.ts";
import { Recurrence } from "./recurrence.ts";
import { type Attention, attentionIn, mixersIn, sitesProducedBy } from "./sites.ts";

/**
 * Appending a token to a tensor copies the tensor. The cache therefore keeps this many of the newest tokens in a small
 * tensor, which joins the earlier ones only when it is full.
 */
const RECENT_TOKENS = 16;

/** Added to an attention score, this makes its softmax weight zero. */
const MASKED = -1e30;

/** Keys and values `[sequences · kvHeads, tokens, size]`. A batched product reads them without a transpose. */
type KeysAndValues = Record<"key" | "value", Operand>;
const KEY_AND_VALUE = ["key", "value"] as const;

/** The floats that the KV caches of all blocks hold for one token. */
export function cachedFloats(decoder: Decoder): number {
  const sites = sitesProducedBy("attention", sitesByBlock(decoder).flat());
  return sumOf(sites, ({ producer }) => producer.kvHeads * (keySize(producer) + producer.headSize));
}

/** The bytes that the KV caches and recurrent states of all blocks take for one sequence of so many `tokens`. */
export function cacheBytes(decoder: Decoder, tokens: number): number {
  const sites = sitesByBlock(decoder).flat();
  const stateFloats = sumOf(mixersIn(sites), (mixer) => mixerKind(mixer.kind).stateFloats?.(mixer) ?? 0);
  const kvFloats = cachedFloats(decoder) * (tokens + RECENT_TOKENS);
  return 4 * (kvFloats + stateFloats);
}

/** One block's KV cache, or its recurrent state, for a batch of sequences that all advance by one token per step. */
export class BatchCache implements Disposable {
  readonly #backend: Backend;
  readonly #recurrence: Recurrence;
  /** The earlier tokens, in segments of a multiple of `RECENT_TOKENS`. */
  readonly #older: Tensors<keyof KeysAndValues>[] = [];
  /** In host memory, each token is written into its row of `#recent`. A GPU shifts all rows, and appends the token. */
  readonly #writesInPlace: boolean;
  /** The last `RECENT_TOKENS` tokens. Rows that are empty, or also in `#older`, are masked. */
  #recent: Tensors<keyof KeysAndValues> | undefined;
  #tokenCount = 0;

  constructor(backend: Backend) {
    this.#backend = backend;
    this.#writesInPlace = !backend.capabilities.separateMemory;
    this.#recurrence = new Recurrence(backend);
  }

  /** Runs `block` on the hidden states `[sequences, hidden]` of each sequence's next token, and caches that token. */
  async run(block: Block, stream: Tensor): Promise<Tensor> {
    const backend = this.#backend;
    const attention = attentionIn(sitesOf(block.decoder, block.layer))?.producer;
    if (!attention) return await this.#recurrence.run({ ...block, separateSequences: true }, stream);

    const emptyRows = (size: number): Tensor =>
      backend.zeros([stream.shape[0] * attention.kvHeads, RECENT_TOKENS, size]);
    const recent = this.#recent ??= bundle({
      key: emptyRows(keySize(attention)),
      value: emptyRows(attention.headSize),
    });
    using mask = this.#mask(attention.window ?? Infinity);
    const { next, ...changes } = await backend.run((graph) => {
      const changes = {} as KeysAndValues;
      const attend: Block["attend"] = (query, current) => {
        for (const name of KEY_AND_VALUE) {
          const newest = graph.reshape(current[name], recent[name].shape.with(1, 1));
          changes[name] = this.#writesInPlace
            ? newest
            : graph.concat([graph.slice(recent[name], 1, 1, RECENT_TOKENS), newest], 1);
        }
        const segments = [...this.#older, ...this.#writesInPlace ? [recent] : [], changes];
        return attendToCache(graph, attention, query, segments, mask, block.weights[SINKS]);
      };
      const next = new BlockPass(graph, { ...block, attend }).run(stream);
      return { next, ...changes };
    });
    if (this.#writesInPlace) {
      using newest = bundle(changes);
      for (const name of KEY_AND_VALUE) {
        writeToken(
          await backend.view(recent[name]),
          this.#tokenCount % RECENT_TOKENS,
          await backend.view(newest[name]),
        );
      }
    } else {
      recent[Symbol.dispose]();
      this.#recent = bundle<keyof KeysAndValues>(changes);
    }
    this.#tokenCount++;
    if (this.#tokenCount % RECENT_TOKENS === 0) await this.#appendToOlder(this.#recent!);
    return next;
  }

  [Symbol.dispose](): void {
    this.#recurrence[Symbol.dispose]();
    for (const segment of this.#older) segment[Symbol.dispose]();
    this.#recent?.[Symbol.dispose]();
  }

  async #appendToOlder(recent: Tensors<keyof KeysAndValues>): Promise<void> {
    if (this.#writesInPlace) {
      this.#older.push(recent);
      this.#recent = undefined;
      return;
    }
    // Each segment costs a GPU several launches at every step, so it keeps only one.
    using older = this.#older.pop();
    const joined = await this.#backend.run((graph) => ({
      key: older ? graph.concat([older.key, recent.key], 1) : recent.key,
      value: older ? graph.concat([older.value, recent.value], 1) : recent.value,
    }));
    this.#older.push(joined);
  }

  /** The next token's mask over the rows of all segments. It shows each token in the sliding `window` once. */
  #mask(window: number): Tensor {
    const newest = this.#tokenCount;
    const olderTokens = newest - newest % RECENT_TOKENS;
    const recentTokens = range(newest).slice(olderTokens);
    const unused = (rows: number): number[] => Array(rows - recentTokens.length).fill(-Infinity);
    const recentRows = this.#writesInPlace
      ? [...recentTokens, ...unused(RECENT_TOKENS)]
      : [...unused(RECENT_TOKENS - 1), ...recentTokens];
    const tokenOfRow = [...range(olderTokens), ...recentRows, newest];
    return uploadVector(this.#backend, tokenOfRow.map((token) => newest - token < window ? 0 : MASKED));
  }
}

/** Writes `token` `[heads, 1, size]` into one `row` of every head of `cache` `[heads, rows, size]`. */
function writeToken(cache: NdArray, row: number, token: NdArray): void {
  const [heads, rows, size] = cache.shape;
  for (let head = 0; head < heads; head++) {
    cache.data.set(token.data.subarray(head * size, (head + 1) * size), (head * rows + row) * size);
  }
}

/**
 * Computes attention for one query `[sequences, heads, size]` per sequence, over a cache that lies in several
 * `segments`. The result is `[sequences, heads, headSize]`.
 */
function attendToCache(
  graph: Graph,
  { heads, kvHeads, headSize, scale }: Attention,
  query: Operand,
  segments: readonly KeysAndValues[],
  mask: Operand,
  sinks?: Operand,
): Operand {
  const [sequences, , size] = query.shape;
  // The query heads that share a KV head become the rows of one product.
  const grouped = graph.reshape(graph.mul(query, scale), [-1, heads / kvHeads, size]);
  const segmentScores = segments.map(({ key }) => graph.matmul(grouped, key, { transposeB: true }));
  let scores = graph.add(graph.concat(segmentScores, 2), mask);
  if (sinks) {
    // A sink's score comes after those of all segments, so it counts only in the total weight.
    const bySequence = repeated(graph, graph.reshape(sinks, [1, heads]), 0, sequences);
    scores = graph.concat([scores, graph.reshape(bySequence, [-1, heads / kvHeads, 1])], 2);
  }
  const weights = graph.unary("exp", graph.sub(scores, graph.reduce("max", scores)));
  const segmentSums: Operand[] = [];
  let start = 0;
  for (const { value } of segments) {
    const end = start + value.shape[1];
    segmentSums.push(graph.matmul(graph.slice(weights, 2, start, end), value));
    start = end;
  }
  const weightedSum = segmentSums.reduce((a, b) => graph.add(a, b));
  const attended = graph.div(weightedSum, graph.reduce("sum", weights));
  return graph.reshape(attended, [sequences, heads, headSize]);
}
