import { join, resolve } from "node:path";
import { InputError, RunError } from "../../base/errors.ts";
import { type Reporter, silent } from "../../base/reporter.ts";
import { statOf } from "../../formats/hub/repository.ts";
import { splitReferences } from "../../formats/text/references.ts";
import { identityOf, inspectSteps, type Step } from "../../workflow/graph.ts";
import { resolveOptions } from "../options/resolve.ts";
import type { Options } from "../options/schema.ts";
import { bytesOf } from "../../workflow/sizes.ts";
import { requireSlurm } from "../../workflow/slurm/commands.ts";
import { asksForGpus } from "../../workflow/slurm/gpus.ts";
import { addCounts, deviceOf } from "../../workflow/slurm/log.ts";
import { resourceFlags, type Resources } from "../../workflow/slurm/resources.ts";
import { checkLogFolder, stepsToRun, submitSteps, type SubmittedJob } from "../../workflow/slurm/submit.ts";
import { waitForRuns } from "../../workflow/slurm/wait.ts";
import type { Artifact } from "../../workflow/store.ts";
import { checkBeforeWork, type Control } from "./pipeline.ts";
import type { Stage } from "./plan.ts";
import { prepare, type Prepared } from "./prepare.ts";
import { describeResult, type Result } from "./result.ts";
import type { Order } from "./slurm_job.ts";

const ROOT = join(import.meta.dirname!, "..", "..");
const JOB_PROGRAM = ["run", "-q", "-A", "--frozen", "--config", join(ROOT, "deno.json")];

/** A run for Slurm: the whole pipeline, or one stage and what it needs. */
export interface SlurmRun {
  readonly target: Stage | "pipeline";
  readonly options: Partial<Options>;
}

/** How a run is carried out on Slurm. */
export interface SlurmControl extends Control {
  readonly resources?: Resources;
}

/** The jobs that a run waits for, each after its needs. There are none if the store has all of it. */
export interface Queued {
  readonly jobs: SubmittedJob[];
}

/** Submits whatever of a run is neither in the store nor in the queue, and returns at once. */
export async function submitToSlurm(run: SlurmRun, control: SlurmControl = {}): Promise<Queued> {
  await using submitted = await submit(run, control);
  return { jobs: [...submitted.jobs.values()] };
}

/** Submits a run and waits for it. A job that fails gives a `RunError` with its cause and its log. */
export async function runOnSlurm(run: SlurmRun, control: SlurmControl = {}): Promise<Result & Queued> {
  await using submitted = await submit(run, control);
  const { prepared } = submitted;
  const jobs = [...submitted.jobs.values()];
  const [failure] = await waitForRuns([jobs], control.reporter ?? silent);
  if (failure) throw new RunError(`${failure}\nFinished work is kept: the same command goes on from there.`);

  const artifacts = new Map<Step, Artifact>();
  for (const [step, { artifact }] of await inspectSteps(prepared.store, prepared.steps)) {
    if (!artifact) {
      throw new RunError(`The jobs have ended, but ${prepared.store.path} lacks ${step.stage}. Do all nodes share it?`);
    }
    artifacts.set(step, { ...artifact, cached: !submitted.jobs.has(step) });
  }
  const result = await describeResult(prepared, artifacts);
  const peaks = [...submitted.jobs.keys()].map((step) => artifacts.get(step)!.peakMemoryBytes);
  const jobDevice = jobs.length > 0 ? await deviceOf(jobs.at(-1)!) as Result["device"] | undefined : undefined;
  return {
    ...result,
    options: { ...result.options, device: submitted.device },
    device: jobDevice ?? result.device,
    peakMemoryBytes: Math.max(result.peakMemoryBytes, ...peaks),
    transfers: await addCounts(result.transfers!, jobs),
    jobs,
  };
}

/**
 * Submits many runs, and a step that several share only once, and then waits for all. Returns the error of each run
 * that could not be submitted or has a job that failed. One failure stops no other run.
 */
export async function runAllOnSlurm<Run extends SlurmRun>(
  runs: readonly Run[],
  control: SlurmControl = {},
): Promise<Map<Run, string>> {
  await checkSlurm(control.resources);
  const failures = new Map<Run, string>();
  const jobsByRun = new Map<Run, SubmittedJob[]>();
  const checkedModels = new Set<string>();
  for (const run of runs) {
    try {
      await using submitted = await submit(run, control, checkedModels);
      jobsByRun.set(run, [...submitted.jobs.values()]);
    } catch (error) {
      if (!(error instanceof InputError || error instanceof RunError)) throw error;
      failures.set(run, error.message);
    }
  }
  const outcomes = await waitForRuns([...jobsByRun.values()], control.reporter ?? silent);
  for (const [index, run] of [...jobsByRun.keys()].entries()) {
    if (outcomes[index]) failures.set(run, outcomes[index]);
  }
  return failures;
}

