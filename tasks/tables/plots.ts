import type { TopLevelSpec } from "vega-lite";
import { drawSvg } from "../../formats/svg.ts";
import { modelLabel } from "./layout.ts";
import type { Table } from "./table.ts";

/** Draws the `plot` of a table as SVG. Cells without a value are left out. */
export function drawPlot(table: Table): Promise<string> {
  return drawSvg(table.plot === "scatter" ? scatterPlot(table) : budgetsPlot(table));
}

/** Plots the second column against the first. Each model gets a panel, because their perplexities differ in scale. */
function scatterPlot({ title, cells, rows, columns }: Table): TopLevelSpec {
  const [xColumn, yColumn] = Object.keys(columns);
  const values = cells.filter(({ column }) => column === xColumn).flatMap((xCell) => {
    const model = modelLabel(xCell);
    const yCell = cells.find((cell) => cell.column === yColumn && cell.row === xCell.row && modelLabel(cell) === model);
    if (xCell.value === undefined || yCell?.value === undefined) return [];
    return [{ model, method: rows[xCell.row], x: xCell.value, y: yCell.value }];
  });
  const method = { field: "method", type: "nominal", sort: Object.values(rows), title: null } as const;
  return {
    title,
    data: { values },
    facet: { field: "model", type: "nominal", sort: [...new Set(values.map(({ model }) => model))], title: null },
    columns: 3,
    spec: {
      width: 220,
      height: 200,
      mark: { type: "point", filled: true, size: 110, opacity: 1 },
      encoding: {
        x: {
          field: "x",
          type: "quantitative",
          title: axisTitle(columns[xColumn]),
          scale: { type: values.every(({ x }) => x > 0) ? "log" : "linear" },
          axis: { tickCount: 4 },
        },
        y: {
          field: "y",
          type: "quantitative",
          title: axisTitle(columns[yColumn]),
          scale: { zero: false, padding: 14 },
        },
        color: method,
        shape: method,
      },
    },
    resolve: { scale: { x: "independent", y: "independent" } },
  };
}

/** Returns the lines of an axis title. The unit is added where the column's label does not imply it. */
function axisTitle({ label, unit }: Table["columns"][string]): string[] {
  if (unit === "seconds" || unit === "GiB") return [`${label}, ${unit}`];
  return label.split(/ (?=\(published)/);
}

/** Plots the miss probability against the budget, with one line for each model and row. */
function budgetsPlot({ title, cells, rows, columns }: Table): TopLevelSpec {
  const values = cells.filter(({ value }) => value !== undefined).map((cell) => ({
    line: Object.keys(rows).length > 1 ? `${modelLabel(cell)}, ${rows[cell.row]}` : modelLabel(cell),
    budget: (columns[cell.column] as { budget: number }).budget,
    value: cell.value,
  }));
  return {
    title,
    data: { values },
    mark: { type: "line", point: true },
    encoding: {
      x: { field: "budget", type: "quantitative", title: "Budget B", scale: { type: "log", base: 2 } },
      y: { field: "value", type: "quantitative", title: "Miss probability" },
      color: { field: "line", type: "nominal", sort: null, title: null },
    },
  };
}
