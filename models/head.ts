/** The last norm and the output head, which turn the residual stream into logits. */
import { type NdArray, rowsOf, spans } from "../base/array.ts";
import type { Backend } from "../kernels/backend.ts";
import type { Graph, Operand } from "../kernels/graph.ts";
import type { Tensor, Tensors } from "../kernels/tensor.ts";
import { adoptAll, compute, evaluate, uploadAll } from "../kernels/transfer.ts";
import type { Decoder, Model } from "./decoder.ts";
import { BlockPass } from "./forward.ts";
import { embed } from "./embedding.ts";
import { blockHadamard, INT8_INPUT } from "./int8.ts";
import { loadBlock } from "./load_block.ts";
import type { Network } from "./network.ts";
import { loadPositions } from "./positions.ts";
import { readGroup, readRows } from "./read_tensors.ts";
import { bareNorm, withGain } from "./norm.ts";

/** The head is computed for this many vocabulary entries at a time. All logits of one Qwen window would take 1.2 GB. */
const PIECE_ROWS = 2048;

/**
 * The logits of a piece are computed for this many tokens at a time, so that their memory does not grow with the
 * window. A CPU shares its memory with all else, whereas a GPU needs large products to be busy.
 */
const CHUNK_TOKENS = { host: 256, device: 2048 };

/**
 * The head's `weight`, and `bias` if it has one, for the token ids from `start` up to `end`. The `codes` and `scales` of
 * `hadamardInt8Of` may stand for the weight.
 */
export interface HeadPiece {
  readonly start: number;
  readonly end: number;
  readonly weights: Tensors;
  /** The model's soft cap on the logits, if it has one. */
  readonly cap?: number;
}

/** Computes the head's input from the stream after the last block. */
export async function finalNorm(backend: Backend, model: Model, stream: Tensor): Promise<Tensor> {
  using norm = uploadAll(backend, await readGroup(model, "norm."));
  return await evaluate(backend, (graph) => headInput(graph, model.decoder, stream, norm));
}

/** Adds the last norm, whose tensors are `norm`, and any factor on the head's input to a graph. */
export function headInput(graph: Graph, decoder: Decoder, stream: Operand, norm: Record<string, Operand>): Operand {
  const normed = withGain(graph, bareNorm(graph, decoder, stream), norm);
  return decoder.logitScale ? graph.mul(normed, decoder.logitScale) : normed;
}

/** Applies the soft cap, cap · tanh(logits / cap), if there is one. */
export function capped(graph: Graph, logits: Operand, cap: number | undefined): Operand {
  return cap ? graph.mul(graph.unary("tanh", graph.div(logits, cap)), cap) : logits;
}

/** Loads the head a piece at a time. Each piece is disposed when the next is asked for. */
export async function* headPieces(backend: Backend, model: Model): AsyncGenerator<HeadPiece> {
  for (const [start, end] of spans(model.decoder.vocabulary, PIECE_ROWS)) {
    const arrays: Record<string, NdArray> = { weight: await model.read("head.weight", [start, end]) };
    if (model.shapes.has("head.bias")) arrays.bias = await model.read("head.bias", [start, end]);
    using weights = adoptAll(backend, arrays);
    yield { start, end, weights, cap: model.decoder.logitCap };
  }
}

/** The logits `[tokens, end − start]` of a piece of the vocabulary. */
export function pieceLogits(graph: Graph, hidden: Operand, piece: HeadPiece): Operand {
  return logitsByPiece(graph, hidden, [piece])[0];
}

/** The logits of each of several pieces. Those in int8 share one Hadamard transform of `hidden`. */
export function logitsByPiece(graph: Graph, hidden: Operand, pieces: readonly HeadPiece[]): Operand[] {
  let transformed: Operand | undefined;
  return pieces.map(({ weights: { weight, codes, scales, bias }, cap }) => {
    const product = codes
      ? graph.integerMatmul(transformed ??= blockHadamard(graph, hidden), codes, scales, INT8_INPUT)
      : graph.matmul(hidden, weight, { transposeB: true });
    return capped(graph, bias ? graph.add(product, bias) : product, cap);
  });
}

/**
 * Applies `summarize` to chunks of the head's `inputs`, which are `[tokens, hidden]` each, and joins its results. Those
 * have one row for each token, and should be far smaller than the logits.
 */
export function inTokenChunks(
  { capabilities }: Backend,
  graph: Graph,
  inputs: readonly Tensor[],
  summarize: (chunks: readonly Operand[]) => Operand,
): Operand {
  const ranges = spans(inputs[0].shape[0], capabilities.separateMemory ? CHUNK_TOKENS.device : CHUNK_TOKENS.host);
  if (ranges.length === 1) return summarize(inputs);
  const parts = ranges.map(([start, end]) => summarize(inputs.map((input) => graph.slice(input, 0, start, end))));
  return graph.concat(parts, 0);
}

/** All logits `[tokens, vocabulary]` of one short sequence. */
export async function logitsOf(backend: Backend, network: Network, tokens: ArrayLike<number>): Promise<NdArray> {
  const { model, scheme } = network;
  const { decoder } = model;
  using positions = loadPositions(backend, decoder, tokens.length);
  let stream = await embed(backend, model, tokens);
  for (let layer = 0; layer < decoder.layers; layer++) {
    using weights = await loadBlock(backend, network, layer);
    using before = stream;
    const block = { decoder, layer, weights, scheme, positions };
    stream = await evaluate(backend, (graph) => new BlockPass(graph, block).run(before));
  }
  using last = stream;
  using hidden = await finalNorm(backend, model, last);
  const data = new Float32Array(tokens.length * decoder.vocabulary);
  for await (const piece of headPieces(backend, model)) {
    const { logits } = await compute(backend, (graph) => ({ logits: pieceLogits(graph, hidden, piece) }));
    for (let token = 0; token < tokens.length; token++) {
      data.set(rowsOf(logits, token, token + 1).data, token * decoder.vocabulary + piece.start);
    }
  }
  return { data, shape: [tokens.length, decoder.vocabulary] };
}

/** For each row t of the head's input `hidden`, the logit of the one token `tokenIds[t]`. */
export async function logitsAt(
  backend: Backend,
  model: Model,
  hidden: Tensor,
  tokenIds: ArrayLike<number>,
): Promise<Float32Array> {
  const rows = await readRows(model, "head.weight", tokenIds);
  const bias = model.shapes.has("head.bias") ? await readRows(model, "head.bias", tokenIds) : undefined;
  const { logits } = await compute(backend, (graph, put) => {
    const products = graph.reshape(graph.reduce("sum", graph.mul(hidden, put(rows))), [-1]);
    return { logits: capped(graph, bias ? graph.add(products, put(bias)) : products, model.decoder.logitCap) };
  });
  return logits.data;
}
