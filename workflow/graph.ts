import { mapValues } from "../base/records.ts";
import { canonicalJson, type Json } from "../formats/json.ts";
import { sha256 } from "./hashing.ts";
import { type Artifact, type KeyMaterial, keyOf, type Store, type Workspace } from "./store.ts";

/** Gives the running step the result of a step that it needs. */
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
  /** Gives "cached", or why the step would run. That may read the record of every artifact in the store. */
  explain(): Promise<string>;
}

/** Lists `targets` and all the steps that they need, each after those that it needs. */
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

/**
 * Runs, in this process and in order, each step whose result the store lacks or that is forced. If a step fails and
 * `recover` returns true, the step is tried again.
 */
export async function runSteps(
  store: Store,
  steps: readonly Step[],
  isForced: (step: Step) => boolean,
  recover: (step: Step, error: unknown) => Promise<boolean> = () => Promise.resolve(false),
): Promise<Map<Step, Artifact>> {
  const results = new Map<Step, Artifact>();
  const input = ((step) => results.get(step)) as Inputs;
  for (const step of steps) {
    const build = (work: Workspace<never>): Promise<unknown> => step.build(work, input);
    while (!results.has(step)) {
      try {
        results.set(step, await store.produce(keyMaterialOf(step, input), build, { force: isForced(step) }));
      } catch (error) {
        if (!await recover(step, error)) throw error;
      }
    }
  }
  return results;
}

/** Finds what is cached, and computes nothing. */
export async function inspectSteps(store: Store, steps: readonly Step[]): Promise<Map<Step, Standing>> {
  const standings = new Map<Step, Standing>();
  const input = ((step) => standings.get(step)!.artifact) as Inputs;
  for (const step of steps) {
    const missingStages = new Set(neededSteps(step).filter((need) => !input(need)).map(({ stage }) => stage));
    if (missingStages.size > 0) {
      standings.set(step, { explain: () => Promise.resolve(`needs ${[...missingStages].join(", ")}`) });
      continue;
    }
    const material = keyMaterialOf(step, input);
    const artifact = await store.lookup(material);
    standings.set(step, { key: keyOf(material), artifact, explain: () => store.explain(material) });
  }
  return standings;
}

const identities = new WeakMap<Step, string>();

/**
 * A hash of a step's options and of the identities of all that it needs. Unlike the step's key, it is known before any
 * step has run, so Slurm jobs are named by it. The shards of one step share their identity.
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

/** The shards that `step` merges. Most steps have none. */
export function shardsOf(step: Step): Step[] {
  return neededSteps(step).filter(({ shard }) => shard);
}

/** What the store hashes into a step's key: its `StepKey`, with the hash of each needed step's result in its place. */
function keyMaterialOf({ stage, version, options, needs }: Step, input: Inputs): KeyMaterial {
  const inputs: Record<string, string> = {};
  for (const [name, need] of Object.entries(needs)) {
    if (need !== undefined) inputs[name] = typeof need === "string" ? need : input(need).hash;
  }
  return { stage, version, options: options as Json, inputs };
}
