/**
 * Routes tokens to experts, by operations of a graph. Routing therefore runs on the device, and its gradient is derived.
 */
import type { Graph, Operand } from "../kernels/graph.ts";
import type { RoutingRule } from "./sites.ts";

/** What a router decides for some tokens. Both are `[tokens, active]`. */
export interface Routing {
  /** The experts that each token is sent to. */
  readonly chosen: Operand;
  /** The routing weight that multiplies each chosen expert's output. */
  readonly shares: Operand;
}

/** A router's `logits` `[tokens, experts]`, and those of its vectors `[experts]` that the family has. */
export interface RouterOutput {
  readonly logits: Operand;
  /** Is added to the scores to choose the experts, and is no part of their routing weights. */
  readonly selectionBias?: Operand;
  /** Multiplies each expert's routing weight. */
  readonly scales?: Operand;
}

/** Subtracting this from a score puts it below any other. */
const EXCLUDED = 1e30;
/** Sigmoids can all underflow to 0. transformers adds this to their sum before it divides by that. */
const SMALLEST_SUM = 1e-20;

/**
 * Top-k routing. Of equal scores the earlier expert wins, and a NaN among the logits gives NaN weights. If the experts
 * have been `chosen` already, only their weights are computed.
 */
export function route(
  graph: Graph,
  rule: RoutingRule,
  router: RouterOutput,
  chosen: Operand = choose(graph, rule, router),
): Routing {
  let shares = pick(graph, scoresOf(graph, rule, router.logits), chosen);
  if (rule.normalized) shares = graph.div(shares, graph.add(graph.reduce("sum", shares), SMALLEST_SUM));
  if (rule.scale !== undefined) shares = graph.mul(shares, rule.scale);
  if (router.scales) shares = graph.mul(shares, pick(graph, graph.reshape(router.scales, [1, -1]), chosen));
  return { chosen, shares };
}

function scoresOf(graph: Graph, { scoring }: RoutingRule, logits: Operand): Operand {
  if (scoring === "sigmoid") return graph.unary("sigmoid", logits);
  return graph.unary("exp", graph.sub(logits, graph.reduce("logSumExp", logits)));
}

function choose(graph: Graph, rule: RoutingRule, { logits, selectionBias }: RouterOutput): Operand {
  // The logits have the order of the scores, and never underflow to a tie.
  if (!selectionBias && !rule.groups) return graph.largest(logits, rule.active);
  let scores = scoresOf(graph, rule, logits);
  if (selectionBias) scores = graph.add(scores, selectionBias);
  if (rule.groups) scores = withinBestGroups(graph, rule.groups, scores);
  return graph.largest(scores, rule.active);
}

/** Excludes the experts outside each token's best groups. A group's score is the sum of its two highest `scores`. */
function withinBestGroups(graph: Graph, groups: NonNullable<RoutingRule["groups"]>, scores: Operand): Operand {
  const [tokens] = scores.shape;
  const rowPerGroup = graph.reshape(scores, [tokens * groups.count, -1]);
  const bestTwo = pick(graph, rowPerGroup, graph.largest(rowPerGroup, 2));
  const groupScores = graph.reshape(graph.reduce("sum", bestTwo), [tokens, groups.count]);
  const isKept = graph.reduce("sum", oneHot(graph, graph.largest(groupScores, groups.active), groupScores), 1);
  const penalties = graph.reshape(graph.mul(graph.sub(1, isKept), EXCLUDED), [-1, 1]);
  return graph.reshape(graph.sub(rowPerGroup, penalties), scores.shape);
}

/**
 * The entries of each row of `x` at that row's `indices`, as by `torch.gather`. If `x` has one row, all rows of
 * `indices` read that. Unlike `Graph.gather`, this has a gradient for `x`.
 */
function pick(graph: Graph, x: Operand, indices: Operand): Operand {
  const [rows, width] = x.shape;
  const picked = graph.mul(oneHot(graph, indices, x), graph.reshape(x, [rows, 1, width]));
  return graph.reshape(graph.reduce("sum", picked), indices.shape);
}

/** Turns `indices` `[rows, count]` of the columns of `matrix` into one-hot vectors `[rows, count, columns]`. */
function oneHot(graph: Graph, indices: Operand, matrix: Operand): Operand {
  const row = graph.slice(matrix, 0, 0, 1);
  // Equal numbers are ranked in their order, so ranking a row of zeros gives 0, 1, 2 and so on.
  const columns = graph.largest(graph.binary("less", row, row), row.shape[1]);
  const distances = graph.unary("abs", graph.sub(graph.reshape(indices, [...indices.shape, 1]), columns));
  return graph.binary("less", distances, 0.5);
}
