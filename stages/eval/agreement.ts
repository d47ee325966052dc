/** KL divergence and top-1 agreement between two models, computed over one piece of the vocabulary at a time. */
import { type NdArray, range } from "../../base/array.ts";
import type { Backend } from "../../kernels/backend.ts";
import type { Graph, Operand } from "../../kernels/graph.ts";
import { type BorrowedTensor, bundle, type Tensor } from "../../kernels/tensor.ts";
import { downloadAll, evaluate } from "../../kernels/transfer.ts";
import type { Model } from "../../models/decoder.ts";
import { headPieces, inTokenChunks, pieceLogits } from "../../models/head.ts";
import { type HeadInputs, logAddExp } from "./log_normalizers.ts";

/** A model, and its hidden states `[tokens, hidden]` after the last norm, which its head turns into logits. */
export interface Prediction {
  readonly model: Model;
  readonly hidden: NdArray;
}

/** Like a `Prediction`, with the hidden states in batches. */
export interface BatchedPrediction {
  readonly model: Model;
  readonly headInputs: HeadInputs;
}

/** How closely one model's predictions follow those of a reference model. */
export interface Agreement {
  /** The mean of KL(reference ‖ other) over the tokens, in nats. */
  readonly kl: number;
  /** The share of positions at which both models predict the same most likely token. */
  readonly top1: number;
}

/** The columns that `comparePiece` gives: the logSumExp, max and argmax of each model's logits, and E[p − q]. */
const COLUMN = { reference: 0, other: 3, logitGap: 6, count: 7 };

/** Compares two models' predictions at the same tokens, and reads each head once. */
export async function measureAgreement(backend: Backend, reference: Prediction, other: Prediction): Promise<Agreement> {
  using referenceHidden = backend.upload(reference.hidden);
  using otherHidden = backend.upload(other.hidden);
  const [agreement] = await agreementByToken(
    backend,
    { model: reference.model, headInputs: oneBatch(referenceHidden) },
    { model: other.model, headInputs: oneBatch(otherHidden) },
  );
  const mean = (values: Float64Array): number => values.reduce((sum, value) => sum + value, 0) / values.length;
  // Rounding can take the KL of two nearly equal models just below zero.
  return { kl: Math.max(0, mean(agreement.kl())), top1: mean(agreement.top1()) };
}

function oneBatch(tensor: Tensor): HeadInputs {
  const borrowed: BorrowedTensor = { tensor, [Symbol.dispose](): void {} };
  return { count: 1, get: () => Promise.resolve(borrowed) };
}

/**
 * Compares two models with one vocabulary at every token, and gives a result for each batch. It reads each head once,
 * and calls `onProgress` with each piece's share of the vocabulary.
 */
export async function agreementByToken(
  backend: Backend,
  reference: BatchedPrediction,
  other: BatchedPrediction,
  onProgress: (share: number) => void = () => {},
): Promise<RunningAgreement[]> {
  const batches = range(reference.headInputs.count);
  const agreements: RunningAgreement[] = [];
  await using otherPieces = headPieces(backend, other.model);
  for await (const piece of headPieces(backend, reference.model)) {
    const otherPiece = (await otherPieces.next()).value;
    // The results of all batches are downloaded together, because each download waits for the device.
    using resultsByBatch = bundle<string>({});
    for (const batch of batches) {
      using referenceHidden = await reference.headInputs.get(batch);
      using otherHidden = await other.headInputs.get(batch);
      const hidden = [referenceHidden.tensor, otherHidden.tensor];
      resultsByBatch[batch] = await evaluate(
        backend,
        (graph) =>
          inTokenChunks(backend, graph, hidden, ([referenceChunk, otherChunk]) => {
            const referenceLogits = pieceLogits(graph, referenceChunk, piece);
            return comparePiece(graph, referenceLogits, pieceLogits(graph, otherChunk, otherPiece));
          }),
      );
    }
    const statistics = await downloadAll(backend, resultsByBatch);
    for (const batch of batches) {
      agreements[batch] ??= new RunningAgreement(statistics[batch].shape[0]);
      agreements[batch].addPiece(statistics[batch], piece.start);
    }
    onProgress((piece.end - piece.start) / reference.model.decoder.vocabulary);
  }
  return agreements;
}

/**
 * Takes the reference's logits `p` and the other model's `q` for one piece of the vocabulary, and gives what
 * `RunningAgreement.addPiece` takes. Its E[p − q] is under the reference's softmax over this piece alone.
 */
export function comparePiece(graph: Graph, p: Operand, q: Operand): Operand {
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
  return graph.concat([...referenceColumns, ...otherColumns, logitGap], 1);
}

/**
 * Two models' agreement at each of some tokens, over the pieces of the vocabulary added so far. With p and q the logits
 * of the two, KL = E[p − q] − ln Σ exp(p) + ln Σ exp(q), where the expectation is under the reference's distribution.
 */
export class RunningAgreement {
  readonly #reference: RunningSoftmax;
  readonly #other: RunningSoftmax;
  /** For each token, E[p − q]. */
  readonly #logitGaps: Float64Array;

  constructor(tokenCount: number) {
    this.#reference = new RunningSoftmax(tokenCount);
    this.#other = new RunningSoftmax(tokenCount);
    this.#logitGaps = new Float64Array(tokenCount);
  }

  /** Adds what `comparePiece` gave for the piece that starts at `firstTokenId`. */
  addPiece({ data }: NdArray, firstTokenId: number): void {
    const gaps = this.#logitGaps;
    for (let t = 0; t < gaps.length; t++) {
      const row = data.subarray(COLUMN.count * t);
      const pieceProbability = this.#reference.addPiece(t, row.subarray(COLUMN.reference), firstTokenId);
      this.#other.addPiece(t, row.subarray(COLUMN.other), firstTokenId);
      gaps[t] += pieceProbability * (row[COLUMN.logitGap] - gaps[t]);
    }
  }

  /** KL(reference ‖ other) at each token, in nats. */
  kl(): Float64Array {
    return this.#logitGaps.map((gap, t) => gap - this.#reference.logNormalizers[t] + this.#other.logNormalizers[t]);
  }

  /** For each token, 1 if both models predict the same most likely token, and otherwise 0. */
  top1(): Float64Array {
    return Float64Array.from(this.#reference.topTokenIds, (id, t) => Number(id === this.#other.topTokenIds[t]));
  }

  /** The other model's ln Σ exp(logits) at each token. */
  otherLogNormalizers(): Float64Array {
    return this.#other.logNormalizers;
  }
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
   * Adds, at position `t`, the piece that starts at `firstTokenId`. Its `statistics` begin with the logSumExp, max and
   * argmax of its logits. Returns the piece's share of the probability of all pieces so far.
   */
  addPiece(t: number, statistics: Float32Array, firstTokenId: number): number {
    const [logNormalizer, topLogit, topIndex] = statistics;
    if (topLogit > this.#topLogits[t]) {
      this.#topLogits[t] = topLogit;
      this.topTokenIds[t] = firstTokenId + topIndex;
    }
    this.logNormalizers[t] = logAddExp(this.logNormalizers[t], logNormalizer);
    return Math.exp(logNormalizer - this.logNormalizers[t]);
  }
}
