/** Expands a suite into the cells of its tables, and the jobs that those cells need. */
import { InputError } from "../../base/errors.ts";
import { canonicalJson } from "../../formats/json.ts";
import { sha256 } from "../../workflow/hashing.ts";
import { resolveOptions } from "../options/resolve.ts";
import { DEFAULTS, type Options, OPTIONS_VERSION, withoutLimits } from "../options/schema.ts";
import { type Column, type Suite, type SuiteTable, textNamesOf, type Variation } from "./definitions.ts";
import type { Job } from "./job.ts";
import { MEASURES } from "./measures.ts";

/** The options that were added after the first jobs got their ids. Each has its default unless it is used. */
const LATER_OPTIONS = ["effort", "size", "bitsPerWeight", "tensorType", "sharedHessians", "captureShare"] as const;

/** A cell to measure, with a job for each of its seeds. It has no jobs if the suite leaves it out. */
export interface PlannedCell {
  readonly model: string;
  readonly row: string;
  readonly column: string;
  readonly jobs: Map<number, Job>;
}

/** The cells of each table, and the list of all jobs without duplicates. */
export interface SuitePlan {
  readonly cells: Record<string, PlannedCell[]>;
  readonly jobs: Job[];
}

/** The options that leave a model unchanged, for the rows that show the dense model. */
const DENSE_OPTIONS = { rotation: "none", online: "none", balance: "off", weights: "rtn", bits: "w16" };

/** Returns the names of the models that a table runs on. */
export function modelsOf(suite: Suite, table: SuiteTable): string[] {
  return table.models ?? Object.keys(suite.models);
}

/** Merges the suite's changes to a row in every table with its changes in this table, which take precedence. */
export function variationOf(suite: Suite, table: SuiteTable, row: string): Variation {
  const inEveryTable: Variation | undefined = suite.rows[row];
  const inThisTable: Variation | undefined = table.rows[row];
  return { ...inEveryTable, ...inThisTable, options: { ...inEveryTable?.options, ...inThisTable?.options } };
}

/** Returns the value of `--eval` for a text that a column names, or undefined if the suite leaves that text out. */
export function textOf({ texts }: Suite, name: string): string | undefined {
  if (texts[name] === null) return undefined;
  return texts[name]?.text ?? name;
}

/**
 * Plans all jobs, and gives `sharedOptions` to each. The jobs are ordered by table and then by seed, so that an
 * interrupted run leaves tables that are complete for some seeds.
 */
export async function planSuite(suite: Suite, sharedOptions: Partial<Options>): Promise<SuitePlan> {
  const jobsById = new Map<string, Job>();
  const cells: SuitePlan["cells"] = {};
  for (const [name, table] of Object.entries(suite.tables)) {
    cells[name] = emptyCells(suite, table);
    const samples = cells[name].flatMap((cell) => seedsOf(suite, table, cell).map((seed) => ({ cell, seed })));
    samples.sort((a, b) => a.seed - b.seed);
    for (const { cell, seed } of samples) {
      const job = await planJob(suite, table, cell, { seed, ...sharedOptions }).catch((error) => {
        if (!(error instanceof InputError)) throw error;
        throw new InputError(`In the row ${cell.row} of the table ${name}: ${error.message}`);
      });
      if (job === undefined) continue;
      if (!jobsById.has(job.id)) jobsById.set(job.id, job);
      cell.jobs.set(seed, jobsById.get(job.id)!);
    }
  }
  return { cells, jobs: [...jobsById.values()] };
}

/** Returns a cell without jobs for each model, row and column of a table. */
function emptyCells(suite: Suite, table: SuiteTable): PlannedCell[] {
  const cells: PlannedCell[] = [];
  for (const model of modelsOf(suite, table)) {
    for (const row of Object.keys(table.definition.rows)) {
      for (const column of Object.keys(table.definition.columns)) cells.push({ model, row, column, jobs: new Map() });
    }
  }
  return cells;
}