/** Throws an `InputError` if a resource is misspelled or this machine has no Slurm. */
async function checkSlurm(resources: Resources = {}): Promise<void> {
  resourceFlags(resources);
  await requireSlurm();
}

/** A run whose jobs are in the queue, with its store still open. */
interface Submission extends AsyncDisposable {
  readonly prepared: Prepared;
  readonly jobs: Map<Step, SubmittedJob>;
  readonly device: Options["device"];
}

/** Submits one run. `checkedModels` holds the hashes of the models that have passed `checkBeforeWork` already. */
async function submit(
  { target: verb, options: given }: SlurmRun,
  { reporter = silent, force = false, resources: requested = {} }: SlurmControl,
  checkedModels = new Set<string>(),
): Promise<Submission> {
  const resolved = await resolveOptions(given);
  const resources = { ...requested, memory: requested.memory ?? resolved.memory ?? undefined };
  const options = await forJobs({ ...resolved, memory: resolved.memory ?? resources.memory ?? null });
  if (options.device === "cpu" && asksForGpus(resources.gpus)) {
    throw new InputError("--device cpu would leave the GPUs of --gpus idle. Leave one of the two out.");
  }
  checkLogFolder(options.store);
  await checkSlurm(resources);
  const target = verb === "pipeline" ? "eval" : verb;
  const forced = (step: Step): boolean => force && (verb === "pipeline" || step.stage === verb);

  // This fetches the model and the texts, so that no job needs the network. A login node need not have the jobs' GPU.
  await using opened = new AsyncDisposableStack();
  const prepared = opened.use(await prepare({ ...given, memory: options.memory, device: "cpu" }, target, reporter));
  const { run: { modelHash }, store, steps } = prepared;
  const pending = await stepsToRun(store, steps, forced);
  if (pending.length > 0 && !checkedModels.has(modelHash)) {
    await checkBeforeWork(asOnNode(prepared), pending);
    checkedModels.add(modelHash);
  }
  const command = (step: Step): string[] => {
    const order: Order = { options, target, identity: identityOf(step), force: forced(step), gpus: resources.gpus };
    return [Deno.execPath(), ...JOB_PROGRAM, join(ROOT, "tasks", "pipeline", "slurm_job.ts"), JSON.stringify(order)];
  };
  const jobs = pending.length > 0
    ? await submitSteps(store, steps, { flags: resourceFlags(resources), reporter, forced, command })
    : new Map<Step, SubmittedJob>();
  announce([...jobs.values()], reporter);
  const resourcesInUse = opened.move();
  return { prepared, jobs, device: options.device, [Symbol.asyncDispose]: () => resourcesInUse.disposeAsync() };
}

/** The run as a job will see it. The login node's memory says nothing of a job's, so only `--memory` counts. */
function asOnNode(prepared: Prepared): Prepared {
  const { run } = prepared;
  const memory = bytesOf(run.options.memory) ?? Infinity;
  return {
    ...prepared,
    run: { ...run, budget: { ...run.budget, memory }, machine: { ...run.machine, submits: true } },
  };
}

function announce(jobs: readonly SubmittedJob[], reporter: Reporter): void {
  const queued = jobs.filter(({ queued }) => queued).length;
  if (jobs.length > 0) reporter.info(`Slurm jobs: ${jobs.length - queued} submitted, ${queued} in the queue already.`);
}

/**
 * Makes options mean the same on another node and at a later time: they depend on no preset, and paths are absolute.
 * A word that may name a corpus, and the list of tasks, stay as they are, since a job starts in the same folder.
 */
async function forJobs(options: Options): Promise<Options> {
  const absolute = (reference: string): string => (/^\w+$/.test(reference) ? reference : resolve(reference));
  return {
    ...options,
    preset: "paper",
    model: await statOf(options.model) ? resolve(options.model) : options.model,
    calibration: (await splitReferences(options.calibration)).map(absolute).join(","),
    eval: options.eval.map(absolute),
    rotations: options.rotations && resolve(options.rotations),
    store: resolve(options.store),
  };
}
