/** Formats a run's result for the terminal. */
import { sumOf } from "../../base/array.ts";
import { formatBytes, formatSeconds } from "../../base/units.ts";
import { describeSourceQuantization } from "../../models/checkpoint/quantized/decode.ts";
import type { GptqSummary } from "../../stages/gptq/artifact.ts";
import { precisionOf } from "../options/schema.ts";
import { table } from "../cli/table.ts";
import { type Cost, describeBits } from "./cost.ts";
import type { Result } from "./result.ts";

/** What a loss is called, by its KL divergence. */
const LOSS_LABELS = [
  { klBelow: 0.01, label: "Hardly any" },
  { klBelow: 0.1, label: "A small" },
  { klBelow: 0.3, label: "A clear" },
];
const WORST_LOSS_LABEL = "A severe";

/** A run's result for people to read: its scores or, if it stopped before eval, its stages. */
export function summarize(result: Result): string {
  const isScored = Object.keys(result.perplexity).length > 0;
  const paragraphs = [
    `${titleOf(result)}\n${isScored ? perplexityTable(result) : stageTable(result)}`,
    taskTable(result),
    remarksOn(result, isScored).join("\n"),
  ];
  return paragraphs.filter((paragraph) => paragraph !== undefined).join("\n\n");
}

function titleOf({ options, device, stages }: Result): string {
  const rounding = stages.some(({ name }) => name === "gptq") ? `, weights ${options.weights}` : "";
  return `${options.model} at ${precisionOf(options)}, rotation ${options.rotation}${rounding}, on ${device}`;
}

function stageTable({ stages }: Result): string {
  const rows = stages.map((stage) => [
    stage.name,
    stage.cached ? "cached" : "ran",
    formatSeconds(stage.seconds),
    formatBytes(stage.bytes),
  ]);
  return table([["stage", "", "time", "size"], ...rows], 2);
}

function perplexityTable({ perplexity }: Result): string {
  const rows = Object.entries(perplexity).map(([name, score]) => [
    name,
    score.dense.toFixed(2),
    score.quantized.toFixed(2),
    score.kl.toFixed(3),
    `${(100 * score.top1).toFixed(1)}%`,
    `${score.windows} × ${score.windowLength}`,
  ]);
  return table([["perplexity", "dense", "quantized", "KL", "top-1", "windows"], ...rows]);
}

function taskTable({ tasks, taskMean }: Result): string | undefined {
  if (!taskMean) return undefined;
  const percent = (share: number, error?: number): string =>
    (100 * share).toFixed(1) + (error === undefined ? "" : ` ± ${(100 * error).toFixed(1)}`);
  const rows = [["task", "%", "dense", "quantized", "items"]];
  for (const [name, { dense, quantized, items }] of Object.entries(tasks)) {
    for (const metric of ["acc", "acc_norm"] as const) {
      if (!(metric in dense)) continue;
      const accuracies = [dense, quantized].map((score) => percent(score[metric]!, score[`${metric}_stderr`]));
      rows.push([name, metric, ...accuracies, `${items}`]);
    }
  }
  rows.push(["mean", "", percent(taskMean.dense), percent(taskMean.quantized), ""]);
  return table(rows, 2);
}

/** The lines below the tables. */
function remarksOn(result: Result, isScored: boolean): string[] {
  const { cost, stages } = result;
  const lines: string[] = [];
  if (isScored) lines.push(describeWorstLoss(result), ...remarksOnSource(result));
  if (cost) lines.push(describeCost(cost), ...cost.unfolded ?? []);
  if (cost?.unmeasured) lines.push(cost.unmeasured);
  const experts = describeExperts(result);
  if (experts) lines.push(experts);
  const cachedStages = stages.filter(({ cached }) => cached).map(({ name }) => name);
  const fromStore = isScored && cachedStages.length > 0 ? ` From the store: ${cachedStages.join(", ")}.` : "";
  lines.push(`Peak memory: ${formatBytes(result.peakMemoryBytes)}.${fromStore}`);
  if (!isScored) lines.push(`Result: ${stages.at(-1)!.path}`);
  return lines;
}

/** Has a line if the source was itself quantized. */
export function remarksOnSource({ sourceQuantization }: Result): string[] {
  if (!sourceQuantization) return [];
  const weights = describeSourceQuantization(sourceQuantization);
  return [`"Dense" is itself quantized: the losses are measured from the checkpoint's ${weights} weights.`];
}

/** A verdict on the text with the largest KL divergence. It goes by that divergence alone, and so quotes it first. */
function describeWorstLoss({ perplexity }: Result): string {
  const [name, score] = Object.entries(perplexity).reduce((worst, text) => text[1].kl > worst[1].kl ? text : worst);
  const { dense, quantized, kl, top1 } = score;
  const label = LOSS_LABELS.find(({ klBelow }) => kl < klBelow)?.label ?? WORST_LOSS_LABEL;
  const percent = (share: number): string => `${(100 * share).toFixed(share < 0.1 ? 1 : 0)}%`;
  const change = `${percent(Math.abs(quantized / dense - 1))} ${quantized < dense ? "better" : "worse"}`;
  const divergence = kl >= 0.001 ? kl.toFixed(3) : kl.toPrecision(1);
  const changedTokens = `${percent(1 - top1)} of top tokens change`;
  return `${label} loss: on ${name}, KL is ${divergence}, perplexity is ${change}, and ${changedTokens}.`;
}

function describeExperts({ stages }: Result): string | undefined {
  const summary = stages.find(({ name }) => name === "gptq")?.summary as Partial<GptqSummary> | undefined;
  const blocks = summary?.noise ?? [];
  const count = sumOf(blocks, ({ experts }) => experts?.count ?? 0);
  const shrunk = sumOf(blocks, ({ experts }) => experts?.shrunk ?? 0);
  if (count === 0) return undefined;
  return `${shrunk} of ${count} experts got too few tokens, and had their Hessians shrunk toward that of all tokens.`;
}

function describeCost(cost: Cost): string {
  const { transforms, extraMultiplications } = cost;
  const added = Object.keys(transforms).length === 0
    ? "Nothing is added at inference."
    : `Online transforms add ${(100 * extraMultiplications).toFixed(1)}% more multiplications.`;
  return `${describeBits(cost)}. ${added}`;
}
