import { messageOf } from "../../base/errors.ts";
import { type Reporter, silent } from "../../base/reporter.ts";
import { hubSettings } from "../../formats/hub/settings.ts";
import { canonicalJson } from "../../formats/json.ts";
import { openCheckpoint } from "../../models/checkpoint/checkpoint.ts";
import { openDrafter } from "../../models/checkpoint/drafter.ts";
import { openModelFiles } from "../../models/checkpoint/model_files.ts";
import { inspectSteps, type Standing, type Step } from "../../workflow/graph.ts";
import { resolveOptions } from "../options/resolve.ts";
import { sizeLimitOf } from "../options/tensor_types.ts";
import type { Options } from "../options/schema.ts";
import { type Artifact, Store } from "../../workflow/store.ts";
import { fitToModel, withOptions } from "../options/recipe.ts";
import { tokenizerBytesOf } from "../pipeline/file_size.ts";
import { planSteps } from "../pipeline/plan.ts";
import { prepare, type Prepared } from "../pipeline/prepare.ts";
import { describeResult } from "../pipeline/result.ts";
import type { Job } from "./job.ts";
import type { FinishedJob } from "./measures.ts";

/** The options that decide what `prepare` reads. Jobs that agree in all of them share one call of it. */
const INPUT_OPTIONS = [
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
  "effort",
  "samples",
  "windows",
  "seqLen",
  "evalWindows",
  "store",
] as const;

/** A job's plan, and the state of each of its steps in the store. */
export interface Inspection {
  readonly prepared: Prepared;
  readonly standings: Map<Step, Standing>;
}

/** Looks jobs up in a store. It computes nothing, downloads no weights, and verifies each artifact once. */
export class Inspector implements AsyncDisposable {
  /** The error of each job whose latest lookup failed. */
  readonly lookupErrors = new Map<Job, string>();
  readonly #resources = new AsyncDisposableStack();
  readonly #prepared = new Map<string, Prepared>();
  readonly #finished = new Map<Job, FinishedJob>();
  readonly #store: Store;

  private constructor(store: Store) {
    this.#store = this.#resources.use(store);
  }

  static async open(store: string, reporter: Reporter): Promise<Inspector> {
    return new Inspector(await Store.open(store, reporter));
  }

  /** Looks up a job's steps. Returns undefined if the weights are not on this machine, or planning fails. */
  async inspect(job: Job): Promise<Inspection | undefined> {
    try {
      const prepared = await this.#plan(job);
      this.lookupErrors.delete(job);
      return { prepared, standings: await inspectSteps(this.#store, prepared.steps) };
    } catch (error) {
      this.lookupErrors.set(job, messageOf(error));
      return undefined;
    }
  }

  /** Returns the job's result, or undefined if any of its artifacts is missing from the store. */
  async finished(job: Job): Promise<FinishedJob | undefined> {
    if (this.#finished.has(job)) return this.#finished.get(job);
    const inspection = await this.inspect(job);
    if (!inspection) return undefined;
    const artifacts = new Map<Step, Artifact>();
    for (const [step, { artifact }] of inspection.standings) {
      if (!artifact) return undefined;
      artifacts.set(step, artifact);
    }
    const result = await describeResult(inspection.prepared, artifacts);
    const finished = { result, artifacts: [...artifacts.values()] };
    this.#finished.set(job, finished);
    return finished;
  }

  /** Plans a job's steps, reusing the model and texts that were opened for any job with the same inputs. */
  async #plan({ options: jobOptions, target }: Job): Promise<Prepared> {
    const options = await resolveOptions(jobOptions);
    const shared = await this.#prepare(options, target === "eval" ? "eval" : "model");
    const run = withOptions(shared.run, fitToModel(options, shared.run.model.decoder));
    const sources = {
      calibration: shared.calibration,
      evaluation: shared.scores.map(({ text }) => text),
      tasks: shared.tasks.map(({ task }) => task),
      imported: options.rotations === null ? undefined : shared.stages.complete,
    };
    // The file's other contents decide how many bytes a size leaves for the tensors, which is part of the key.
    const tokenizerBytes = sizeLimitOf(options)
      ? await tokenizerBytesOf(shared.tokenizer, run.model.decoder)
      : undefined;
    const attachments = { tokenizerBytes, drafter: openDrafter(shared.checkpoint) };
    return { ...shared, ...planSteps(run, { ...sources, ...attachments }, target), run };
  }

  async #prepare(options: Options, target: "eval" | "model"): Promise<Prepared> {
    // With `--windows spread`, the seed decides which windows are read.
    const names = options.windows === "spread" ? [...INPUT_OPTIONS, "seed" as const] : INPUT_OPTIONS;
    const inputs = Object.fromEntries(names.map((name) => [name, options[name]]));
    const key = canonicalJson({ ...inputs, target });
    if (!this.#prepared.has(key)) {
      await checkWeightsAreLocal(options);
      // An effort needs a served format, which decides nothing that is read.
      const format = options.effort ? { grid: options.grid, bits: "w16" } : {};
      const prepared = await prepare({ ...inputs, ...format, device: "cpu" }, target, silent);
      this.#resources.use(prepared);
      this.#prepared.set(key, prepared);
    }
    return this.#prepared.get(key)!;
  }

  [Symbol.asyncDispose](): Promise<void> {
    return this.#resources.disposeAsync();
  }
}

/** Throws unless the model's weights can be opened without a download. */
async function checkWeightsAreLocal(options: Options): Promise<void> {
  try {
    const settings = { ...hubSettings(), offline: true };
    using _checkpoint = await openCheckpoint(await openModelFiles(options, { reporter: silent, settings }));
  } catch (cause) {
    throw new Error(`The weights of ${options.model} are not on this machine, or cannot be read.`, { cause });
  }
}
