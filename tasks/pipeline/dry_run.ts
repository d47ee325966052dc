/** `--dry-run`, which estimates what a run would take from its model's config and tokenizer. */
import { sumOf } from "../../base/array.ts";
import { type Reporter, silent } from "../../base/reporter.ts";
import { formatBytes, formatFileSize, formatSeconds } from "../../base/units.ts";
import { loadTokenizer } from "../../formats/tokenizer.ts";
import { openDevice } from "../../kernels/device.ts";
import { bitsPerWeightOf } from "../../models/bits_per_weight.ts";
import { describeCheckpoint } from "../../models/checkpoint/checkpoint.ts";
import { type ModelFiles, openModelFiles } from "../../models/checkpoint/model_files.ts";
import type { Decoder } from "../../models/decoder.ts";
import { identityOf } from "../../workflow/graph.ts";
import { resourceLimitsOf } from "../../workflow/machine.ts";
import { table } from "../cli/table.ts";
import { resolveOptions } from "../options/resolve.ts";
import { DEFAULT_TEXT } from "../options/recipe.ts";
import { type Options, precisionOf, type RunOptions } from "../options/schema.ts";
import { ASSUMED_TEXT_TOKENS, type ConfigPlan, planFromConfig } from "./config_plan.ts";
import { expectedSteps } from "./duration.ts";
import { estimate } from "./estimate.ts";
import { tokenizerBytesOf } from "./file_size.ts";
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
  /** The bits of those files, divided by the number of the original's weights. It is absent if they hold no weights. */
  readonly bitsPerWeight?: number;
  /** The stages that would run, in order. */
  readonly stages: readonly { readonly name: Stage; readonly seconds: number }[];
}

/** A run's estimate, with what it was made from. */
export interface PlannedEstimate {
  readonly estimate: RunEstimate;
  readonly plan: ConfigPlan;
  readonly rates: Rates;
  /** The part of the disk that stays in the store. */
  readonly storedBytes: number;
}

/**
 * Estimates the time, memory and disk that `runPipeline` would take, and the size of its model. It reads only the
 * model's config and tokenizer, times a few kernels, and writes nothing.
 */
export async function estimateRun(
  options: Partial<Options> = {},
  { reporter = silent }: { readonly reporter?: Reporter } = {},
): Promise<RunEstimate> {
  return (await planAndEstimate(options, reporter)).estimate;
}

/**
 * Does the work of `estimateRun`, for a caller that has more to add. It leaves out the steps whose results the
 * `earlier` runs would have left in the store.
 */
export async function planAndEstimate(
  given: Partial<Options>,
  reporter: Reporter,
  earlier: readonly PlannedEstimate[] = [],
): Promise<PlannedEstimate> {
  const resolved = await resolveOptions(given);
  const files = await openModelFiles(resolved, { reporter });
  const described = await describeCheckpoint(files, reporter);
  const tokenizerBytes = earlier.at(0)?.plan.tokenizerBytes ?? await measureTokenizer(files, described.decoder);
  const plan = await planFromConfig(resolved, described.config, "eval", tokenizerBytes);
  const { options, recipe, model: { decoder, dtype } } = plan.run;

  const limits = resourceLimitsOf(options);
  await using device = await openDevice(options.device, limits);
  const { backend, processor } = device;
  const rates = earlier.at(0)?.rates ?? await measureRates(backend);
  const budget = budgetOn(limits, processor, { ...plan.run, backend });
  const run = { ...plan.run, backend, budget };
  const done = new Set(earlier.flatMap(({ plan }) => plan.steps.map(identityOf)));
  const steps = plan.steps.filter((step) => !done.has(identityOf(step)));
  const stepsByStage = Map.groupBy(expectedSteps({ ...plan, run }, steps, rates), ({ stage }) => stage as Stage);
  const stages = [...stepsByStage].map(([name, steps]) => ({ name, seconds: sumOf(steps, ({ seconds }) => seconds) }));
  const outputBytes = quantizedModelBytes(plan);
  const { memory, disk, stored } = estimate(decoder, dtype, recipe, [...stepsByStage.keys()], run);
  return {
    plan,
    rates,
    storedBytes: Math.round(stored),
    estimate: {
      options,
      device: backend.name,
      seconds: sumOf(stages, ({ seconds }) => seconds),
      memoryBytes: Math.round(memory),
      diskBytes: Math.round(disk),
      outputBytes,
      bitsPerWeight: bitsPerWeightOf(plan.run.model, outputBytes),
      stages,
    },
  };
}

/** Gives what the tokenizer takes of a GGUF file. An estimate can do without one, so a folder may have none. */
async function measureTokenizer(files: ModelFiles, decoder: Decoder): Promise<number | undefined> {
  if (!await files.exists("tokenizer.json")) return undefined;
  return await tokenizerBytesOf(await loadTokenizer(files), decoder);
}

/** An estimate for people to read. If it adds up several `runs`, each of them gets a line for its output. */
export function showEstimate(estimate: RunEstimate, runs: readonly RunEstimate[] = [estimate]): string {
  const { options, device, seconds, memoryBytes, diskBytes, outputBytes, stages } = estimate;
  const effort = options.effort ? `, effort ${options.effort}` : "";
  const stageTimes = stages.filter((stage) => stage.seconds > 0).map((stage) =>
    `${stage.name} ${formatSeconds(stage.seconds)}`
  );
  const precisions = runs.map((run) => precisionOf(run.options));
  const bitsOf = ({ bitsPerWeight }: RunEstimate): string =>
    bitsPerWeight === undefined ? "" : `(${bitsPerWeight.toFixed(2)} bits per weight)`;
  const outputRows = runs.length === 1 ? [["Output", formatFileSize(outputBytes), bitsOf(estimate)]] : [
    ["Output", formatFileSize(outputBytes), ""],
    ...runs.map((run, i) => [`  ${precisions[i]}`, formatFileSize(run.outputBytes), bitsOf(run)]),
  ];
  const lines = [
    `${options.model} at ${precisions.join(", ")}${effort}, on ${device}, would take about:`,
    table([
      ["Time", formatSeconds(seconds), `(${stageTimes.join(", ")})`],
      ["Memory", formatBytes(memoryBytes), ""],
      ["Disk", formatBytes(diskBytes), ""],
      ...outputRows,
    ], 3),
    "",
    "This is an estimate from the model's config, for an empty store and without the model's download.",
  ];
  if (options.evalWindows === null && options.eval.some((text) => text !== DEFAULT_TEXT.name)) {
    lines.push(`It assumes ${ASSUMED_TEXT_TOKENS} tokens in each text of --eval. --eval-windows sets their number.`);
  }
  return lines.join("\n");
}
