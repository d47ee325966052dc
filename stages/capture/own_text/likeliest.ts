/** Finds each passage's likeliest next tokens on a GPU, so that the logits of the whole vocabulary stay there. */
import { firstNonFinite, range } from "../../../base/array.ts";
import { nonFiniteError } from "../../../base/errors.ts";
import type { Backend } from "../../../kernels/backend.ts";
import type { Operand } from "../../../kernels/graph.ts";
import { uploadVector } from "../../../kernels/matrices.ts";
import type { Tensor } from "../../../kernels/tensor.ts";
import { compute } from "../../../kernels/transfer.ts";

/**
 * The vocabulary is cut into groups of this many tokens. The k likeliest tokens lie in the k groups with the largest
 * maxima, so two small top-k searches do for one large one.
 */
const GROUP_SIZE = 32;
/** Added to a logit, this makes its token's probability zero. */
const SUPPRESSED = -1e30;

/** Some tokens by rising id, with their logits. */
export interface Candidates {
  readonly ids: readonly number[];
  readonly logits: Float32Array;
}

/** Picks the `count` likeliest tokens of each row of logits. It never prefers one of `unusedIds` to another token. */
export class LikeliestTokens implements Disposable {
  readonly #backend: Backend;
  readonly #count: number;
  /** What is added to the logits of the vocabulary, which is padded to whole groups. */
  readonly #penalties: Tensor;

  constructor(backend: Backend, vocabulary: number, unusedIds: readonly number[], count: number) {
    const penalties = new Float32Array(Math.ceil(vocabulary / GROUP_SIZE) * GROUP_SIZE).fill(SUPPRESSED, vocabulary);
    for (const id of unusedIds) penalties[id] = SUPPRESSED;
    this.#backend = backend;
    this.#count = Math.min(count, vocabulary);
    this.#penalties = uploadVector(backend, penalties);
  }

  /** Takes `logits` `[rows, vocabulary]`, and makes one read-back. It throws if they hold NaN or infinity. */
  async of(logits: Tensor): Promise<Candidates[]> {
    const count = this.#count;
    const [rows, vocabulary] = logits.shape;
    const [paddedLength] = this.#penalties.shape;
    const groupsPerRow = paddedLength / GROUP_SIZE;
    const groupsTaken = Math.min(count, groupsPerRow);
    const { groups, places, values, sums } = await compute(this.#backend, (graph, put) => {
      /** Turns the `indices` `[rows, any]` within rows of this `length` into one vector of indices among all rows. */
      const flatIndices = (indices: Operand, length: number): Operand => {
        const rowStarts = put({ data: Float32Array.from(range(rows), (row) => row * length), shape: [rows, 1] });
        return graph.reshape(graph.add(indices, rowStarts), [-1]);
      };
      const padding = paddedLength - vocabulary;
      const zeros = (): Operand => put({ data: new Float32Array(rows * padding), shape: [rows, padding] });
      const padded = padding > 0 ? graph.concat([logits, zeros()], 1) : logits;
      const byGroup = graph.reshape(graph.add(padded, this.#penalties), [-1, GROUP_SIZE]);
      const groups = graph.largest(graph.reshape(graph.reduce("max", byGroup), [rows, -1]), groupsTaken);
      const shortlist = graph.reshape(graph.gather(byGroup, flatIndices(groups, groupsPerRow)), [rows, -1]);
      const places = graph.largest(shortlist, count);
      const values = graph.gather(graph.reshape(shortlist, [-1, 1]), flatIndices(places, shortlist.shape[1]));
      return { groups, places, values, sums: graph.reduce("sum", logits) };
    });
    if (firstNonFinite(sums.data) >= 0) throw nonFiniteError("the head");

    return range(rows).map((row) => {
      const tokens = range(count).map((rank) => {
        const place = places.data[row * count + rank];
        const group = groups.data[row * groupsTaken + Math.floor(place / GROUP_SIZE)];
        return { id: group * GROUP_SIZE + place % GROUP_SIZE, logit: values.data[row * count + rank] };
      });
      const byId = tokens.filter(({ id }) => id < vocabulary).sort((a, b) => a.id - b.id);
      return { ids: byId.map(({ id }) => id), logits: new Float32Array(byId.map(({ logit }) => logit)) };
    });
  }

  [Symbol.dispose](): void {
    this.#penalties[Symbol.dispose]();
  }
}
