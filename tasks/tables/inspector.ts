import { messageOf } from "../../base/errors.ts";
import { type Reporter, silent } from "../../base/reporter.ts";
import { hubSettings } from "../../formats/hub/settings.ts";
import { canonicalJson } from "../../formats/json.ts";
import { openCheckpoint } from "../../models/checkpoint/checkpoint.ts";
import { openModelFiles } from "../../models/checkpoint/model_files.ts";
import { inspectSteps, type Standing, type Step } from "../../workflow/graph.ts";
import { resolveOptions } from "../options/resolve.ts";
import type { Options } from "../options/schema.ts";
import { Store } from "../../workflow/store.ts";
import { withOptions } from "../options/recipe.ts";
import { planSteps } from "../pipeline/plan.ts";
import { prepare, type Prepared } from "../pipeline/prepare.ts";
import { describeResult } from "../pipeline/result.ts";
import type { Job } from "./job.ts";
import type { Finished } from "./measures.ts";

/** The options that decide what `prepare` reads. Jobs that agree in them share its work. */
const SOURCES = [
  "model",
  "adapter",
  "calibration",
  "eval",
  "tasks",
  "taskLimit",
  "textColumn",
  "textEncoding",
  "rotations",
  "budget",
  "samples",
  "windows",
  "seqLen",
  "evalWindows",
  "store",
] as const;

/** A job's plan, and where each of its steps stands in the store. */
export interface Inspection {
  readonly prepared: Prepared;
  readonly standings: Map<Step, Standing>;
}

/** Looks jobs up in a store. It computes nothing, downloads no weights, and verifies each artifact once. */
export class Inspector implements AsyncDisposable {
  /** Why a job could not be looked up, the last time that it was tried. */
  readonly obstacles = new Map<Job, string>();
  readonly #opened = new AsyncDisposableStack();
  readonly #prepared = new Map<string, Prepared>();
  readonly #finished = new Map<Job, Finished>();
  readonly #store: Store;

  private constructor(store: Store) {
    this.#store = this.#opened.use(store);
  }

  static async open(store: string, reporter: Reporter): Promise<Inspector> {
    return new Inspector(await Store.open(store, reporter));
  }

  /** Undefined if the model's weights are not on this machine, or the job cannot be planned. */
  async inspect(job: Job): Promise<Inspection | undefined> {
    try {
      const prepared = await this.#plan(job);
      this.obstacles.delete(job);
      return { prepared, standings: await inspectSteps(this.#store, prepared.steps) };
    } catch (error) {
      this.obstacles.set(job, messageOf(error));
      return undefined;
    }
  }

  /** The job's result, if the store has all of it. */
  async finished(job: Job): Promise<Finished | undefined> {
    if (this.#finished.has(job)) return this.#finished.get(job);
    const found = await this.inspect(job);
    if (!found || found.standings.values().some(({ artifact }) => !artifact)) return undefined;
    const artifacts = new Map([...found.standings].map(([step, { artifact }]) => [step, artifact!]));
    const finished = { result: await describeResult(found.prepared, artifacts), artifacts: [...artifacts.values()] };
    this.#finished.set(job, finished);
    return finished;
  }

  async #plan({ options: given, target }: Job): Promise<Prepared> {
    const options = await resolveOptions(given);
    const shared = await this.#prepare(options, target === "eval" ? "eval" : "model");
    const { budget, samples, seqLen } = shared.run.options;
    const run = withOptions(shared.run, { ...options, budget, samples, seqLen });
    const sources = {
      calibration: shared.calibration,
      evaluation: shared.scores.map(({ text }) => text),
      tasks: shared.tasks.map(({ task }) => task),
      imported: options.rotations === null ? undefined : shared.stages.complete,
    };
    return { ...shared, ...planSteps(run, sources, target), run };
  }

  async #prepare(options: Options, target: "eval" | "model"): Promise<Prepared> {
    const names = options.windows === "spread" ? [...SOURCES, "seed" as const] : SOURCES;
    const sources = Object.fromEntries(names.map((name) => [name, options[name]]));
    const key = canonicalJson({ ...sources, target });
    if (!this.#prepared.has(key)) {
      await checkPresent(options);
      this.#prepared.set(key, this.#opened.use(await prepare({ ...sources, device: "cpu" }, target, silent)));
    }
    return this.#prepared.get(key)!;
  }

  [Symbol.asyncDispose](): Promise<void> {
    return this.#opened.disposeAsync();
  }
}

async function checkPresent(options: Options): Promise<void> {
  try {
    const settings = { ...hubSettings(), offline: true };
    using _checkpoint = await openCheckpoint(await openModelFiles(options, { reporter: silent, settings }));
  } catch (cause) {
    throw new Error(`The weights of ${options.model} are not on this machine, or cannot be read.`, { cause });
  }
}
