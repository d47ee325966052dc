import { sumOf } from "../../base/array.ts";
import { formatBytes, formatSeconds } from "../../base/units.ts";
import type { GptqSummary } from "../../stages/gptq/artifact.ts";
import { precisionOf } from "../options/schema.ts";
import { table } from "../cli/table.ts";
import type { Cost } from "./cost.ts";
import type { Result, TextResult } from "./result.ts";

/** What a KL divergence below each bound is called. */
const LOSSES = [[0.01, "Hardly any"], [0.1, "A small"], [0.3, "A clear"], [Infinity, "A severe"]] as const;

/** A run's result for people to read. */
export function summarize(result: Result): string {
  const { options, device, perplexity, cost, stages, peakMemoryBytes } = result;
  const texts = Object.entries(perplexity);
  const method = [
    `rotation ${options.rotation}`,
    ...(stages.some(({ name }) => name === "gptq") ? [`weights ${options.weights}`] : []),
  ];
  const title = `${options.model} at ${precisionOf(options)}, ${method.join(", ")}, on ${device}`;
  const cached = stages.filter(({ cached }) => cached).map(({ name }) => name);
  const figures = texts.length === 0
    ? table([
      ["stage", "", "time", "size"],
      ...stages.map((
        { name, cached, seconds, bytes },
      ) => [name, cached ? "cached" : "ran", formatSeconds(seconds), formatBytes(bytes)]),
    ], 2)
    : table([
      ["perplexity", "dense", "quantized", "KL", "top-1", "windows"],
      ...texts.map(([name, { dense, quantized, kl, top1, windows, windowLength }]) => [
        name,
        dense.toFixed(2),
        quantized.toFixed(2),
        kl.toFixed(3),
        `${(100 * top1).toFixed(1)}%`,
        `${windows} × ${windowLength}`,
      ]),
    ]);
  return [
    `${title}\n${figures}`,
    taskTable(result),
    [
      texts.length > 0 && describeLoss(...texts.reduce((worst, text) => text[1].kl > worst[1].kl ? text : worst)),
      cost && describeCost(cost),
      ...cost?.unfolded ?? [],
      cost?.unmeasured,
      describeExperts(result),
      `Peak memory: ${formatBytes(peakMemoryBytes)}.` +
      (texts.length > 0 && cached.length > 0 ? ` From the store: ${cached.join(", ")}.` : ""),
      texts.length === 0 && `Result: ${stages.at(-1)!.path}`,
    ].filter(Boolean).join("\n"),
  ].filter(Boolean).join("\n\n");
}

function describeLoss(name: string, { dense, quantized, kl, top1 }: TextResult): string {
  const [, loss] = LOSSES.find(([bound]) => !(kl >= bound))!;
  const percent = (share: number): string => `${(100 * share).toFixed(share < 0.1 ? 1 : 0)}%`;
  const change = `${percent(Math.abs(quantized / dense - 1))} ${quantized < dense ? "better" : "worse"}`;
  return `${loss} loss: on ${name}, perplexity is ${change}, and ${percent(1 - top1)} of the likeliest tokens change.`;
}

function taskTable({ tasks, taskMean }: Result): string | undefined {
  const percent = (share: number, error?: number): string =>
    `${(100 * share).toFixed(1)}${error === undefined ? "" : ` ± ${(100 * error).toFixed(1)}`}`;
  const rows = Object.entries(tasks).flatMap(([name, { dense, quantized, items }]) =>
    (["acc", "acc_norm"] as const).filter((metric) => metric in dense).map((metric) => [
      name,
      metric,
      ...[dense, quantized].map((score) => percent(score[metric]!, score[`${metric}_stderr`])),
      `${items}`,
    ])
  );
  return taskMean &&
    table([["task", "%", "dense", "quantized", "items"], ...rows, [
      "mean",
      "",
      percent(taskMean.dense),
      percent(taskMean.quantized),
      "",
    ]], 2);
}

function describeExperts({ stages }: Result): string | false {
  const { noise = [] } = stages.find(({ name }) => name === "gptq")?.summary as Partial<GptqSummary> ?? {};
  const [count, shrunk] = (["count", "shrunk"] as const).map((key) =>
    sumOf(noise, ({ experts }) => experts?.[key] ?? 0)
  );
  return count > 0 &&
    `${shrunk} of ${count} experts got too few tokens, and had their Hessians shrunk toward that of all tokens.`;
}

function describeCost({ bitsPerWeight, transforms, extraMultiplications }: Cost): string {
  const added = Object.keys(transforms).length === 0
    ? "Nothing is added at inference."
    : `Transforms at inference add ${(100 * extraMultiplications).toFixed(1)}% to the multiplications.`;
  return `${bitsPerWeight.toFixed(2)} bits per weight. ${added}`;
}
