import { sumOf } from "../../base/array.ts";
import { formatBytes, formatSeconds } from "../../base/units.ts";
import type { BlockNoise } from "../../models/noise.ts";
import type { GptqSummary } from "../../stages/gptq/artifact.ts";
import { table } from "../cli/table.ts";
import type { Cost } from "./cost.ts";
import type { Result } from "./result.ts";

/** A run's result for people to read. */
export function summarize(result: Result): string {
  const { options, device, perplexity, cost, stages, peakMemoryBytes } = result;
  const texts = Object.entries(perplexity);
  const method = [
    `rotation ${options.rotation}`,
    ...(stages.some(({ name }) => name === "gptq") ? [`weights ${options.weights}`] : []),
  ];
  return [
    `${options.model} at ${options.bits.toUpperCase()}, ${method.join(", ")}, on ${device}`,
    table([
      ["stage", "", "time", "size"],
      ...stages.map((
        { name, cached, seconds, bytes },
      ) => [name, cached ? "cached" : "ran", formatSeconds(seconds), formatBytes(bytes)]),
    ], 2),
    texts.length > 0 && noiseTable(texts[0][1].noise),
    texts.length > 0 && table([
      ["perplexity", "dense", "quantized", "KL", "top-1", "windows"],
      ...texts.map(([name, { dense, quantized, kl, top1, windows, windowLength }]) => [
        name,
        dense.toFixed(2),
        quantized.toFixed(2),
        kl.toFixed(3),
        `${(100 * top1).toFixed(1)}%`,
        `${windows} × ${windowLength}`,
      ]),
    ]),
    taskTable(result),
    [
      cost && describeCost(cost),
      ...cost?.unfolded ?? [],
      describeExperts(result),
      `Peak memory: ${formatBytes(peakMemoryBytes)}.`,
      texts.length === 0 && `Result: ${stages.at(-1)!.path}`,
    ].filter(Boolean).join("\n"),
  ].filter(Boolean).join("\n\n");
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
  const places = Object.keys(transforms);
  const added = places.length === 0
    ? "Nothing is added at inference."
    : `Transforms at inference (${places.join(", ")}) add ${
      (100 * extraMultiplications).toFixed(1)
    }% to the multiplications.`;
  return `${bitsPerWeight.toFixed(2)} bits per weight. ${added}`;
}

/** Each site's mean over the blocks that have it, and the block where it is worst. */
function noiseTable(blocks: readonly BlockNoise[]): string | false {
  const rows = (["weights", "activations", "kv"] as const).flatMap((kind) => {
    const measured = blocks.flatMap((block, layer) =>
      Object.entries(block[kind]).flatMap(([site, ratio]) => (ratio === undefined ? [] : [{ site, ratio, layer }]))
    );
    return [...Map.groupBy(measured, ({ site }) => site)].map(([site, found]) => {
      const mean = found.reduce((sum, { ratio }) => sum + ratio, 0) / found.length;
      const worst = found.reduce((least, each) => (each.ratio < least.ratio ? each : least));
      return [`${kind} ${site}`, mean.toFixed(1), worst.ratio.toFixed(1), `${worst.layer}`];
    });
  });
  return rows.length > 0 && table([["signal to noise, dB", "mean", "worst", "in block"], ...rows]);
}
