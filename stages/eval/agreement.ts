/** KL divergence and top-1 agreement between two models, computed over one piece of the vocabulary at a time. */
import { type NdArray, range, sumOf } from "../../base/array.ts";
import type { Backend } from "../../kernels/backend.ts";
import type { Graph, Operand } from "../../kernels/graph.ts";
import { compute } from "../../kernels/transfer.ts";
import type { Model } from "../../models/decoder.ts";
import { headPieces, pieceLogits } from "../../models/head.ts";
import { logAddExp } from "./log_normalizers.ts";

/** A model, and its hidden states `[tokens, hidden]` after the last norm, which its head turns into logits. */
export interface Prediction {
  readonly model: Model;
  readonly hidden: NdArray;
}

/** How closely one model's predictions follow those of a reference model. */
export interface Agreement {
  /** The mean of KL(reference ‖ other) over the tokens, in nats. */
  readonly kl: number;
  /** The share of positions at which both models predict the same most likely token. */
  readonly top1: number;
}

/**
 * Compares two models' predictions at the same tokens, and reads each head once. With p and q the logits of the two,
 * KL = E[p − q] − ln Σ exp(p) + ln Σ exp(q), where the expectation is under the reference's distribution.
 */
export async function measureAgreement(backend: Backend, reference: Prediction, other: Prediction): Promise<Agreement> {
  const tokenCount = reference.hidden.shape[0];
  using referenceHidden = backend.upload(reference.hidden);
  using otherHidden = backend.upload(other.hidden);
  await using otherPieces = headPieces(backend, other.model);
  const referenceSoftmax = new RunningSoftmax(tokenCount);
  const otherSoftmax = new RunningSoftmax(tokenCount);
  // For each token, this is E[p − q] over the pieces of the vocabulary that have been read.
  const logitGaps = new Float64Array(tokenCount);

  for await (const piece of headPieces(backend, reference.model)) {
    const otherPiece = (await otherPieces.next()).value;
    const { referenceStatistics, otherStatistics, logitGap } = await compute(backend, (graph) => {
      const referenceLogits = pieceLogits(graph, referenceHidden, piece);
      const otherLogits = pieceLogits(graph, otherHidden, otherPiece);
      return comparePiece(graph, referenceLogits, otherLogits);
    });
    const pieceProbabilities = referenceSoftmax.addPiece(referenceStatistics.data, piece.start);
    otherSoftmax.addPiece(otherStatistics.data, piece.start);
    for (let t = 0; t < tokenCount; t++) logitGaps[t] += pieceProbabilities[t] * (logitGap.data[t] - logitGaps[t]);
  }

  const meanOverTokens = (valueAt: (t: number) => number): number => sumOf(range(tokenCount), valueAt) / tokenCount;
  const kl = meanOverTokens((t) => logitGaps[t] - referenceSoftmax.logNormalizers[t] + otherSoftmax.logNormalizers[t]);
  const top1 = meanOverTokens((t) => Number(referenceSoftmax.topTokenIds[t] === otherSoftmax.topTokenIds[t]));
  // Rounding can take the KL of two nearly equal models just below zero.
  return { kl: Math.max(0, kl), top1 };
}

/**
 * Takes both models' logits for one piece of the vocabulary. Returns each model's statistics for
 * `RunningSoftmax.addPiece`, and E[p − q] under the reference's softmax over this piece alone.
 */
function comparePiece(
  graph: Graph,
  p: Operand,
  q: Operand,
): Record<"referenceStatistics" | "otherStatistics" | "logitGap", Operand> {
  const statisticsOf = (logits: Operand): Operand[] => [
    graph.reduce("logSumExp", logits),
    graph.reduce("max", logits),
    graph.reduce("argmax", logits),
  ];
  const referenceColumns = statisticsOf(p);
  const otherColumns = statisticsOf(q);
  const [referenceLogNormalizer] = referenceColumns;
  const probabilities = graph.unary("exp", graph.sub(p, referenceLogNormalizer));
  const logitGap = graph.reduce("sum", graph.mul(probabilities, graph.sub(p, q)));
  return {
    referenceStatistics: graph.concat(referenceColumns, 1),
    otherStatistics: graph.concat(otherColumns, 1),
    logitGap,
  };
}

/** For each position, ln Σ exp(logits) and the most likely token id among the pieces of the vocabulary added so far. */
class RunningSoftmax {
  readonly logNormalizers: Float64Array;
  readonly topTokenIds: Int32Array;
  readonly #topLogits: Float64Array;

  constructor(tokenCount: number) {
    this.logNormalizers = new Float64Array(tokenCount).fill(-Infinity);
    this.topTokenIds = new Int32Array(tokenCount);
    this.#topLogits = new Float64Array(tokenCount).fill(-Infinity);
  }

  /**
   * Adds the piece that starts at `firstTokenId`. Its `statistics` `[tokens, 3]` are the logSumExp, max and argmax of
   * its logits. Returns, for each position, the piece's share of the probability of all pieces so far.
   */
  addPiece(statistics: Float32Array, firstTokenId: number): Float64Array {
    const shares = new Float64Array(this.logNormalizers.length);
    for (let t = 0; t < shares.length; t++) {
      const [logNormalizer, topLogit, topIndex] = statistics.subarray(3 * t, 3 * t + 3);
      if (topLogit > this.#topLogits[t]) {
        this.#topLogits[t] = topLogit;
        this.topTokenIds[t] = firstTokenId + topIndex;
      }
      this.logNormalizers[t] = logAddExp(this.logNormalizers[t], logNormalizer);
      shares[t] = Math.exp(logNormalizer - this.logNormalizers[t]);
    }
    return shares;
  }
}
