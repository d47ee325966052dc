import type { Table } from "./table.ts";

/** Escapes one field. Text that a spreadsheet would take for a formula is prefixed with an apostrophe. */
export function csvField(value: string | number | undefined): string {
  if (typeof value !== "string") return String(value ?? "");
  const text = /^\s*[=+\-@]|^[\t\r]/.test(value) ? `'${value}` : value;
  return /[",;\t\r\n]/.test(text) ? `"${text.replaceAll('"', '""')}"` : text;
}

/** Formats a table as CSV, with one line for each cell and unrounded values. */
export function toCsv({ cells, rows, columns }: Table): string {
  const lines = cells.map(({ model, row, column, published, value, spread, samples, error, jobs }) => [
    model ?? "Mean of the models",
    rows[row],
    columns[column].label,
    published ? "published" : "measured",
    value,
    spread,
    columns[column].unit,
    samples?.length,
    error,
    jobs.join(" "),
  ]);
  const header = ["model", "method", "measure", "source", "value", "spread", "unit", "seeds", "error", "jobs"];
  return [header, ...lines].map((line) => `${line.map(csvField).join(",")}\n`).join("");
}
