import { layOut } from "./layout.ts";
import type { Table } from "./table.ts";

/** Escapes text so that Markdown shows it literally, in a table's cell or a list's item. */
export function escapeMarkdown(text: string): string {
  const oneLine = text.replace(/\p{Cc}/gu, " ");
  const withoutMarkup = oneLine.replace(/[\\`*_[\]|$~#]/g, "\\$&");
  const withoutHtml = withoutMarkup.replaceAll("&", "&amp;").replaceAll("<", "&lt;").replaceAll(">", "&gt;");
  // A leading "- " or "1. " would start a list.
  return withoutHtml.replace(/^([-+]|\d+[.)])(?= )/, (marker) => `${marker.slice(0, -1)}\\${marker.at(-1)}`);
}

/** Formats a table as Markdown, with its heading, its plot if it has one, and its notes. */
export function toMarkdown(table: Table): string {
  const { rowHeadings, header, sections, notes } = layOut(table);
  const title = escapeMarkdown(table.title);
  const line = (cells: readonly string[]): string => `| ${cells.join(" | ")} |`;
  const headings = header.map(({ group, label }) => (group ? `${group}: ${label}` : label));
  const tableLines = [
    line([...rowHeadings, ...headings].map(escapeMarkdown)),
    line([...rowHeadings.map(() => "---"), ...header.map(() => "---:")]),
    ...sections.flat().map((row) => line(row.map(escapeMarkdown))),
  ];
  const paragraphs = [`## ${title}`];
  if (table.plot) paragraphs.push(`![${title}](${table.name}.svg)`);
  paragraphs.push(tableLines.join("\n"));
  paragraphs.push(notes.map((note) => `- ${escapeMarkdown(note)}`).join("\n"));
  return paragraphs.join("\n\n") + "\n";
}
