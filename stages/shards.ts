import { range } from "../base/array.ts";
import type { Inputs, Shard, Step } from "../workflow/graph.ts";
import type { Artifact, Workspace } from "../workflow/store.ts";
import type { Run, Tokens } from "./run.ts";

/** The windows from `start` up to, but not including, `end`, by their numbers in the whole text. */
export type Span = readonly [start: number, end: number];

/** How a step is done in parts. */
export interface Split<Part, Summary> {
  /** What a part needs, if that is less than the whole step does. */
  readonly needs?: Step["needs"];
  part(work: Workspace<never>, span: Span, input: Inputs): Promise<Part>;
  /** Writes what the whole step would. `parts` are in the order of their windows. */
  merge(work: Workspace<never>, parts: Artifact<Part>[], input: Inputs): Promise<Summary>;
}

/** `whole`, or with `--shards` a step that merges as many others, each of which sees its own part of the `windows`. */
export function sharded<Part, Summary>(
  run: Run,
  windows: number,
  whole: Step<Summary>,
  { needs = whole.needs, part, merge }: Split<Part, Summary>,
): Step<Summary> {
  const count = Math.min(run.options.shards, windows);
  if (!(count > 1)) return whole;
  const parts = range(count).map((index): Step<Part> => {
    const shard = { index, count };
    return { ...whole, needs, shard, build: (work, input) => part(work, spanOf(shard, windows), input) };
  });
  return {
    ...whole,
    options: { ...whole.options, shards: count },
    needs: { ...whole.needs, ...Object.fromEntries(parts.map((step, index) => [`shard ${index}`, step])) },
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
