/** The tables and the plot of a model card. Only scores that were measured on the same tokens stand together. */
import { formatFileSize } from "../../base/units.ts";
import { drawSizePlot } from "../../formats/size_plot.ts";
import { inFolder, isTensorFile, PLOT } from "./file_names.ts";
import type { ExportedModel } from "./manifest.ts";
import { escapeMarkdown, link, markdownTable } from "./markdown.ts";

/** One model's scores on one text. */
interface Row {
  readonly model: ExportedModel;
  readonly text: string;
  readonly score: ExportedModel["perplexity"][string];
}

/** Gives the paragraphs that show the models' sizes and scores. */
export function scoreParagraphs(models: readonly ExportedModel[]): string[] {
  const tables = rowsByText(models);
  const paragraphs = tables.flatMap((rows) => [sentenceOn(rows[0]), scoreTable(rows)]);
  if (tables.some((rows) => rows.length < models.length)) {
    paragraphs.push("The tables are of different tokens, so only the scores within one table can be compared.");
  }
  if (plottedRows(models).length > 0) paragraphs.push(`![KL divergence and top-1 agreement against size](${PLOT})`);
  if (models.some(({ tasks }) => Object.keys(tasks).length > 0)) paragraphs.push(accuracyTable(models));
  return [
    ...paragraphs,
    "KL is the mean divergence of a model's predictions from the original's, in nats, so lower is better. " +
    "Top-1 is the share of tokens at which both find the same token likeliest. thinquant measured them in f32. " +
    "Bits per weight are the bits of the weight files, divided by the number of the original's weights.",
  ];
}

/** Draws the scores on the text that the most models share. Gives undefined if no model has weights. */
export async function plotOf(models: readonly ExportedModel[]): Promise<string | undefined> {
  const rows = plottedRows(models);
  if (rows.length === 0) return undefined;
  const points = rows.map(({ model: { name, bytes, format }, score: { kl, top1 } }) => (
    { label: name, bytes: bytes!, kl, top1, series: format }
  ));
  return await drawSizePlot(points, `Compared with the original on ${rows[0].text}`);
}

function plottedRows(models: readonly ExportedModel[]): Row[] {
  return rowsByText(models.filter(({ bytes }) => bytes !== undefined)).at(0) ?? [];
}

/** Groups the scores by their tokens. The largest group comes first, and within a group the smallest model. */
function rowsByText(models: readonly ExportedModel[]): Row[][] {
  const rows = models.flatMap((model) =>
    Object.entries(model.perplexity).map(([text, score]) => ({ model, text, score }))
  );
  const groups = Map.groupBy(rows, ({ score }) => [score.textSha256, score.windows, score.windowLength].join());
  return Array.from(groups.values(), (group) => group.sort((a, b) => (a.model.bytes ?? 0) - (b.model.bytes ?? 0)))
    .sort((a, b) => b.length - a.length);
}

function sentenceOn({ text, score: { windows, windowLength, dense } }: Row): string {
  const tokens = `${windows} window${windows === 1 ? "" : "s"} of ${windowLength} tokens`;
  return `On ${tokens} of the text ${escapeMarkdown(text)}, the original has a perplexity of ${dense.toFixed(3)}.`;
}

function scoreTable(rows: readonly Row[]): string {
  const cells = rows.map(({ model, score: { kl, top1, quantized } }) => [
    linkTo(model),
    model.bytes === undefined ? "" : formatFileSize(model.bytes),
    model.bitsPerWeight?.toFixed(2) ?? "",
    formatKl(kl),
    percent(top1),
    quantized.toFixed(3),
  ]);
  return markdownTable(["Model", "Size", "Bits per weight", "KL", "Top-1", "Perplexity"], cells);
}

/** Links to the file that a program is given, or to the sub-folder of a model that has one. */
function linkTo({ name, folder, files }: ExportedModel): string {
  const tensorFiles = files.filter(isTensorFile);
  if (folder !== "") return link(`${folder}/`, inFolder(folder, "README.md"));
  if (!tensorFiles[0]?.endsWith(".gguf")) return link(name, tensorFiles[0] ?? ".");
  const parts = tensorFiles.length > 1 ? ` and ${tensorFiles.length - 1} more` : "";
  return link(tensorFiles[0], tensorFiles[0]) + parts;
}

function accuracyTable(models: readonly ExportedModel[]): string {
  const cells = models.flatMap((model) =>
    Object.entries(model.tasks).map(([task, { dense, quantized, items }]) => [
      linkTo(model),
      escapeMarkdown(task),
      percent(quantized.acc),
      percent(dense.acc),
      `${items}`,
    ])
  );
  return markdownTable(["Model", "Task", "Accuracy", "The original's", "Items"], cells);
}

/** Gives a KL divergence with enough digits to tell the largest files apart. */
export function formatKl(kl: number): string {
  if (kl < 0.001) return Math.max(kl, 0).toFixed(5);
  return kl.toFixed(kl < 0.1 ? 4 : 3);
}

function percent(share: number): string {
  return `${(100 * share).toFixed(1)}%`;
}
