/** Arranges a table's cells into rows of plain text, which each output format then only has to escape. */
import type { Cell } from "./cells.ts";
import { FORMATS } from "./measures.ts";
import type { Table } from "./table.ts";

/** The heading of a column of figures. Adjacent columns with the same nonempty `group` share a heading above theirs. */
interface Heading {
  readonly group: string;
  readonly label: string;
}

/** A table as rows of text under a header. */
export interface Layout {
  /** The headings of the leftmost columns, which name each row. */
  readonly rowHeadings: string[];
  /** The headings of the other columns, which hold the figures. */
  readonly header: Heading[];
  /** The rows, in sections that are separated by a rule. */
  readonly sections: string[][][];
  /** The table's notes, followed by the error for each "failed [N]". */
  readonly notes: string[];
}

/** Returns the name under which a cell's model appears in a table. */
export function modelLabel({ model, published }: Cell): string {
  if (model === null) return "Mean of the models";
  return published ? `${model} (published)` : model;
}

/** Lays out a table. A model's published figures follow its measured ones, and models not measured come last. */
export function layOut({ cells, rows, columns, groups, notes }: Table): Layout {
  const models = [...new Set(cells.map(({ model }) => model))];
  const sortedCells = cells.toSorted((a, b) => models.indexOf(a.model) - models.indexOf(b.model));
  const errors = [...new Set(sortedCells.flatMap(({ error }) => error ?? []))];
  const modelCount = new Set(sortedCells.map(modelLabel)).size;
  const measureLabel = (cell: Cell): string => columns[cell.column].label;

  // The keys use a column's name and not its label, because two columns may have the same label.
  function sectionKey(cell: Cell): string {
    if (groups === "model") return modelLabel(cell);
    return groups === "column" ? cell.column : "";
  }
  function printedColumnKey(cell: Cell): string {
    if (groups === "model") return cell.column;
    if (groups === "column") return modelLabel(cell);
    return JSON.stringify([modelLabel(cell), cell.column]);
  }
  function headingOf(cell: Cell): Heading {
    if (groups === "model") return { group: "", label: measureLabel(cell) };
    if (groups === "column") return { group: "", label: modelLabel(cell) };
    const hasOneMeasure = Object.keys(columns).length === 1;
    if (hasOneMeasure && modelCount > 1) return { group: measureLabel(cell), label: modelLabel(cell) };
    return { group: modelLabel(cell), label: measureLabel(cell) };
  }

  const printedColumns = Map.groupBy(sortedCells, printedColumnKey);
  function layOutSection(sectionCells: Cell[]): string[][] {
    const title = groups === "model" ? modelLabel(sectionCells[0]) : measureLabel(sectionCells[0]);
    return Object.entries(rows).map(([row, label], rowIndex) => {
      const figures = [...printedColumns.keys()].map((key) => {
        const cell = sectionCells.find((cell) => cell.row === row && printedColumnKey(cell) === key);
        return cell ? formatCell(cell, FORMATS[columns[cell.column].unit], errors) : "";
      });
      if (!groups) return [label, ...figures];
      return [rowIndex === 0 ? title : "", label, ...figures];
    });
  }

  const rowHeadings = ["Method"];
  if (groups) rowHeadings.unshift(groups === "model" ? "Model" : "Measure");
  return {
    rowHeadings,
    header: [...printedColumns.values()].map((columnCells) => headingOf(columnCells[0])),
    sections: [...Map.groupBy(sortedCells, sectionKey).values()].map(layOutSection),
    notes: [...notes, ...errors.map((error, index) => `[${index + 1}] ${error}`)],
  };
}

/** Formats a cell's value with its standard deviation. A failed cell gets the number of its error in `errors`. */
function formatCell(cell: Cell, format: (value: number) => string, errors: readonly string[]): string {
  if (cell.error !== undefined) return `failed [${errors.indexOf(cell.error) + 1}]`;
  if (cell.value === undefined) return "";
  let text = format(cell.value);
  if (cell.spread) text += ` ± ${format(cell.spread).replace("%", "")}`;
  const finishedSeeds = cell.samples?.length ?? 0;
  const plannedSeeds = cell.seeds ?? 0;
  if (finishedSeeds < plannedSeeds) text += ` (${finishedSeeds} of ${plannedSeeds} seeds)`;
  return text;
}
