/** Splits a step by the windows of its text into shards, which can run side by side, and a step that merges them. */
import { range } from "../base/array.ts";
import type { Inputs, Shard, Step, StepKey } from "../workflow/graph.ts";
import type { Artifact, Workspace } from "../workflow/store.ts";
import { mergedShardsKey, shardKey } from "./keys.ts";
import type { Run, Tokens } from "./run.ts";

/** The windows from `start` up to, but not including, `end`, by their numbers in the whole text. */
export type Span = readonly [start: number, end: number];

/** How a step is done in parts. */
export interface Split<Part, Summary> {
  /** The key that the parts' keys are made from, if a part needs fewer inputs than the whole step. */
  readonly partKey?: StepKey;
  /** Does the work for some of the windows. */
  part(work: Workspace<never>, span: Span, input: Inputs): Promise<Part>;
  /** Writes what the whole step would. `parts` are in the order of their windows. */
  merge(work: Workspace<never>, parts: Artifact<Part>[], input: Inputs): Promise<Summary>;
}

/** Returns `whole` if the recipe has one shard. Otherwise it returns a step that needs the shards and merges them. */
export function sharded<Part, Summary>(
  run: Run,
  windows: number,
  whole: Step<Summary>,
  { partKey = whole, part, merge }: Split<Part, Summary>,
): Step<Summary> {
  const count = Math.min(run.recipe.shards, windows);
  if (count <= 1) return whole;
  const parts = range(count).map((index): Step<Part> => {
    const shard = { index, count };
    return { ...shardKey(partKey, shard), shard, build: (work, input) => part(work, spanOf(shard, windows), input) };
  });
  return {
    ...mergedShardsKey(whole, parts),
    build: (work, input) => merge(work, parts.map((step) => input(step)), input),
  };
}

/** A shard's windows. The shards differ in size by one window at most. */
export function spanOf({ index, count }: Shard, windows: number): Span {
  return [Math.floor(index * windows / count), Math.floor((index + 1) * windows / count)];
}

/** The label of a progress display, which names the windows unless they are all of the text. */
export function labelFor(label: string, [start, end]: Span, { tokens }: Tokens): string {
  return end - start === tokens.shape[0] ? label : `${label}, windows ${start + 1} to ${end}`;
}
