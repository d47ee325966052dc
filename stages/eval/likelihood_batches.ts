/** Packs the short sequences of multiple-choice tasks into batches, in which a shared prefix is computed only once. */
import type { NdArray } from "../../base/array.ts";

/** A context and its continuation, as token ids. The continuation is the last `scored` of them. */
export interface Sequence {
  readonly tokens: readonly number[];
  readonly scored: number;
}

/** One token of a continuation, and the row of its batch whose output predicts it. */
interface Target {
  readonly sequence: Sequence;
  readonly row: number;
  readonly tokenId: number;
}

/** The rows in a full batch. Matrix products run at full speed at this size, and attention over it is still cheap. */
export const BATCH_LENGTH = 512;
/** Lengths are padded to a multiple of this, because the back end compiles a graph for each length. */
const LENGTH_STEP = 128;
/** A mask grows with the square of a batch's length. Beyond this length each sequence runs alone, and needs no mask. */
const MAX_MASKED_LENGTH = 4096;
/** The mask adds this to the attention score of a key that the query must not see. */
const MASKED_SCORE = -1e30;
/** The parent of a sequence's first row. */
const NO_ROW = -1;

/** Appends zeros to `values`, up to the next multiple of `LENGTH_STEP`. */
export function padded(values: readonly number[]): Int32Array {
  const result = new Int32Array(paddedLength(values.length));
  result.set(values);
  return result;
}

function paddedLength(length: number): number {
  return Math.ceil(length / LENGTH_STEP) * LENGTH_STEP;
}

/**
 * Sequences stored as a prefix tree, which the model reads as one list of rows under a tree attention mask. A row holds
 * one token, and its parent is the row of the token before. Sequences that start alike share the rows of that prefix.
 */
export class Batch {
  readonly sequences: Sequence[] = [];
  /** The token id of each row. */
  readonly tokens: number[] = [];
  /** The position of each row's token in its sequence. */
  readonly positions: number[] = [];
  readonly targets: Target[] = [];
  /** The largest number of rows that one sequence has. */
  maxSequenceLength = 0;
  /** The parent of each row. A parent always comes before its children. */
  readonly #parents: number[] = [];
  readonly #rowByParentAndToken = new Map<string, number>();

  constructor(sequences: readonly Sequence[]) {
    for (const sequence of sequences) this.add(sequence);
  }

  /** The number of rows, including padding. */
  get length(): number {
    return paddedLength(this.tokens.length);
  }

  /** Whether the rows form a single sequence without branches, for which the usual causal mask is enough. */
  get isChain(): boolean {
    return this.tokens.length === this.maxSequenceLength;
  }

  /**
   * Returns the additive attention mask `[length, length]`, which lets each row see itself and its ancestors. With a
   * `slidingWindow`, a row sees only that many of them.
   */
  mask(slidingWindow: number | null): NdArray {
    const { length } = this;
    const maxKeys = slidingWindow ?? length;
    const data = new Float32Array(length * length).fill(MASKED_SCORE);
    for (let query = 0; query < length; query++) {
      let key = query;
      for (let keyCount = 0; keyCount < maxKeys && key !== NO_ROW; keyCount++) {
        data[query * length + key] = 0;
        // A row of padding has no parent, and sees only itself.
        key = this.#parents[key] ?? NO_ROW;
      }
    }
    return { data, shape: [length, length] };
  }

  /** Adds a sequence. Its last token is only predicted, and so gets no row. */
  add(sequence: Sequence): void {
    this.sequences.push(sequence);
    const inputLength = sequence.tokens.length - 1;
    this.maxSequenceLength = Math.max(this.maxSequenceLength, inputLength);
    let row = NO_ROW;
    for (let position = 0; position < inputLength; position++) {
      row = this.#findOrAddRow(row, sequence.tokens[position], position);
      const predictsContinuation = position >= inputLength - sequence.scored;
      if (predictsContinuation) this.targets.push({ sequence, row, tokenId: sequence.tokens[position + 1] });
    }
  }

  #findOrAddRow(parent: number, tokenId: number, position: number): number {
    const key = `${parent} ${tokenId}`;
    const existingRow = this.#rowByParentAndToken.get(key);
    if (existingRow !== undefined) return existingRow;
    const row = this.tokens.length;
    this.#rowByParentAndToken.set(key, row);
    this.tokens.push(tokenId);
    this.positions.push(position);
    this.#parents.push(parent);
    return row;
  }
}

/**
 * Packs items into batches. An item is the list of one question's sequences, which stay together so that their context
 * is computed once. LongRoPE gives other frequencies to inputs longer than `longRopeThreshold`, so those never share a
 * batch with shorter ones.
 */
export function packBatches(items: readonly (readonly Sequence[])[], longRopeThreshold = Infinity): Batch[] {
  const isLong = ({ tokens }: Sequence): boolean => tokens.length - 1 > longRopeThreshold;
  const shortItems = items.map((item) => item.filter((sequence) => !isLong(sequence)));
  const longItems = items.map((item) => item.filter(isLong));
  return [...packFirstFit(shortItems), ...packFirstFit(longItems)];
}

/** Takes the items from the largest to the smallest, and puts each into the first batch that has room for it. */
function packFirstFit(items: readonly (readonly Sequence[])[]): Batch[] {
  const trees = items.flatMap(prefixTreesOf).sort((a, b) => b.tokens.length - a.tokens.length);
  const batches: Batch[] = [];
  for (const tree of trees) {
    const batchWithRoom = batches.find((batch) => batch.tokens.length + tree.tokens.length <= BATCH_LENGTH);
    if (batchWithRoom) {
      for (const sequence of tree.sequences) batchWithRoom.add(sequence);
    } else {
      batches.push(tree);
    }
  }
  return batches;
}

/** Returns one tree for the whole item or, if that is too long for a mask, one for each sequence. None is empty. */
function prefixTreesOf(item: readonly Sequence[]): Batch[] {
  const wholeItem = new Batch(item);
  const trees = wholeItem.length > MAX_MASKED_LENGTH ? item.map((sequence) => new Batch([sequence])) : [wholeItem];
  return trees.filter((tree) => tree.length > 0);
}
