/** The denominator of the softmax over the vocabulary, computed without ever holding all logits. */
import { range } from "../../base/array.ts";
import type { Backend } from "../../kernels/backend.ts";
import type { Operand } from "../../kernels/graph.ts";
import { type BorrowedTensor, bundle } from "../../kernels/tensor.ts";
import { downloadAll, evaluate } from "../../kernels/transfer.ts";
import type { Model } from "../../models/decoder.ts";
import { headPieces, inTokenChunks, pieceLogits } from "../../models/head.ts";

/** Batches of inputs to the head, which are the hidden states `[tokens, hidden]` after the last norm. */
export interface HeadInputs {
  readonly count: number;
  /** Puts one batch on the device, where it stays until the result is disposed. */
  get(index: number): Promise<BorrowedTensor>;
}

/**
 * Returns ln Σ exp(logits) for each token of each batch. A token id's log-probability is its logit minus this number.
 * The head is read once, a piece at a time, and `onProgress` is called with each piece's share of the vocabulary.
 */
export async function logNormalizers(
  backend: Backend,
  model: Model,
  batches: HeadInputs,
  onProgress: (share: number) => void = () => {},
): Promise<Float64Array[]> {
  const totals: Float64Array[] = [];
  for await (const piece of headPieces(backend, model)) {
    // The results of all batches are downloaded together, because each download waits for the device.
    using resultsByBatch = bundle<string>({});
    for (const index of range(batches.count)) {
      using hidden = await batches.get(index);
      resultsByBatch[index] = await evaluate(backend, (graph) => {
        const ofChunk = ([chunk]: readonly Operand[]): Operand =>
          graph.reduce("logSumExp", pieceLogits(graph, chunk, piece));
        return inTokenChunks(backend, graph, [hidden.tensor], ofChunk);
      });
    }
    const pieceNormalizers = await downloadAll(backend, resultsByBatch);
    for (const index of range(batches.count)) {
      const { data } = pieceNormalizers[index];
      totals[index] ??= new Float64Array(data.length).fill(-Infinity);
      for (let t = 0; t < data.length; t++) totals[index][t] = logAddExp(totals[index][t], data[t]);
    }
    onProgress((piece.end - piece.start) / model.decoder.vocabulary);
  }
  return totals;
}

/** Computes ln(exp(a) + exp(b)) without overflow. */
export function logAddExp(a: number, b: number): number {
  return Math.max(a, b) + Math.log1p(Math.exp(-Math.abs(a - b)));
}
