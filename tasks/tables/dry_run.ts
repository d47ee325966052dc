/** The dry run, which lists what a suite would run and estimates the cost. It does not need the models' weights. */
import { messageOf } from "../../base/errors.ts";
import { mapValues } from "../../base/records.ts";
import { type Reporter, silent } from "../../base/reporter.ts";
import { SELF, splitReferences } from "../../formats/text/references.ts";
import { parseTasks } from "../../formats/zero_shot/sources.ts";
import { describeCheckpoint } from "../../models/checkpoint/checkpoint.ts";
import { openModelFiles } from "../../models/checkpoint/model_files.ts";
import type { Config } from "../../models/config.ts";
import { describeConfig } from "../../models/families/registry.ts";
import type { Openings } from "../../stages/capture/own_text/openings.ts";
import type { Run, Text } from "../../stages/run.ts";
import { identityOf, type Step } from "../../workflow/graph.ts";
import { resourceLimitsOf } from "../../workflow/machine.ts";
import { resolveOptions } from "../options/resolve.ts";
import { commandOf } from "../cli/command_line.ts";
import { fitToModel, recipeOf, type RunWithOptions } from "../options/recipe.ts";
import { sharesOf } from "../pipeline/calibration.ts";
import { estimateOperations, operationsPerSecond } from "../pipeline/duration.ts";
import { estimate } from "../pipeline/estimate.ts";
import { type Plan, planSteps, type Stage } from "../pipeline/plan.ts";
import type { Suite } from "./definitions.ts";
import type { Job } from "./job.ts";
import type { PlannedCell } from "./plan.ts";
import { openSuite, type TablesRequest } from "./tables.ts";

/** The estimated cost of a job, without the work that earlier jobs do. Memory and disk are in bytes. */
export interface JobForecast {
  readonly id: string;
  readonly label: string;
  readonly command: string;
  readonly cached: boolean;
  /** The stages to run, which are neither in the store nor run by an earlier job. */
  readonly stages: readonly string[];
  readonly seconds: number;
  readonly memory: number;
  /** The size of the artifacts that the job adds to the store. */
  readonly stored: number;
  /** The peak disk space, which is `stored` plus the job's temporary files. */
  readonly disk: number;
  /** The reason why the job could not be planned. */
  readonly error?: string;
}

/** The result of `--dry-run`. */
export interface Forecast {
  /** The cells of each table, with the ids of their jobs. Cells that the suite leaves out are not listed. */
  readonly cells: Record<string, { model: string; row: string; column: string; jobs: string[] }[]>;
  readonly jobs: JobForecast[];
  /** The speed that the times assume. */
  readonly operationsPerSecond: number;
  /** The errors of jobs that could not be looked up in the store. Such jobs count as not cached. */
  readonly unchecked: string[];
}

type JobCost = Pick<JobForecast, "stages" | "seconds" | "memory" | "stored" | "disk">;

const NO_COST: JobCost = { stages: [], seconds: 0, memory: 0, stored: 0, disk: 0 };

/** The assumed number of tokens in a text that has not been read. It is about that of WikiText-2's test set. */
const ASSUMED_TEXT_TOKENS = 300_000;
/** The assumed number of tokens in a zero-shot task. It is about the mean of the nine built-in tasks. */
const ASSUMED_TASK_TOKENS = 400_000;