/** Returns the seeds that a cell is measured with. The dense model does not depend on the seed, so it runs once. */
function seedsOf(suite: Suite, table: SuiteTable, { model, row }: PlannedCell): number[] {
  const variation = variationOf(suite, table, row);
  if (variation.models && !variation.models.includes(model)) return [];
  if (table.definition.rows[row].dense) return [0];
  return variation.seeds ?? table.seeds ?? suite.seeds;
}

/** Merges the options that apply to a cell. Where several places set an option, the later one wins. */
function mergeOptions(suite: Suite, table: SuiteTable, { model, row }: PlannedCell): Partial<Options> {
  const rowDefinition = table.definition.rows[row];
  return {
    model: suite.models[model].model,
    // A row uses the paper's method unless it names another preset.
    preset: "paper",
    ...suite.options,
    ...table.definition.options,
    ...rowDefinition.options,
    ...table.options,
    ...table.modelOptions[model],
    ...variationOf(suite, table, row).options,
    ...(rowDefinition.dense ? DENSE_OPTIONS : {}),
  } as Partial<Options>;
}

/** Returns the job for one seed of a cell, or undefined if the cell stays empty. `finalOptions` override all others. */
async function planJob(
  suite: Suite,
  table: SuiteTable,
  cell: PlannedCell,
  finalOptions: Partial<Options>,
): Promise<Job | undefined> {
  const row = table.definition.rows[cell.row];
  const column = table.definition.columns[cell.column];
  const measure = MEASURES[column.measure];
  // The options for scoring are set aside, and added back only where the column needs them.
  const { tasks, taskLimit, evalWindows, eval: _, ...methodOptions } = mergeOptions(suite, table, cell);
  const target = measure.target(await resolveOptions(methodOptions));
  if (row.dense && !measure.appliesToDense) return undefined;

  const textOptions = target === "eval" ? scoredTextOptions(suite, table, column, evalWindows) : {};
  if (textOptions === undefined) return undefined;
  const isZeroShot = column.measure === "zeroShot";
  if (isZeroShot && !tasks) return undefined;
  const taskOptions = isZeroShot ? { tasks, taskLimit } : {};
  const merged = { ...methodOptions, ...textOptions, ...taskOptions, ...finalOptions };
  const options: Partial<Options> = Object.fromEntries(Object.entries(merged).filter(([, value]) => value != null));

  const resolved = withoutLimits(await resolveOptions(options));
  // The current version is left out, so that ids stay the same between releases. An older one can change the result.
  const optionsVersion = resolved.optionsVersion === OPTIONS_VERSION ? undefined : resolved.optionsVersion;
  // For the same reason, an option that earlier releases lacked is left out while it is not used.
  const unused = LATER_OPTIONS.filter((name) => resolved[name] === DEFAULTS[name]);
  const identity = canonicalJson({
    ...resolved,
    preset: undefined,
    optionsVersion,
    ...Object.fromEntries(unused.map((name) => [name, undefined])),
  });
  const id = `${target}-${sha256(identity).slice(0, 12)}`;
  const label = `${cell.model}, ${row.label}, seed ${finalOptions.seed}, ${purposeOf(column, target)}`;
  return { id, label, model: cell.model, target, options };
}

/** Says, for a job's label, what the job scores or up to which stage it runs. */
function purposeOf(column: Column, target: Job["target"]): string {
  if ("text" in column) return column.text;
  return column.measure === "zeroShot" ? "tasks" : `to ${target}`;
}

/**
 * Returns the options that choose the text for a job to score, or undefined if the suite leaves the column's text out.
 * A job scores only one text, so that a text that fails does not empty other columns. Zero-shot tasks are run together
 * with the table's first text.
 */
function scoredTextOptions(
  suite: Suite,
  { definition }: SuiteTable,
  column: Column,
  defaultWindows?: number | null,
): Partial<Options> | undefined {
  const candidates = "text" in column ? [column.text] : textNamesOf(definition);
  const name = candidates.find((candidate) => textOf(suite, candidate));
  if (name === undefined) return "text" in column ? undefined : { evalWindows: 1 };
  return { eval: [textOf(suite, name)!], evalWindows: suite.texts[name]?.windows ?? defaultWindows };
}
