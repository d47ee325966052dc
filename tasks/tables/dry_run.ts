/** What a suite would run and what that would take, found without a model's weights. */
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
import { allowanceOf } from "../../workflow/machine.ts";
import { resolveOptions } from "../options/resolve.ts";
import { commandOf } from "../cli/command_line.ts";
import { fitToModel, recipeOf, type RunWithOptions } from "../options/recipe.ts";
import { sharesOf } from "../pipeline/calibration.ts";
import { estimateOperations, operationsPerSecond } from "../pipeline/duration.ts";
import { estimate } from "../pipeline/estimate.ts";
import { type Plan, planSteps, type Stage } from "../pipeline/plan.ts";
import type { Suite } from "./definitions.ts";
import type { Job } from "./job.ts";
import { openSuite, type TablesRequest } from "./tables.ts";

/** What a job adds to those before it. Memory and disk are in bytes. */
export interface JobForecast {
  readonly id: string;
  readonly label: string;
  readonly command: string;
  readonly cached: boolean;
  /** The stages that neither the store nor an earlier job has. */
  readonly stages: readonly string[];
  readonly seconds: number;
  readonly memory: number;
  readonly stored: number;
  /** That, and what is on disk only while it runs. */
  readonly disk: number;
  /** Why it could not be planned. */
  readonly error?: string;
}

/** The result of `--dry-run`. */
export interface Forecast {
  /** By table: its cells, without those that the suite leaves out, and the ids of their jobs. */
  readonly cells: Record<string, { model: string; row: string; column: string; jobs: string[] }[]>;
  readonly jobs: JobForecast[];
  /** The speed that the times assume. */
  readonly operationsPerSecond: number;
  /** Why some jobs could not be looked up in the store, and count as not cached. */
  readonly unchecked: string[];
}

/** Stand-ins for sizes that only the data would tell: WikiText-2's test set, and the mean of the nine tasks. */
const [TEXT_TOKENS, TASK_TOKENS] = [300_000, 400_000];

/** Plans every job, and counts each stage that several share once. */
export async function forecast(request: Omit<TablesRequest, "out">, reporter: Reporter = silent): Promise<Forecast> {
  const { suite, cells, jobs, ...opened } = await openSuite(request, reporter);
  await using inspector = opened.inspector;
  const speed = operationsPerSecond(allowanceOf(request).threads);
  const planned = new Set<string>();
  const forecasts = await Array.fromAsync(jobs, async (job): Promise<JobForecast> => {
    const known = { id: job.id, label: job.label, command: commandOf(job.target, job.options) };
    const nothing = { stages: [], seconds: 0, memory: 0, stored: 0, disk: 0 };
    try {
      const found = await inspector.inspect(job);
      const plan = found?.prepared ?? await sketch(job, suite.models[job.model]);
      const lacking = plan.steps.filter((step) => !found?.standings.get(step)?.artifact);
      // The step that merges shards is charged with their work.
      const due = lacking.filter((step) => !step.shard && !planned.has(identityOf(step)));
      due.forEach((step) => planned.add(identityOf(step)));
      return { ...known, cached: lacking.length === 0, ...(due.length > 0 ? costOf(plan, due, speed) : nothing) };
    } catch (error) {
      return { ...known, cached: false, ...nothing, error: messageOf(error) };
    }
  });
  return {
    cells: mapValues(cells, (table) =>
      table.filter(({ jobs }) => jobs.size > 0)
        .map((cell) => ({ ...cell, jobs: [...cell.jobs.values()].map(({ id }) => id) }))),
    jobs: forecasts,
    operationsPerSecond: speed,
    unchecked: [...new Set(inspector.obstacles.values())],
  };
}

function costOf(
  { run: { model: { decoder, dtype }, recipe }, scores }: Plan & { run: Run },
  due: readonly Step[],
  speed: number,
): Pick<JobForecast, "stages" | "seconds" | "memory" | "stored" | "disk"> {
  const costs = due.map((step) => {
    const text = scores.find(({ dense, quantized }) => step === dense || step === quantized)?.text;
    return estimateOperations(
      step.stage,
      decoder,
      recipe,
      text ? text.tokens.shape[0] * recipe.windowLength : TASK_TOKENS,
    );
  });
  const stages = due.map(({ stage }) => stage as Stage);
  const seconds = costs.reduce((sum, cost) => sum + cost) / speed;
  return { stages: [...new Set(stages)], seconds, ...estimate(decoder, dtype, recipe, stages) };
}

/** The job's steps for a model that is known by its config alone. They can be counted, but not run. */
async function sketch({ options: given, target }: Job, entry: Suite["models"][string]): Promise<Plan & { run: Run }> {
  const resolved = await resolveOptions(given);
  const config = entry.config as Config | undefined ??
    (await describeCheckpoint(await openModelFiles(resolved, { reporter: silent }))).config;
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
  const text = (role: string, name: string, windows: number): Text => ({
    name,
    hash: `${role} ${name} ${windows} ${seqLen}`,
    tokens: { data: new Int32Array(), shape: [windows, seqLen] },
    bos: false,
    textSha256: "",
  });
  const windows = resolved.evalWindows ?? Math.ceil(TEXT_TOKENS / seqLen);
  const references = await splitReferences(resolved.calibration);
  const sources = {
    calibration: sharesOf(samples, references.length).map((windows, i) =>
      references[i] === SELF
        ? { windows, openings: { hash: SELF } as Openings }
        : text("calibration", references[i], windows)
    ),
    evaluation: resolved.eval.map((name) => text("evaluation", name, windows)),
    tasks: (resolved.tasks === null ? [] : parseTasks(resolved.tasks))
      .map(({ name }) => ({ name, items: [], normalized: false, hash: name })),
  };
  return { ...planSteps(run, sources, target), run };
}
