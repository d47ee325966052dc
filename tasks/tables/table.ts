/** Assembles a finished table from the measured cells, the published figures and the notes. */
import { basename } from "node:path";
import { mapValues } from "../../base/records.ts";
import type { Cell } from "./cells.ts";
import type { Column, Definition, Suite } from "./definitions.ts";
import { type Measure, MEASURES } from "./measures.ts";
import { textOf } from "./plan.ts";
import { settingsNotes } from "./settings_notes.ts";
import published from "../../data/published.json" with { type: "json" };

/** A table as tables.json holds it. */
export interface Table extends Pick<Definition, "title" | "notes" | "groups" | "plot"> {
  readonly name: string;
  /** The label of each row. */
  readonly rows: Record<string, string>;
  readonly columns: Record<string, Column & Pick<Measure, "label" | "unit">>;
  readonly cells: readonly Cell[];
}

/** One table of the paper. Its figures are indexed by model, then by row, then by column. */
interface PublishedTable {
  readonly notes?: string[];
  readonly models: Record<string, Record<string, Record<string, number>>>;
}

const PUBLISHED_TABLES: Record<string, PublishedTable> = published.tables;

/** Builds the table `name`. A table that the user defined gets no published figures, even under a built-in name. */
export function assembleTable(suite: Suite, name: string, measuredCells: readonly Cell[]): Table {
  const table = suite.tables[name];
  const { title, groups, plot, rows, columns } = table.definition;
  const publishedTable = table.builtIn ? PUBLISHED_TABLES[name] : undefined;

  const cells = [...measuredCells];
  const notes = [...table.definition.notes, ...suite.notes, ...settingsNotes(suite, table)];
  if (measuredCells.some(({ spread }) => spread !== undefined)) {
    notes.push("± is the standard deviation over the seeds.");
  }
  if (publishedTable) {
    cells.push(...publishedCells(publishedTable));
    notes.push(`Figures marked as published are from ${published.source}, and were not measured here.`);
    notes.push(...publishedTable.notes ?? []);
  }
  return {
    name,
    title,
    groups,
    plot,
    notes,
    rows: mapValues(rows, ({ label }) => label),
    columns: mapValues(columns, (column: Column) => ({
      ...column,
      label: columnLabel(suite, column, publishedTable !== undefined),
      unit: MEASURES[column.measure].unit,
    })),
    cells,
  };
}

function publishedCells({ models }: PublishedTable): Cell[] {
  const cells: Cell[] = [];
  for (const [model, rows] of Object.entries(models)) {
    for (const [row, columns] of Object.entries(rows)) {
      for (const [column, value] of Object.entries(columns)) {
        cells.push({ model, row, column, published: true, value, jobs: [] });
      }
    }
  }
  return cells;
}

/**
 * Returns a column's heading. A file whose name starts with the name of the column's text, such as c4-sample.txt,
 * counts as a copy of that text. Any other file is named in the heading, so that nobody mistakes it for the text.
 */
function columnLabel(suite: Suite, column: Column, hasPublishedFigures: boolean): string {
  if ("budget" in column) return `B = ${column.budget}`;
  const { label } = MEASURES[column.measure];
  if (!("text" in column)) return label;
  const scoredFile = basename(textOf(suite, column.text) ?? column.text);
  if (scoredFile.startsWith(column.text)) return `${label}, ${column.text}`;
  if (hasPublishedFigures) return `${label}, ${scoredFile} (published: ${column.text})`;
  return `${label}, ${scoredFile}`;
}
