/** The README.md of an export, in the form of a model card for the Hugging Face hub. */
import { sizeOf, sumOf } from "../../base/array.ts";
import { formatBytes } from "../../base/units.ts";
import type { Model } from "../../models/decoder.ts";
import type { Digests } from "../../workflow/hashing.ts";
import type { Written } from "./format.ts";
import type { Provenance, Scores } from "./manifest.ts";

/** The name of the card's file. */
export const MODEL_CARD = "README.md";

/** Matches the names of the files that hold weights, in every format. */
const WEIGHT_FILE = /^(onnx.)?model|\.gguf$/;

/** What a model card says. */
export interface Card extends Omit<Written, "config">, Provenance {
  readonly format: string;
  /** The bits or the served format of the model that was scored, such as W4A4 or Q4_K_M. */
  readonly precision: string;
  /** The number of the original model's weights. */
  readonly weights: number;
  readonly scores: Scores;
  readonly files: Digests;
}

/** Counts a model's weights. A tied head counts only as the embeddings. */
export function countWeights({ shapes, decoder }: Model): number {
  return sumOf([...shapes], ([name, shape]) => decoder.tied && name === "head.weight" ? 0 : sizeOf(shape));
}

/** Gives the card as Markdown. */
export function modelCard(card: Card): string {
  const { format, precision, consumers, usage, notes, scores, options, hashes, files } = card;
  const fileRows = Object.entries(files).map(([name, { bytes, sha256 }]) => [name, formatBytes(bytes), sha256]);
  const paragraphs = [
    `---\npipeline_tag: text-generation\ntags: [thinquant, ${format}]\n---`,
    `# ${escapeMarkdown(options.model)}, ${precision}, as ${format}`,
    `Made by thinquant. The licence of the original model applies. For: ${consumers.join("; ")}.`,
    codeBlock(usage.language, usage.lines.join("\n")),
    notes.map((note) => `- ${escapeMarkdown(note)}`).join("\n"),
    "## Scores",
    sizeSentence(card),
    "Measured by thinquant in f32. Perplexity is over windows that do not overlap; " +
    "KL and top-1 compare the two models.",
    perplexityTable(scores),
    accuracyTable(scores),
    "## Options",
    // JSON has no raw line break within a string, so no text of the user's can end the code block.
    codeBlock("json", JSON.stringify(options, null, 2)),
    "## Hashes",
    table(["input", "SHA-256"], Object.entries(hashes)),
    table(["file", "size", "SHA-256"], fileRows),
  ];
  return `${paragraphs.filter((text) => text !== "").join("\n\n")}\n`;
}

/** This is empty for an export without weights. */
function sizeSentence({ files, weights }: Card): string {
  const bytes = sumOf(Object.entries(files), ([name, { bytes }]) => WEIGHT_FILE.test(name) ? bytes : 0);
  if (bytes === 0) return "";
  return `The model takes ${formatBytes(bytes)}, which is ${(8 * bytes / weights).toFixed(2)} bits per weight.`;
}

function perplexityTable({ perplexity }: Scores): string {
  const rows = Object.entries(perplexity).map(([text, { dense, quantized, kl, top1, windows, windowLength }]) => [
    text,
    dense.toFixed(3),
    quantized.toFixed(3),
    kl.toFixed(kl < 0.1 ? 4 : 3),
    percent(top1),
    `${windows} × ${windowLength}`,
  ]);
  return table(["perplexity", "original", "this model", "KL", "top-1", "windows"], rows);
}

function accuracyTable({ tasks }: Scores): string {
  const rows = Object.entries(tasks).map(([task, { dense, quantized, items }]) => [
    task,
    percent(dense.acc),
    percent(quantized.acc),
    `${items}`,
  ]);
  return table(["accuracy", "original", "this model", "items"], rows);
}

function percent(share: number): string {
  return `${(100 * share).toFixed(1)}%`;
}

function codeBlock(language: string, text: string): string {
  return `\`\`\`${language}\n${text}\n\`\`\``;
}

/** A table without rows is left out. */
function table(heading: readonly string[], rows: readonly (readonly string[])[]): string {
  if (rows.length === 0) return "";
  const lines = [heading, heading.map(() => "---"), ...rows];
  return lines.map((cells) => `| ${cells.map(escapeMarkdown).join(" | ")} |`).join("\n");
}

/** Escapes a text of the user's, so that Markdown and HTML show it as it is, on one line and without links. */
function escapeMarkdown(text: string): string {
  return text.replace(/[\p{Cc}\p{Cf}\p{Zl}\p{Zp}]/gu, "\ufffd")
    .replace(/[\\`*_[\]<>|&#~!$:@]|(?<=www)\./gi, (mark) => `\\${mark}`);
}
