/** Which experts take each token. The host decides that, since the shapes of their products depend on it. */
import { type NdArray, range } from "../base/array.ts";
import type { Experts } from "./sites.ts";

/** What a router chose for some tokens. Slot s · tokens + t is the choice number s of token t. */
export interface Routing {
  /** For each expert, the slots that chose it, in the order of their tokens. */
  readonly slots: readonly number[][];
  /** For each slot, what its expert's output is multiplied by. */
  readonly shares: Float32Array;
}

/** The routing for a router's `logits` `[tokens, experts]`. Of equal logits the earlier wins, and a NaN gives NaN shares. */
export function route({ count, active, normalized }: Experts, logits: NdArray, scales?: NdArray): Routing {
  const [tokens] = logits.shape;
  const [slots, shares] = [range(count).map((): number[] => []), new Float32Array(active * tokens)];
  for (let token = 0; token < tokens; token++) {
    const row = logits.data.subarray(token * count, (token + 1) * count);
    const chosen: number[] = [];
    for (let expert = 0; expert < count; expert++) {
      let place = chosen.length;
      while (place > 0 && row[expert] > row[chosen[place - 1]]) place--;
      if (place < active) chosen.splice(place, 0, expert);
      if (chosen.length > active) chosen.pop();
    }
    const odds = (logit: number): number => Math.exp(logit - row[chosen[0]]);
    const total = normalized
      ? chosen.reduce((sum, expert) => sum + odds(row[expert]), 0)
      : row.reduce((sum, logit) => sum + odds(logit), 0);
    chosen.forEach((expert, choice) => {
      slots[expert].push(choice * tokens + token);
      shares[choice * tokens + token] = odds(row[expert]) / total * (scales?.data[expert] ?? 1);
    });
  }
  return { slots, shares };
}

/** A number of rows from `rows` up to `most`, and one of few, so that few graphs compile. It adds at most 15 or a quarter. */
export function paddedRows(rows: number, most: number): number {
  const step = Math.max(16, 2 ** Math.floor(Math.log2(rows) - 2));
  return Math.min(step * Math.ceil(rows / step), most);
}
