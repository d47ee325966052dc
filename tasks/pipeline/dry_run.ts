/** `--dry-run`, which estimates what a run would take from its model's config alone. */
import { sumOf } from "../../base/array.ts";
import { type Reporter, silent } from "../../base/reporter.ts";
import { formatBytes, formatSeconds } from "../../base/units.ts";
import { openDevice } from "../../kernels/device.ts";
import { describeCheckpoint } from "../../models/checkpoint/checkpoint.ts";
import { openModelFiles } from "../../models/checkpoint/model_files.ts";
import { resourceLimitsOf } from "../../workflow/machine.ts";
import { table } from "../cli/table.ts";
import { resolveOptions } from "../options/resolve.ts";
import { DEFAULT_TEXT } from "../options/recipe.ts";
import { type Options, precisionOf, type RunOptions } from "../options/schema.ts";
import { ASSUMED_TEXT_TOKENS, type ConfigPlan, planFromConfig } from "./config_plan.ts";
import { expectedSteps } from "./duration.ts";
import { estimate } from "./estimate.ts";
import { budgetOn } from "./budget.ts";
import { quantizedModelBytes } from "./model_size.ts";
import type { Stage } from "./plan.ts";
import { measureRates, type Rates } from "./rates.ts";

/** What a run would take if its store were empty. `--dry-run --json` prints exactly this. */
export interface RunEstimate {
  readonly options: RunOptions;
  readonly device: "cpu" | "webgpu";
  /** The time of the whole run on this machine, without any download. */
  readonly seconds: number;
  /** The peak of the host's memory. */
  readonly memoryBytes: number;
  /** The peak on disk: the store, its temporary files and any export. It leaves out the original model. */
  readonly diskBytes: number;
  /** The size of the files that hold the quantized model. */
  readonly outputBytes: number;
  /** The stages that would run, in order. */
  readonly stages: readonly { readonly name: Stage; readonly seconds: number }[];
}

/** A run's estimate, with what it was made from. */
export interface PlannedEstimate {
  readonly estimate: RunEstimate;
  readonly plan: ConfigPlan;
  readonly rates: Rates;
}

/**
 * Estimates the time, memory and disk that `runPipeline` would take, and the size of its model. It reads only the
 * model's config, times a few kernels, and writes nothing.
 */
export async function estimateRun(
  options: Partial<Options> = {},
  { reporter = silent }: { readonly reporter?: Reporter } = {},
): Promise<RunEstimate> {
  return (await planAndEstimate(options, reporter)).estimate;
}

/** Does the work of `estimateRun`, for a caller that has more to add. */
export async function planAndEstimate(given: Partial<Options>, reporter: Reporter): Promise<PlannedEstimate> {
  const resolved = await resolveOptions(given);
  const { config } = await describeCheckpoint(await openModelFiles(resolved, { reporter }), reporter);
  const plan = await planFromConfig(resolved, config, "eval");
  const { options, recipe, model: { decoder, dtype } } = plan.run;

  const limits = resourceLimitsOf(options);
  await using device = await openDevice(options.device, limits);
  const { backend, processor } = device;
  const rates = await measureRates(backend);
  const budget = budgetOn(limits, processor, { ...plan.run, backend });
  const run = { ...plan.run, backend, budget };
  const stepsByStage = Map.groupBy(expectedSteps({ ...plan, run }, plan.steps, rates), ({ stage }) => stage as Stage);
  const stages = [...stepsByStage].map(([name, steps]) => ({ name, seconds: sumOf(steps, ({ seconds }) => seconds) }));
  const { memory, disk } = estimate(decoder, dtype, recipe, [...stepsByStage.keys()], run);
  return {
    plan,
    rates,
    estimate: {
      options,
      device: backend.name,
      seconds: sumOf(stages, ({ seconds }) => seconds),
      memoryBytes: Math.round(memory),
      diskBytes: Math.round(disk),
      outputBytes: quantizedModelBytes(plan),
      stages,
    },
  };
}

/** An estimate for people to read. */
export function showEstimate(estimate: RunEstimate): string {
  const { options, device, seconds, memoryBytes, diskBytes, outputBytes, stages } = estimate;
  const effort = options.effort ? `, effort ${options.effort}` : "";
  const stageTimes = stages.filter((stage) => stage.seconds > 0).map((stage) =>
    `${stage.name} ${formatSeconds(stage.seconds)}`
  );
  const lines = [
    `${options.model} at ${precisionOf(options)}${effort}, on ${device}, would take about:`,
    table([
      ["Time", formatSeconds(seconds), `(${stageTimes.join(", ")})`],
      ["Memory", formatBytes(memoryBytes), ""],
      ["Disk", formatBytes(diskBytes), ""],
      ["Output", formatBytes(outputBytes), ""],
    ], 3),
    "",
    "This is an estimate from the model's config, for an empty store and without the model's download.",
  ];
  if (options.evalWindows === null && options.eval.some((text) => text !== DEFAULT_TEXT.name)) {
    lines.push(`It assumes ${ASSUMED_TEXT_TOKENS} tokens in each text of --eval. --eval-windows sets their number.`);
  }
  return lines.join("\n");
}
