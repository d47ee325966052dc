/** Turns token ids into the hidden states that enter the first block. */
import { discard, type HalfArray, type NdArray, range, rowsOf } from "../base/array.ts";
import type { Backend } from "../kernels/backend.ts";
import type { Graph, Operand } from "../kernels/graph.ts";
import { uploadVector } from "../kernels/matrices.ts";
import type { Tensor, Tensors } from "../kernels/tensor.ts";
import { adopt, adoptAll, adoptRows, evaluate } from "../kernels/transfer.ts";
import type { Decoder, Model } from "./decoder.ts";
import { bareNorm } from "./norm.ts";
import { readGroup, readHalfRows, readRows } from "./read_tensors.ts";

/** `embedWindows` keeps at most this many floats (512 MiB) of the embedding table on the device at a time. */
const MAX_TABLE_FLOATS = 2 ** 27;

/**
 * Returns the embeddings `[tokens, hidden]`, with any learned position embeddings added. In a model with per-layer
 * inputs, those follow as further columns, as carried.ts describes.
 */
export async function embed(
  backend: Backend,
  model: Model,
  tokens: ArrayLike<number>,
  positions: ArrayLike<number> = range(tokens.length),
): Promise<Tensor> {
  const { decoder } = model;
  const arrays = [await readRows(model, "embedding", tokens)];
  if (model.shapes.has("positions")) arrays.push(await readRows(model, "positions", positions));
  using temporaries = new DisposableStack();
  temporaries.defer(() => arrays.forEach(discard));
  const terms = arrays.map((array): Operand => temporaries.use(backend.upload(array)));
  using perLayer = decoder.layerInputs ? await loadLayerInputTensors(backend, model, tokens) : undefined;
  return await evaluate(backend, (graph) => {
    const sum = terms.reduce((a, b) => graph.add(a, b));
    const residual = scaledEmbedding(graph, decoder, sum);
    if (!perLayer) return residual;
    return graph.concat([residual, layerInputs(graph, decoder, residual, perLayer)], 1);
  });
}

/** Multiplies embeddings by `Decoder.embeddingScale`, if the model has one. */
export function scaledEmbedding(graph: Graph, { embeddingScale }: Decoder, embeddings: Operand): Operand {
  return embeddingScale ? graph.mul(embeddings, embeddingScale) : embeddings;
}

/** Loads the tokens' `rows` of the per-layer embedding table, and the projection and norm that go with that table. */
async function loadLayerInputTensors(backend: Backend, model: Model, tokens: ArrayLike<number>): Promise<Tensors> {
  const rows = await readRows(model, "layerInputs.table", tokens);
  const weights = await readGroup(model, "layerInputs.", (name) => name !== "table");
  return adoptAll<string>(backend, { rows, ...weights });
}

/**
 * Computes Gemma 4's per-layer inputs `[tokens, layers · width]`. Each block's part is the scaled sum of the token's
 * row in the per-layer table and a normalized projection of its ordinary embedding.
 */
function layerInputs(graph: Graph, decoder: Decoder, embeddings: Operand, tensors: Tensors): Operand {
  const { width } = decoder.layerInputs!;
  const projected = graph.matmul(embeddings, tensors["projection.weight"], { transposeB: true });
  const byLayer = graph.reshape(graph.mul(projected, decoder.hidden ** -0.5), [-1, width]);
  const normed = graph.mul(bareNorm(graph, decoder, byLayer), tensors["norm.gain"]);
  const fromProjection = graph.reshape(normed, tensors.rows.shape);
  const fromTable = graph.mul(tensors.rows, Math.sqrt(width));
  return graph.mul(graph.add(fromProjection, fromTable), Math.SQRT1_2);
}

/**
 * Yields what `embed` returns for each window of `tokens` `[windows, length]`. On a GPU it uploads the embedding of
 * each distinct token once for many windows, and gathers the windows there, which moves far fewer bytes.
 */
export async function* embedWindows(
  backend: Backend,
  model: Model,
  tokens: NdArray<Int32Array>,
): AsyncGenerator<[window: number, stream: Tensor]> {
  const [windows, length] = tokens.shape;
  if (!backend.capabilities.separateMemory || model.decoder.layerInputs) {
    for (const window of range(windows)) yield [window, await embed(backend, model, tokensIn(tokens, window))];
    return;
  }
  using positions = model.shapes.has("positions")
    ? adopt(backend, await model.read("positions", [0, length]))
    : undefined;
  let start = 0;
  while (start < windows) {
    const { end, rowOfToken } = planTable(tokens, start, model.decoder.hidden);
    const tableTokens = [...rowOfToken.keys()];
    const readPart = async (span: [number, number]): Promise<NdArray | HalfArray> => {
      const partTokens = tableTokens.slice(...span);
      const halves = backend.writeHalves ? await readHalfRows(model, "embedding", partTokens) : undefined;
      return halves ?? await readRows(model, "embedding", partTokens);
    };
    using table = await adoptRows(backend, [tableTokens.length, model.decoder.hidden], readPart);
    for (let window = start; window < end; window++) {
      using rows = uploadVector(backend, tokensIn(tokens, window).map((token) => rowOfToken.get(token)!));
      const stream = await evaluate(backend, (graph) => {
        const embeddings = graph.gather(table, rows);
        return scaledEmbedding(graph, model.decoder, positions ? graph.add(embeddings, positions) : embeddings);
      });
      yield [window, stream];
    }
    start = end;
  }
}

/** Chooses the windows `[start, end)` whose distinct tokens fit into one table, and gives each token a row in it. */
function planTable(
  tokens: NdArray<Int32Array>,
  start: number,
  hidden: number,
): { end: number; rowOfToken: Map<number, number> } {
  const [windows, length] = tokens.shape;
  const distinctTokens = new Set<number>();
  let end = start;
  do {
    for (const token of tokensIn(tokens, end)) distinctTokens.add(token);
    end++;
  } while (end < windows && (distinctTokens.size + length) * hidden <= MAX_TABLE_FLOATS);
  // In the order of the checkpoint's table, neighbours are fetched in one read.
  const sortedTokens = Array.from(Int32Array.from(distinctTokens).sort());
  return { end, rowOfToken: new Map(sortedTokens.map((token, row) => [token, row])) };
}

function tokensIn(tokens: NdArray<Int32Array>, window: number): Int32Array {
  return rowsOf(tokens, window, window + 1).data;
}
