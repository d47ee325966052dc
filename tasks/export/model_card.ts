import { formatBytes } from "../../base/units.ts";
import type { Digests } from "../../workflow/hashing.ts";
import type { Written } from "./format.ts";

/** What a model card says. */
export interface Card extends Omit<Written, "config"> {
  readonly format: string;
  /** The model as the user named it, and the bits or the grid of what was scored. */
  readonly model: string;
  readonly bits: string;
  /** The size of the files that hold the model, if any do, and the number of its weights. */
  readonly bytes: number;
  readonly weights: number;
  /** Rows of cells; the first row is the heading. A table without further rows is left out. */
  readonly scores: readonly (readonly string[])[][];
  readonly options: object;
  /** SHA-256 by what it is of. */
  readonly hashes: Readonly<Record<string, string>>;
  readonly files: Digests;
}

/** Text that Markdown and HTML show as it is, on one line. */
export function plain(text: string): string {
  return text.replace(/[\p{Cc}\p{Cf}\p{Zl}\p{Zp}]/gu, "\ufffd")
    .replace(/[\\`*_[\]<>|&#~!$:@]|(?<=www)\./gi, (mark) => `\\${mark}`);
}

/** The README.md of an export. */
export function modelCard(
  { format, model, bits, bytes, weights, consumers, usage, notes, scores, options, hashes, files }: Card,
): string {
  const fenced = (language: string, text: string): string => `\`\`\`${language}\n${text}\n\`\`\``;
  const sizes = Object.entries(files).map(([name, { bytes, sha256 }]) => [name, formatBytes(bytes), sha256]);
  const sections = [
    `---\npipeline_tag: text-generation\ntags: [thinquant, ${format}]\n---`,
    `# ${plain(model)}, ${bits}, as ${format}`,
    `Made by thinquant. The licence of the original model applies. For: ${consumers.join("; ")}.`,
    fenced(usage.language, usage.lines.join("\n")),
    notes.map((note) => `- ${plain(note)}`).join("\n"),
    "## Scores",
    bytes > 0 && `The model takes ${formatBytes(bytes)}, which is ${(8 * bytes / weights).toFixed(2)} bits per weight.`,
    "Measured by thinquant in f32. Perplexity is over windows that do not overlap; KL and top-1 compare the two models.",
    ...scores.filter((rows) => rows.length > 1).map(table),
    "## Options",
    // JSON has no raw line break within a string, so no text of the user's can end the fence.
    fenced("json", JSON.stringify(options, null, 2)),
    "## Hashes",
    table([["input", "SHA-256"], ...Object.entries(hashes)]),
    table([["file", "size", "SHA-256"], ...sizes]),
  ];
  return `${sections.filter(Boolean).join("\n\n")}\n`;
}

function table([heading, ...rows]: readonly (readonly string[])[]): string {
  return [heading, heading.map(() => "---"), ...rows].map((row) => `| ${row.map(plain).join(" | ")} |`).join("\n");
}
