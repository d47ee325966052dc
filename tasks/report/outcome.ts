/** The sections of the report on a run's scores, its quantization error and its cost. */
import { formatBytes, formatSeconds } from "../../base/units.ts";
import type { Panel } from "../../formats/svg.ts";
import type { Step } from "../../workflow/graph.ts";
import { describeBits } from "../pipeline/cost.ts";
import type { Result } from "../pipeline/result.ts";
import type { FinishedRun } from "./finished_run.ts";
import { chart, type Content, html, noData, paragraph, table } from "./html.ts";

const percent = (share: number): string => `${(100 * share).toFixed(1)}%`;

/** Shows the perplexities and accuracies of the quantized model beside those of the dense model. */
export function scoresSection({ result }: FinishedRun): Content {
  return [perplexityTable(result), accuracyTable(result), inferenceCost(result)];
}

function perplexityTable({ perplexity }: Result): Content {
  const rows = Object.entries(perplexity).map(([name, score]) => [
    name,
    score.dense.toFixed(2),
    score.quantized.toFixed(2),
    score.kl.toFixed(3),
    percent(score.top1),
    `${score.windows} × ${score.windowLength}`,
  ]);
  return table(["Perplexity", "Dense", "Quantized", "KL divergence", "Top-1 agreement", "Windows"], rows);
}

function accuracyTable({ tasks, taskMean }: Result): Content {
  if (!taskMean) return undefined;
  const rows = Object.entries(tasks).map(([name, { dense, quantized, items }]) => {
    const metric = dense.acc_norm === undefined ? "acc" : "acc_norm";
    return [`${name} (${metric})`, percent(dense[metric]!), percent(quantized[metric]!), items];
  });
  rows.push(["Mean", percent(taskMean.dense), percent(taskMean.quantized), ""]);
  return table(["Zero-shot task", "Dense", "Quantized", "Items"], rows);
}

function inferenceCost({ cost }: Result): Content {
  if (!cost) return undefined;
  return paragraph(
    `The model has ${describeBits(cost)}. `,
    `Online transforms add ${percent(cost.extraMultiplications)} to a block's multiplications.`,
  );
}

/** Draws a heat map of the signal-to-noise ratio of every quantizer in every block, on the first scored text. */
export async function errorSection({ result }: FinishedRun): Promise<Content> {
  const [textName] = Object.keys(result.perplexity);
  const { noise } = result.perplexity[textName];
  const values = (["weights", "activations", "kv"] as const).flatMap((kind) =>
    noise.flatMap((ratios, block) =>
      Object.entries(ratios[kind]).map(([site, decibels]) => ({ site: `${kind}: ${site}`, block, decibels }))
    )
  );
  if (values.length === 0) return noData(`With --bits ${result.options.bits}, nothing is quantized.`);
  const worst = values.reduce((a, b) => (b.decibels < a.decibels ? b : a));
  const cellWidth = Math.min(44, 760 / noise.length);
  const color = {
    field: "decibels",
    type: "quantitative",
    title: "dB",
    scale: { range: ["#ef7b62", "#fdf3d0", "#8fc1e0"] as string[] },
  } as const;
  return [
    paragraph(
      `These signal-to-noise ratios are measured on the start of ${textName}. One more bit adds about 6 dB. `,
      `The lowest is ${worst.decibels.toFixed(1)} dB, for ${worst.site} in block ${worst.block}.`,
    ),
    await chart({
      data: { values },
      width: { step: cellWidth },
      height: { step: 22 },
      encoding: {
        x: { field: "block", type: "ordinal", title: "Block", axis: { labelAngle: 0, labelOverlap: true } },
        y: { field: "site", type: "nominal", title: null, sort: [...new Set(values.map(({ site }) => site))] },
      },
      layer: [
        { mark: "rect", encoding: { color } },
        {
          // Narrow cells have no room for a number.
          mark: { type: "text", fontSize: 10, opacity: cellWidth < 18 ? 0 : 1 },
          encoding: { text: { field: "decibels", format: cellWidth < 30 ? ".0f" : ".1f" } },
        },
      ],
    }),
  ];
}

/** Shows the time, memory and disk space of each step, as recorded by the run that computed its artifact. */
export async function costSection({ prepared, artifacts }: FinishedRun): Promise<Content> {
  // The eval stage has two steps for each text and each task, which need labels that tell them apart.
  const suffixes = new Map<Step, string>();
  for (const evaluation of [...prepared.scores, ...prepared.tasks]) {
    const { name } = "text" in evaluation ? evaluation.text : evaluation.task;
    suffixes.set(evaluation.dense, ` ${name}, dense`);
    suffixes.set(evaluation.quantized, ` ${name}, quantized`);
  }
  const steps = [...artifacts].map(([step, artifact], index) => ({
    name: `${index + 1}. ${artifact.stage}${suffixes.get(step) ?? ""}`,
    key: artifact.key,
    seconds: artifact.seconds,
    bytes: artifact.bytes,
    mebibytes: artifact.peakMemoryBytes / 2 ** 20,
  }));
  const bars = (field: string, title: string, labels: boolean): Panel => ({
    width: 330,
    mark: "bar",
    encoding: {
      x: { field, type: "quantitative", title },
      y: { field: "name", type: "nominal", sort: null, title: null, axis: { labels, labelLimit: 220 } },
    },
  });
  const total = (field: "seconds" | "bytes"): number => steps.reduce((sum, step) => sum + step[field], 0);
  return [
    paragraph(
      "These figures were recorded when each result was first computed. The memory is the peak of that process ",
      "up to the end of the stage, so it includes the stages that ran before.",
    ),
    await chart({
      data: { values: steps },
      hconcat: [bars("seconds", "Seconds", true), bars("mebibytes", "Peak memory, MiB", false)],
    }),
    table(["Stage", "Time", "Peak memory", "Stored", "Key"], [
      ...steps.map(({ name, key, seconds, bytes, mebibytes }) => [
        name,
        formatSeconds(seconds),
        formatBytes(mebibytes * 2 ** 20),
        formatBytes(bytes),
        html`<code title="${key}">${key.slice(0, 12)}</code>`,
      ]),
      ["Total", formatSeconds(total("seconds")), "", formatBytes(total("bytes")), ""],
    ]),
  ];
}
