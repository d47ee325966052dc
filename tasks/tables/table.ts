/** A finished table: our cells, the published ones, and the notes that state how it was made. */
import { basename } from "node:path";
import { mapValues } from "../../base/records.ts";
import { DEFAULTS, flagOf, type Options } from "../options/schema.ts";
import type { Cell } from "./cells.ts";
import type { Column, Cut, Definition, Suite, SuiteTable } from "./definitions.ts";
import { type Measure, MEASURES } from "./measures.ts";
import { cutOf, modelsOf, textOf } from "./plan.ts";
import published from "../../data/published.json" with { type: "json" };

/** A table as tables.json holds it. */
export interface Table extends Pick<Definition, "title" | "notes" | "groups" | "plot"> {
  readonly name: string;
  /** The label of each row. */
  readonly rows: Record<string, string>;
  readonly columns: Record<string, Column & Pick<Measure, "label" | "unit">>;
  readonly cells: readonly Cell[];
}

/** By table: its notes, and its figures by model, row and column. */
const PUBLISHED: Record<string, { notes?: string[]; models: Record<string, Record<string, Record<string, number>>> }> =
  published.tables;

/** Puts a table together. A user's own definition gets no published figures, whatever its name. */
export function assembleTable(suite: Suite, name: string, ours: readonly Cell[]): Table {
  const table = suite.tables[name];
  const { title, groups, plot, rows, columns } = table.definition;
  const paper = table.shipped ? PUBLISHED[name] : undefined;
  const theirs = Object.entries(paper?.models ?? {}).flatMap(([model, figures]) =>
    Object.entries(figures).flatMap(([row, values]) =>
      Object.entries(values).map(([column, value]) => ({ model, row, column, published: true, value, jobs: [] }))
    )
  );
  return {
    name,
    title,
    groups,
    plot,
    notes: [
      ...table.definition.notes,
      ...suite.notes,
      ...protocol(suite, table),
      ...(ours.some(({ spread }) => spread !== undefined) ? ["± is the standard deviation over the seeds."] : []),
      ...(paper ? [`Figures marked as published are from ${published.source}, and were not measured here.`] : []),
      ...paper?.notes ?? [],
    ],
    rows: mapValues(rows, ({ label }) => label),
    columns: mapValues(
      columns,
      (column: Column) => ({ ...column, label: labelOf(suite, column, !!paper), unit: MEASURES[column.measure].unit }),
    ),
    cells: [...ours, ...theirs],
  };
}

/** A heading keeps a text's name for a copy of it, such as c4-sample.txt, but not for another text in its place. */
function labelOf(suite: Suite, column: Column, hasPublished: boolean): string {
  if ("budget" in column) return `B = ${column.budget}`;
  const { label } = MEASURES[column.measure];
  if (!("text" in column)) return label;
  const scored = basename(textOf(suite, column.text) ?? column.text);
  if (scored.startsWith(column.text)) return `${label}, ${column.text}`;
  return `${label}, ${scored}${hasPublished ? ` (published: ${column.text})` : ""}`;
}

/** Every setting and cut that the suite applies to a table. Files appear by name only; the commands have their paths. */
function protocol(suite: Suite, table: SuiteTable): string[] {
  const { rows, columns } = table.definition;
  const whole = { models: Object.keys(suite.models), seeds: suite.seeds };
  const own = { models: modelsOf(suite, table), seeds: table.seeds ?? suite.seeds };
  const texts = new Set(Object.values(columns).flatMap((column) => ("text" in column ? [column.text] : [])));
  const hasTasks = Object.values(columns).some(({ measure }) => measure === "zeroShot");
  const shared = { ...suite.options, ...table.options, ...(!hasTasks && { tasks: null, taskLimit: null }) };
  return [
    `Settings: ${[...settings(shared), seedList(own.seeds)].join(", ")}.`,
    ...own.models.flatMap((model) => [
      suite.replaced.includes(model) && `${model} is read from ${basename(suite.models[model].model)}.`,
      table.modelOptions[model] && `${model} runs with ${settings(table.modelOptions[model]).join(", ")}.`,
    ]),
    ...[...texts].map((name) => describeText(suite, name)),
    hasTasks && !shared.tasks && "Cut: no zero-shot tasks are run.",
    describeCut("this table", { ...table, options: {} }, whole),
    ...Object.entries(rows).map(([row, { label }]) => describeCut(label, cutOf(suite, table, row), own)),
  ].filter((note) => typeof note === "string");
}

function describeText(suite: Suite, name: string): string | false {
  const [text, windows] = [textOf(suite, name), suite.texts[name]?.windows];
  if (text === undefined) return `Cut: ${name} is not scored.`;
  if (text === name && !windows) return false;
  return `For ${name}, our figures are on ${windows ? `the first ${windows} windows of ` : ""}${basename(text)}.`;
}

function describeCut(subject: string, cut: Cut, whole: { models: string[]; seeds: number[] }): string | false {
  const models = whole.models.filter((model) => cut.models?.includes(model) ?? true);
  if (models.length === 0) return `Cut: ${subject} is not run.`;
  const parts = [
    models.length < whole.models.length && `on ${models.join(", ")} only`,
    cut.seeds && `${cut.seeds}` !== `${whole.seeds}` && `with ${seedList(cut.seeds)}`,
    settings(cut.options).length > 0 && `with ${settings(cut.options, true).join(", ")}`,
  ].filter(Boolean);
  return parts.length > 0 && `Cut: ${subject} runs ${parts.join(", ")}.`;
}

function seedList(seeds: readonly number[]): string {
  return `seed${seeds.length > 1 ? "s" : ""} ${seeds.join(", ")}`;
}

function settings(options: Record<string, unknown>, withDefault = false): string[] {
  return Object.entries(options).filter(([, value]) => value !== null).map(([name, value]) => {
    const shown = String(value).split(",").map((part) => part.replace(/[^=]*[/\\](?=.)/, "")).join(",");
    const usual = withDefault && DEFAULTS[name as keyof Options];
    return `${flagOf(name)}${value === true ? "" : ` ${shown}`}${usual ? ` (default ${usual})` : ""}`;
  });
}
