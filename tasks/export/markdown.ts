/** The pieces of a model card's Markdown. */

/** Escapes a text of the user's, so that Markdown and HTML show it as it is, on one line and without links. */
export function escapeMarkdown(text: string): string {
  return text.replace(/[\p{Cc}\p{Cf}\p{Zl}\p{Zp}]/gu, "\ufffd")
    // An underscore between two letters or digits, as in Q4_K_M, starts no emphasis.
    .replace(/[\\`*[\]<>|&#~!$:@]|(?<![a-z\d])_|_(?![a-z\d])|(?<=www)\./gi, (mark) => `\\${mark}`);
}

/** Gives a link whose text is escaped. `target` is a URL, or the relative path of a file. */
export function link(text: string, target: string): string {
  const encoded = target.replace(/[^\w.:/?=&#%@+~-]/gu, (mark) => {
    return Array.from(new TextEncoder().encode(mark), (byte) => `%${byte.toString(16).padStart(2, "0")}`).join("");
  });
  return `[${escapeMarkdown(text)}](${encoded})`;
}

/** The fence is longer than any run of backticks in the text, so that no name of the user's can end the block. */
export function codeBlock(language: string, lines: readonly string[]): string {
  const text = lines.join("\n");
  const longestRun = Math.max(2, ...Array.from(text.matchAll(/`+/g), ([run]) => run.length));
  const fence = "`".repeat(longestRun + 1);
  return `${fence}${language}\n${text}\n${fence}`;
}

/** Gives a table of cells that are Markdown already. All columns but the first are aligned to the right. */
export function markdownTable(heading: readonly string[], rows: readonly (readonly string[])[]): string {
  const rule = heading.map((_, column) => column === 0 ? "---" : "---:");
  return [heading, rule, ...rows].map((cells) => `| ${cells.join(" | ")} |`).join("\n");
}

/** Joins items as a sentence lists them: "a, b and c". */
export function listOf(items: readonly string[]): string {
  return new Intl.ListFormat("en-GB").format(items);
}
