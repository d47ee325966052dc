/** Formats a comparison for the terminal. */
import { formatFileSize } from "../../base/units.ts";
import { table } from "../cli/table.ts";
import type { ComparedFile, Comparison } from "./result.ts";
import type { FileScores, KlGap, Perplexity } from "./scores.ts";

/** A difference of fewer standard errors than this may well be chance. */
const SIGNIFICANT_ERRORS = 2;

/** The decimals that are shown at most. The KL of a lossless file is f32's rounding noise, which lies below that. */
const MAX_DECIMALS = 6;

/** Gives the table of all files, from the lowest KL to the highest, and then one for each text if there are several. */
export function showComparison(comparison: Comparison): string {
  const { model, files, dense, texts, plot } = comparison;
  const ranked = rankedFiles(files);
  const rows = ranked.map((file) => [
    file.name,
    formatFileSize(file.bytes),
    file.bitsPerWeight.toFixed(2),
    ...scoreCells(file),
    gapCell(file.klGap),
  ]);
  const paragraphs = [
    `Against ${model}, ${describeTokens(comparison)}`,
    table([
      ["file", "size", "bits per weight", "KL", "top-1", "perplexity", "KL − row above"],
      ["dense", "", "", "", "", perplexityCell(dense), ""],
      ...rows,
    ]),
  ];
  if (Object.keys(texts).length > 1) {
    for (const [name, text] of Object.entries(texts)) {
      paragraphs.push(table([
        [`on ${name}`, "KL", "top-1", "perplexity"],
        ["dense", "", "", perplexityCell(text.dense)],
        ...ranked.map((file) => [file.name, ...scoreCells(file.texts[name])]),
      ]));
    }
  }
  const footnotes = ["± gives the standard error."];
  if (files.some(({ klGap }) => klGap && isTie(klGap))) {
    footnotes.push(`A ? marks a difference within ${SIGNIFICANT_ERRORS} standard errors, which more text may settle.`);
  }
  footnotes.push(...ranked.flatMap(({ name, notes }) => notes.map((note) => `${name}: ${note}`)));
  if (plot) footnotes.push(`Wrote the plot to ${plot}`);
  return [...paragraphs, footnotes.join("\n")].join("\n\n");
}

/** Follows each file's gap to the next better one, from the best file on. */
function rankedFiles(files: readonly ComparedFile[]): ComparedFile[] {
  const ranked: ComparedFile[] = [];
  let index = files.findIndex(({ klGap }) => klGap === null);
  while (index >= 0) {
    ranked.push(files[index]);
    const better = index;
    index = files.findIndex(({ klGap }) => klGap?.file === better);
  }
  return ranked;
}

function describeTokens({ texts, tokens, likeLlamaCpp }: Comparison): string {
  const windows = Object.entries(texts).map(([name, text]) => `${name} (${text.windows} × ${text.windowLength})`);
  const part = likeLlamaCpp ? "the second half of each window of " : "";
  return `at ${tokens} tokens: ${part}${windows.join(", ")}`;
}

function scoreCells(scores: FileScores): string[] {
  const { kl, klError, top1, top1Error } = scores;
  const top1Cell = `${(100 * top1).toFixed(1)} ± ${(100 * top1Error).toFixed(1)}%`;
  return [withError(kl, klError), top1Cell, perplexityCell(scores)];
}

function perplexityCell({ perplexity, perplexityError }: Perplexity): string {
  return `${perplexity.toFixed(2)} ± ${perplexityError.toFixed(2)}`;
}

function gapCell(gap: KlGap | null): string {
  if (!gap) return "";
  return `${isTie(gap) ? "? " : ""}${withError(Math.max(0, gap.difference), gap.error)}`;
}

function isTie({ difference, error }: KlGap): boolean {
  return difference <= SIGNIFICANT_ERRORS * error;
}

/** Shows a value with as many decimals as give its error two digits. */
function withError(value: number, error: number): string {
  const decimals = Math.max(0, Math.min(MAX_DECIMALS, 1 - Math.floor(Math.log10(error))));
  return `${value.toFixed(decimals)} ± ${error.toFixed(decimals)}`;
}
