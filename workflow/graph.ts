import { mapValues } from "../base/records.ts";
import { canonicalJson, type Json } from "../formats/json.ts";
import { sha256 } from "./hashing.ts";
import { type Artifact, keyOf, type Recipe, type Store, type Workspace } from "./store.ts";

/** The result of a step that the running one needs. */
export type Inputs = <Summary>(step: Step<Summary>) => Artifact<Summary>;

/** One of `count` steps that differ only in the part of the input that they take. */
export interface Shard {
  readonly index: number;
  readonly count: number;
}

/** All that decides what a step writes. Its result is stored under the hash of this. */
export interface StepKey {
  readonly stage: string;
  /** Raised whenever the stage's code changes what it writes. */
  readonly version: number;
  /** Only the options that decide what it writes, as plain JSON. */
  readonly options: object;
  /** By name, the steps whose results it reads, and the content hashes of its other inputs. */
  readonly needs: Readonly<Record<string, Step | string | undefined>>;
}

/** One stage with its options and inputs: a node of the stage graph. */
export interface Step<Summary = unknown> extends StepKey {
  readonly shard?: Shard;
  build(work: Workspace<never>, input: Inputs): Promise<Summary>;
}

/** Where a step stands in a store. */
export interface Standing {
  /** Unknown until every step before it has run. */
  readonly key?: string;
  readonly artifact?: Artifact;
  /** "cached", or why the step would run. */
  readonly reason: string;
}

/** `targets` and all that they need, each after its needs. */
export function inOrder(targets: readonly Step[]): Step[] {
  const ordered = new Set<Step>();
  const visit = (step: Step): void => {
    if (ordered.has(step)) return;
    neededSteps(step).forEach(visit);
    ordered.add(step);
  };
  targets.forEach(visit);
  return [...ordered];
}

/** Runs, in this process, each step that the store lacks or `force` names. One that fails is tried again if `mend` can. */
export async function runSteps(
  store: Store,
  steps: readonly Step[],
  force: (step: Step) => boolean,
  mend: (step: Step, error: unknown) => Promise<boolean> = () => Promise.resolve(false),
): Promise<Map<Step, Artifact>> {
  const results = new Map<Step, Artifact>();
  const input = ((step) => results.get(step)) as Inputs;
  for (const step of steps) {
    const build = (work: Workspace<never>): Promise<unknown> => step.build(work, input);
    while (!results.has(step)) {
      try {
        results.set(step, await store.produce(recipeOf(step, input), build, { force: force(step) }));
      } catch (error) {
        if (!await mend(step, error)) throw error;
      }
    }
  }
  return results;
}

/** Finds what is cached and why the rest would run, and computes nothing. */
export async function inspectSteps(store: Store, steps: readonly Step[]): Promise<Map<Step, Standing>> {
  const standings = new Map<Step, Standing>();
  const input = ((step) => standings.get(step)!.artifact) as Inputs;
  for (const step of steps) {
    const missing = new Set(neededSteps(step).filter((need) => !input(need)).map(({ stage }) => stage));
    if (missing.size > 0) {
      standings.set(step, { reason: `needs ${[...missing].join(", ")}` });
      continue;
    }
    const recipe = recipeOf(step, input);
    const artifact = await store.lookup(recipe);
    standings.set(step, { key: keyOf(recipe), artifact, reason: artifact ? "cached" : await store.explain(recipe) });
  }
  return standings;
}

const identities = new WeakMap<Step, string>();

/**
 * Names a step by its options and by those of all that it needs, and so, unlike its key, before any of them has run.
 * The shards of one step share their identity.
 */
export function identityOf(step: Step): string {
  if (!identities.has(step)) {
    const { stage, version, shard } = step;
    const options = { ...step.options, shard: undefined };
    const needs = mapValues(step.needs, (need) => (typeof need === "object" ? identityOf(need) : need));
    identities.set(step, sha256(canonicalJson({ stage, version, options, needs, shards: shard?.count })));
  }
  return identities.get(step)!;
}

/** The steps whose results `step` reads. */
export function neededSteps({ needs }: Step): Step[] {
  return Object.values(needs).filter((need) => typeof need === "object");
}

function recipeOf({ stage, version, options, needs }: Step, input: Inputs): Recipe {
  const hashes = Object.entries(needs).flatMap(([name, need]) =>
    need === undefined ? [] : [[name, typeof need === "string" ? need : input(need).hash]]
  );
  return {
    stage,
    version,
    options: options as Json,
    inputs: Object.fromEntries(hashes),
  };
}
