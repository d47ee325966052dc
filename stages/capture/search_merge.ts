import { withPrefix } from "../../base/records.ts";
import { type Activation, type ProbeRecords, recordsOf, unstack } from "./activations.ts";
import { arraysOfRule, RULES, type SearchState, type SearchSummary } from "./search.ts";
import { type Candidates, stackCandidates } from "./shortlist.ts";

/**
 * Merges two searches that saw different parts of the same activations, into the state of a search that saw both parts.
 * The two must have numbered their activations in one common sequence of ids.
 */
export function mergeSearches(a: SearchState, b: SearchState, shortlistSize: number): SearchState {
  const records = mergeRecords([a, b].map((state) => arraysOfRule<ProbeRecords>(state, "probe")));
  const arrays: SearchState["arrays"] = withPrefix("probe.", { ...records });
  for (const rule of RULES) {
    const shortlists = [a, b].map((state) => arraysOfRule<Required<Candidates>>(state, rule));
    Object.assign(arrays, withPrefix(`${rule}.`, mergeCandidates(shortlists, shortlistSize)));
  }
  return { arrays, summary: mergeSummaries(a.summary, b.summary) };
}

/** The summary of a search that saw the activations of two others. */
export function mergeSummaries(a: SearchSummary, b: SearchSummary): SearchSummary {
  return {
    activations: a.activations + b.activations,
    largestNorm: Math.max(a.largestNorm, b.largestNorm),
    scoredPairs: a.scoredPairs + b.scoredPairs,
  };
}

/** Keeps each direction's highest record among several probes. A tie goes to the earlier probe. */
export function mergeRecords(parts: readonly ProbeRecords[]): ProbeRecords {
  const activationsByPart = parts.map(unstack);
  const scores = new Float32Array(parts[0].scores.shape[0]);
  const winners: Activation[] = [];
  for (let direction = 0; direction < scores.length; direction++) {
    let best = 0;
    for (let i = 1; i < parts.length; i++) {
      if (parts[i].scores.data[direction] > parts[best].scores.data[direction]) best = i;
    }
    scores[direction] = parts[best].scores.data[direction];
    winners.push(activationsByPart[best][parts[best].holders.data[direction]]);
  }
  return recordsOf(scores, winners, parts[0].vectors.shape[1]);
}

/** Keeps the `size` best candidates of several shortlists. A tie goes to the lower id, as in a single shortlist. */
function mergeCandidates(parts: readonly Required<Candidates>[], size: number): Required<Candidates> {
  const candidates = parts.flatMap((part) =>
    unstack(part).map((activation, i) => ({ ...activation, score: part.scores.data[i] }))
  );
  candidates.sort((a, b) => b.score - a.score || a.id - b.id);
  return stackCandidates(candidates.slice(0, size), parts[0].vectors.shape[1]);
}