/** Plans every job and estimates its cost. A step that several jobs share is charged to the first of them. */
export async function forecast(request: Omit<TablesRequest, "out">, reporter: Reporter = silent): Promise<Forecast> {
  const opened = await openSuite(request, reporter);
  await using inspector = opened.inspector;
  const { suite, cells, jobs } = opened;
  const speed = operationsPerSecond(resourceLimitsOf(request).threads);
  const chargedSteps = new Set<string>();
  const forecasts: JobForecast[] = [];
  for (const job of jobs) {
    const heading = { id: job.id, label: job.label, command: commandOf(job.target, job.options) };
    try {
      const inspection = await inspector.inspect(job);
      const plan = inspection?.prepared ?? await planFromConfig(job, suite.models[job.model]);
      const missingSteps = plan.steps.filter((step) => !inspection?.standings.get(step)?.artifact);
      // Shards are skipped, because the step that merges them is charged with their work.
      const stepsToRun = missingSteps.filter((step) => !step.shard && !chargedSteps.has(identityOf(step)));
      for (const step of stepsToRun) chargedSteps.add(identityOf(step));
      const cost = stepsToRun.length > 0 ? estimateCost(plan, stepsToRun, speed) : NO_COST;
      forecasts.push({ ...heading, cached: missingSteps.length === 0, ...cost });
    } catch (error) {
      forecasts.push({ ...heading, cached: false, ...NO_COST, error: messageOf(error) });
    }
  }
  return {
    cells: mapValues(cells, describeCells),
    jobs: forecasts,
    operationsPerSecond: speed,
    unchecked: [...new Set(inspector.lookupErrors.values())],
  };
}

/** Lists the cells that have jobs, each with the ids of its jobs. */
function describeCells(cells: readonly PlannedCell[]): Forecast["cells"][string] {
  const cellsWithJobs = cells.filter(({ jobs }) => jobs.size > 0);
  return cellsWithJobs.map((cell) => ({ ...cell, jobs: [...cell.jobs.values()].map(({ id }) => id) }));
}

/** Estimates the cost of some of a plan's steps, on a machine that does `speed` operations per second. */
function estimateCost({ run, scores }: Plan & { run: Run }, steps: readonly Step[], speed: number): JobCost {
  const { recipe } = run;
  const { decoder, dtype } = run.model;
  let operations = 0;
  for (const step of steps) {
    const text = scores.find(({ dense, quantized }) => step === dense || step === quantized)?.text;
    const scoredTokens = text ? text.tokens.shape[0] * recipe.windowLength : ASSUMED_TASK_TOKENS;
    operations += estimateOperations(step.stage, decoder, recipe, scoredTokens);
  }
  const stages = steps.map(({ stage }) => stage as Stage);
  return { stages: [...new Set(stages)], seconds: operations / speed, ...estimate(decoder, dtype, recipe, stages) };
}

/** Plans a job from the model's config alone, with placeholders for the weights and texts. The steps cannot be run. */
async function planFromConfig(job: Job, modelEntry: Suite["models"][string]): Promise<Plan & { run: Run }> {
  const resolved = await resolveOptions(job.options);
  let config = modelEntry.config as Config | undefined;
  if (!config) {
    const files = await openModelFiles(resolved, { reporter: silent });
    config = (await describeCheckpoint(files)).config;
  }
  const { decoder } = describeConfig(config);
  const options = fitToModel(resolved, decoder);
  const { seqLen, samples } = options;
  const dtype = /16/.test(`${config.dtype ?? config.torch_dtype}`) ? "f16" : "f32";
  const model = { decoder, dtype, shapes: new Map() };
  const run = {
    options,
    recipe: recipeOf(options, decoder),
    model,
    modelHash: resolved.model,
  } as unknown as RunWithOptions;
  const placeholderText = (role: string, name: string, windows: number): Text => ({
    name,
    hash: `${role} ${name} ${windows} ${seqLen}`,
    tokens: { data: new Int32Array(), shape: [windows, seqLen] },
    bos: false,
    textSha256: "",
  });
  const evalWindows = resolved.evalWindows ?? Math.ceil(ASSUMED_TEXT_TOKENS / seqLen);
  const references = await splitReferences(resolved.calibration);
  const tasks = resolved.tasks === null ? [] : parseTasks(resolved.tasks);
  const sources = {
    calibration: sharesOf(samples, references.length).map((windows, i) =>
      references[i] === SELF
        ? { windows, openings: { hash: SELF } as Openings }
        : placeholderText("calibration", references[i], windows)
    ),
    evaluation: resolved.eval.map((name) => placeholderText("evaluation", name, evalWindows)),
    tasks: tasks.map(({ name }) => ({ name, items: [], normalized: false, hash: name })),
  };
  return { ...planSteps(run, sources, job.target), run };
}
