import { type NdArray, range } from "../../base/array.ts";
import type { Backend } from "../../kernels/backend.ts";
import { bundle, type Loan } from "../../kernels/tensor.ts";
import { compute, downloadAll, evaluate } from "../../kernels/transfer.ts";
import type { Model } from "../../models/decoder.ts";
import { headPieces, pieceLogits } from "../../models/head.ts";

/** Hidden states `[tokens, hidden]` after the last norm, lent one batch at a time. */
export interface Batches {
  readonly count: number;
  get(index: number): Promise<Loan>;
}

/** ln Σ exp(logits) for each token of each batch. The head is read once, and the logits exist only in pieces. */
export async function logNormalizers(
  backend: Backend,
  model: Model,
  batches: Batches,
  onProgress: (share: number) => void = () => {},
): Promise<Float64Array[]> {
  const totals: Float64Array[] = [];
  for await (const piece of headPieces(backend, model)) {
    using parts = bundle<string>({});
    for (const index of range(batches.count)) {
      using hidden = await batches.get(index);
      parts[index] = await evaluate(
        backend,
        (graph) => graph.reduce("logSumExp", pieceLogits(graph, hidden.tensor, piece)),
      );
    }
    for (const [index, part] of Object.values(await downloadAll(backend, parts)).entries()) {
      const total = totals[index] ??= new Float64Array(part.data.length).fill(-Infinity);
      part.data.forEach((value, t) => total[t] = logAddExp(total[t], value));
    }
    onProgress((piece.end - piece.start) / model.decoder.vocabulary);
  }
  return totals;
}

/** One model's view of some tokens: its head, and its hidden states `[tokens, hidden]` after the last norm. */
export interface Prediction {
  readonly model: Model;
  readonly hidden: NdArray;
}

/** How closely one model's predictions follow another's. */
export interface Agreement {
  /** The mean of KL(reference ‖ other), in nats. */
  readonly kl: number;
  /** The share of tokens at which both find the same word likeliest. */
  readonly top1: number;
}

/** Compares two models' predictions at the same tokens, in one pass over both heads. */
export async function compare(backend: Backend, reference: Prediction, other: Prediction): Promise<Agreement> {
  const tokens = reference.hidden.shape[0];
  using referenceHidden = backend.upload(reference.hidden);
  using otherHidden = backend.upload(other.hidden);
  await using otherPieces = headPieces(backend, other.model);
  const [sides, gaps] = [[new Tally(tokens), new Tally(tokens)], new Float64Array(tokens)];
  for await (const piece of headPieces(backend, reference.model)) {
    const otherPiece = (await otherPieces.next()).value;
    const found = await compute(backend, (graph) => {
      const [p, q] = [pieceLogits(graph, referenceHidden, piece), pieceLogits(graph, otherHidden, otherPiece)];
      const [first, second] = [p, q].map((logits) =>
        (["logSumExp", "max", "argmax"] as const).map((fn) => graph.reduce(fn, logits))
      );
      const gap = graph.reduce("sum", graph.mul(graph.unary("exp", graph.sub(p, first[0])), graph.sub(p, q)));
      return { first: graph.concat(first, 1), second: graph.concat(second, 1), gap };
    });
    // `gap` is the mean of p − q under the reference's distribution within this piece.
    const shares = sides[0].add(found.first.data, piece.start);
    sides[1].add(found.second.data, piece.start);
    shares.forEach((share, t) => gaps[t] += share * (found.gap.data[t] - gaps[t]));
  }
  const mean = (value: (t: number) => number): number => range(tokens).reduce((sum, t) => sum + value(t), 0) / tokens;
  return {
    kl: Math.max(0, mean((t) => gaps[t] - sides[0].normalizers[t] + sides[1].normalizers[t])),
    top1: mean((t) => Number(sides[0].words[t] === sides[1].words[t])),
  };
}

/** Each token's normalizer and likeliest word over the pieces of the vocabulary seen so far. */
class Tally {
  readonly normalizers: Float64Array;
  readonly words: Int32Array;
  readonly #peaks: Float64Array;

  constructor(tokens: number) {
    this.normalizers = new Float64Array(tokens).fill(-Infinity);
    this.#peaks = this.normalizers.slice();
    this.words = new Int32Array(tokens);
  }

  /** Takes a piece's normalizer, peak and arg-max per token, and returns its share of the probability so far. */
  add(piece: Float32Array, firstToken: number): Float64Array {
    return this.normalizers.map((total, t) => {
      const [normalizer, peak, word] = piece.subarray(3 * t, 3 * t + 3);
      if (peak > this.#peaks[t]) [this.#peaks[t], this.words[t]] = [peak, firstToken + word];
      this.normalizers[t] = logAddExp(total, normalizer);
      return Math.exp(normalizer - this.normalizers[t]);
    });
  }
}

function logAddExp(a: number, b: number): number {
  return Math.max(a, b) + Math.log1p(Math.exp(-Math.abs(a - b)));
}
