/**
 * Routes tokens to experts. This runs on the host, because the shapes of the experts' products depend on the result.
 */
import { type NdArray, range, rowsOf } from "../base/array.ts";
import type { Experts } from "./sites.ts";

/**
 * What a router chose for some tokens. Each token makes several choices, and slot c · tokens + t is choice c of token
 * t.
 */
export interface Routing {
  /** For each expert, the slots that chose it, in the order of their tokens. */
  readonly slots: readonly number[][];
  /** For each slot, the routing weight that multiplies its expert's output. */
  readonly shares: Float32Array;
}

/**
 * Top-k routing from a router's `logits` `[tokens, experts]`, with an optional factor for each expert in `scales`. Of
 * equal logits the earlier expert wins. A NaN among the logits gives NaN weights.
 */
export function route(experts: Experts, logits: NdArray, scales?: NdArray): Routing {
  const [tokens] = logits.shape;
  const slots = range(experts.count).map((): number[] => []);
  const shares = new Float32Array(experts.active * tokens);
  for (let token = 0; token < tokens; token++) {
    const { chosen, probabilityOf } = choose(experts, rowsOf(logits, token, token + 1).data);
    chosen.forEach((expert, choice) => {
      const slot = choice * tokens + token;
      slots[expert].push(slot);
      shares[slot] = probabilityOf(expert) * (scales?.data[expert] ?? 1);
    });
  }
  return { slots, shares };
}

/**
 * The backward pass of `route`. It takes the loss's gradient for the logarithm of each slot's routing weight, and gives
 * the gradient for the `logits`. Which experts are chosen counts as constant.
 */
export function routerGradient(experts: Experts, logits: NdArray, logShareGradients: ArrayLike<number>): NdArray {
  const [tokens, count] = logits.shape;
  const data = new Float32Array(tokens * count);
  for (let token = 0; token < tokens; token++) {
    const { chosen, probabilityOf } = choose(experts, rowsOf(logits, token, token + 1).data);
    const gradient = data.subarray(token * count, (token + 1) * count);
    let total = 0;
    chosen.forEach((expert, choice) => {
      gradient[expert] = logShareGradients[choice * tokens + token];
      total += gradient[expert];
    });
    // The derivative of ln pₑ by logit j is δₑⱼ − pⱼ, for every j that the softmax runs over.
    for (const expert of experts.normalized ? chosen : range(count)) gradient[expert] -= total * probabilityOf(expert);
  }
  return { data, shape: logits.shape };
}

/** One token's experts by falling logit, and the softmax over them alone or, unless `normalized`, over all experts. */
function choose(
  { count, active, normalized }: Experts,
  logits: Float32Array,
): { chosen: number[]; probabilityOf(expert: number): number } {
  const chosen: number[] = [];
  for (let expert = 0; expert < count; expert++) {
    let rank = chosen.length;
    while (rank > 0 && logits[expert] > logits[chosen[rank - 1]]) rank--;
    if (rank < active) chosen.splice(rank, 0, expert);
    if (chosen.length > active) chosen.pop();
  }
  const odds = (logit: number): number => Math.exp(logit - logits[chosen[0]]);
  const total = normalized
    ? chosen.reduce((sum, expert) => sum + odds(logits[expert]), 0)
    : logits.reduce((sum, logit) => sum + odds(logit), 0);
  return { chosen, probabilityOf: (expert) => odds(logits[expert]) / total };
}

/**
 * Rounds a number of rows up, but not past `limit`. A back end compiles a graph for every shape, so padding keeps the
 * number of graphs small. It adds at most 15 rows or a quarter.
 */
export function paddedRows(rows: number, limit: number): number {
  const step = Math.max(16, 2 ** Math.floor(Math.log2(rows) - 2));
  return Math.min(step * Math.ceil(rows / step), limit);
}
