/**
 * A search watches all activations of one rotation go by, and keeps the few that a selection rule could pick. It serves
 * every rule of `--select` at once, so that one capture does for all of them. Its memory does not grow with the text.
 */
import type { NdArray, TypedArray } from "../../base/array.ts";
import type { Random } from "../../base/random.ts";
import { underPrefix } from "../../base/records.ts";
import type { Backend } from "../../kernels/backend.ts";
import type { Graph, Operand } from "../../kernels/graph.ts";
import type { Tensor } from "../../kernels/tensor.ts";
import { evaluate } from "../../kernels/transfer.ts";
import { applyTransform, type Transform } from "../../models/transforms/transform.ts";

/** The selection rules other than the probe. Each gives every activation a score, and keeps a shortlist of the best. */
export const RULES = ["linf", "hadamard-linf", "random"] as const;

/** One of `RULES`. */
export type Rule = typeof RULES[number];

/** Describes the rows that one window gives to a search. */
export interface WindowRows {
  /** The window's row i has the id `firstId` + i. */
  readonly firstId: number;
  /** Gives the rows their scores under the rule `random`. The rows with the highest draws are a uniform sample. */
  readonly random: Random;
}

/** `HostSearch` implements this for a CPU, and `DeviceSearch` for a GPU. */
export interface Search extends Disposable {
  /**
   * Takes a batch of activations `[n, width]` with their `measureRows`. It has equally many rows from each of the
   * `windows`. Only a GPU takes several windows at once.
   */
  observe(rows: Tensor, measures: Tensor, windows: readonly WindowRows[]): Promise<void>;
  /** Returns the summary of `state`, at a small part of its cost. */
  summary(): Promise<SearchSummary>;
  /** Returns the result so far. The search can go on afterwards. */
  state(): Promise<SearchState>;
}

/** Counts of the activations that a search has seen. */
export interface SearchSummary {
  readonly activations: number;
  /** The largest L2 norm of any activation. */
  readonly largestNorm: number;
  /** The pairs of a direction and an activation that the probe did not skip. On a GPU, all pairs are counted. */
  readonly scoredPairs: number;
}

/** A search in the form in which it is stored. */
export interface SearchState {
  /** The `ProbeRecords` under the prefix `probe.`, and each rule's `Candidates` under the rule's name. */
  readonly arrays: Record<string, NdArray<TypedArray>>;
  readonly summary: SearchSummary;
}

/** Picks the arrays of the probe or of one rule out of a state. The caller names their type. */
export function arraysOfRule<Arrays>({ arrays }: SearchState, rule: Rule | "probe"): Arrays {
  return underPrefix(`${rule}.`, arrays) as Arrays;
}

/** Leaves out the ids of the shortlists' candidates, which only the merging of shards needs. */
export function withoutCandidateIds(arrays: SearchState["arrays"]): SearchState["arrays"] {
  const idNames = RULES.map((rule) => `${rule}.ids`);
  return Object.fromEntries(Object.entries(arrays).filter(([name]) => !idNames.includes(name)));
}

/**
 * Gives three measures of each of `rows` `[n, width]`, as an array `[3, n]`. They are the row's L2 norm, its largest
 * absolute entry, and its largest absolute entry after `initialRotation`.
 */
export function measureRows(graph: Graph, rows: Operand, initialRotation: Transform<Operand>): Operand {
  const absMax = (x: Operand): Operand =>
    graph.binary("max", graph.reduce("max", x), graph.unary("neg", graph.reduce("min", x)));
  const norms = graph.unary("sqrt", graph.reduce("sum", graph.mul(rows, rows)));
  const measures = [norms, absMax(rows), absMax(applyTransform(graph, rows, initialRotation))];
  return graph.concat(measures.map((measure) => graph.reshape(measure, [1, -1])), 0);
}

/** Computes the `measureRows` of a tensor, in one kernel if the back end has one for rows of this width. */
export async function measureTensor(
  backend: Backend,
  rows: Tensor,
  initialRotation: Transform<Tensor>,
): Promise<Tensor> {
  const { scale: signs, core } = initialRotation;
  const measures = await backend.measureRows?.(rows, signs && core && { signs, core });
  return measures ?? await evaluate(backend, (graph) => measureRows(graph, rows, initialRotation));
}
