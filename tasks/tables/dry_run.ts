/** The dry run, which lists what a suite would run and estimates the cost. It does not need the models' weights. */
import { sumOf } from "../../base/array.ts";
import { messageOf } from "../../base/errors.ts";
import { mapValues } from "../../base/records.ts";
import { type Reporter, silent } from "../../base/reporter.ts";
import { openDevice } from "../../kernels/device.ts";
import { describeCheckpoint } from "../../models/checkpoint/checkpoint.ts";
import { openModelFiles } from "../../models/checkpoint/model_files.ts";
import type { Config } from "../../models/config.ts";
import { identityOf, type Step } from "../../workflow/graph.ts";
import { resourceLimitsOf } from "../../workflow/machine.ts";
import { resolveOptions } from "../options/resolve.ts";
import { commandOf } from "../cli/command_line.ts";
import { type ConfigPlan, planFromConfig } from "../pipeline/config_plan.ts";
import { secondsOfStep } from "../pipeline/duration.ts";
import { estimate } from "../pipeline/estimate.ts";
import type { Stage } from "../pipeline/plan.ts";
import { measureRates, type Rates } from "../pipeline/rates.ts";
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
  /** The speed of this CPU's f32 matrix products, as measured for the times. */
  readonly operationsPerSecond: number;
  /** The errors of jobs that could not be looked up in the store. Such jobs count as not cached. */
  readonly unchecked: string[];
}

type JobCost = Pick<JobForecast, "stages" | "seconds" | "memory" | "stored" | "disk">;

const NO_COST: JobCost = { stages: [], seconds: 0, memory: 0, stored: 0, disk: 0 };

/** Plans every job and estimates its cost. A step that several jobs share is charged to the first of them. */
export async function forecast(request: Omit<TablesRequest, "out">, reporter: Reporter = silent): Promise<Forecast> {
  const opened = await openSuite(request, reporter);
  await using inspector = opened.inspector;
  const { suite, cells, jobs } = opened;
  const rates = await measureCpu(request);
  const chargedSteps = new Set<string>();
  const forecasts: JobForecast[] = [];
  for (const job of jobs) {
    const heading = { id: job.id, label: job.label, command: commandOf(job.target, job.options) };
    try {
      const inspection = await inspector.inspect(job);
      const plan = inspection?.prepared ?? await planWithoutWeights(job, suite.models[job.model]);
      const missingSteps = plan.steps.filter((step) => !inspection?.standings.get(step)?.artifact);
      // Shards are skipped, because the step that merges them is charged with their work.
      const stepsToRun = missingSteps.filter((step) => !step.shard && !chargedSteps.has(identityOf(step)));
      for (const step of stepsToRun) chargedSteps.add(identityOf(step));
      const cost = stepsToRun.length > 0 ? estimateCost(plan, stepsToRun, rates) : NO_COST;
      forecasts.push({ ...heading, cached: missingSteps.length === 0, ...cost });
    } catch (error) {
      forecasts.push({ ...heading, cached: false, ...NO_COST, error: messageOf(error) });
    }
  }
  return {
    cells: mapValues(cells, describeCells),
    jobs: forecasts,
    operationsPerSecond: Math.round(rates.f32 / 1e9) * 1e9,
    unchecked: [...new Set(inspector.lookupErrors.values())],
  };
}

/** Lists the cells that have jobs, each with the ids of its jobs. */
function describeCells(cells: readonly PlannedCell[]): Forecast["cells"][string] {
  const cellsWithJobs = cells.filter(({ jobs }) => jobs.size > 0);
  return cellsWithJobs.map((cell) => ({ ...cell, jobs: [...cell.jobs.values()].map(({ id }) => id) }));
}

/** Estimates the cost of some of a plan's steps on a CPU with these `rates`. */
function estimateCost(plan: ConfigPlan, steps: readonly Step[], rates: Rates): JobCost {
  const { recipe, model: { decoder, dtype } } = plan.run;
  const stages = steps.map(({ stage }) => stage as Stage);
  const seconds = sumOf(steps, (step) => secondsOfStep(plan, step, rates));
  return { stages: [...new Set(stages)], seconds, ...estimate(decoder, dtype, recipe, stages) };
}

/** Plans a job from the config in its suite or, if that has none, from the model's own. */
async function planWithoutWeights(job: Job, modelEntry: Suite["models"][string]): Promise<ConfigPlan> {
  const options = await resolveOptions(job.options);
  const config = modelEntry.config as Config | undefined ??
    (await describeCheckpoint(await openModelFiles(options, { reporter: silent }))).config;
  return await planFromConfig(options, config, job.target);
}

/** Times the CPU with the threads and the memory that the request allows. */
async function measureCpu(request: Omit<TablesRequest, "out">): Promise<Rates> {
  await using device = await openDevice("cpu", resourceLimitsOf(request));
  return await measureRates(device.backend);
}
