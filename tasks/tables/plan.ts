/** From a suite to its cells, and the jobs that they are read from. */
import { InputError } from "../../base/errors.ts";
import { canonicalJson } from "../../formats/json.ts";
import { sha256 } from "../../workflow/hashing.ts";
import { resolveOptions } from "../options/resolve.ts";
import { type Options, withoutLimits } from "../options/schema.ts";
import type { Column, Cut, Suite, SuiteTable } from "./definitions.ts";
import type { Job } from "./job.ts";
import { MEASURES } from "./measures.ts";

/** A cell of ours, with a job for each of its seeds. It has none if the suite leaves it out. */
export interface PlannedCell {
  readonly model: string;
  readonly row: string;
  readonly column: string;
  readonly jobs: Map<number, Job>;
}

/** The cells of each table, and each distinct job once. */
export interface SuitePlan {
  readonly cells: Record<string, PlannedCell[]>;
  readonly jobs: Job[];
}

const DENSE = { rotation: "none", online: "none", balance: "off", weights: "rtn", bits: "w16" };

/** The models of a table. */
export function modelsOf(suite: Suite, table: SuiteTable): string[] {
  return table.models ?? Object.keys(suite.models);
}

/** What the suite changes for a row: in every table, and then in this one. */
export function cutOf(suite: Suite, table: SuiteTable, row: string): Cut {
  const [general, special]: (Cut | undefined)[] = [suite.rows[row], table.rows[row]];
  return { ...general, ...special, options: { ...general?.options, ...special?.options } };
}

/** The `--eval` of a text that a column names, or undefined if the suite leaves it out. */
export function textOf({ texts }: Suite, name: string): string | undefined {
  return texts[name] === null ? undefined : texts[name]?.text ?? name;
}

/** Plans the tables in order, and within each one seed after the other, so that a run cut short leaves whole tables. */
export async function planSuite(suite: Suite, shared: Partial<Options>): Promise<SuitePlan> {
  const jobs = new Map<string, Job>();
  const cells: SuitePlan["cells"] = {};
  for (const [name, table] of Object.entries(suite.tables)) {
    const { rows, columns } = table.definition;
    cells[name] = modelsOf(suite, table).flatMap((model) =>
      Object.keys(rows).flatMap((row) =>
        Object.keys(columns).map((column) => ({ model, row, column, jobs: new Map() }))
      )
    );
    const samples = cells[name].flatMap((cell) => {
      const { models, seeds = table.seeds ?? suite.seeds } = cutOf(suite, table, cell.row);
      if (models && !models.includes(cell.model)) return [];
      return (rows[cell.row].dense ? [0] : seeds).map((seed) => ({ cell, seed }));
    });
    for (const { cell, seed } of samples.sort((a, b) => a.seed - b.seed)) {
      const job = await jobOf(suite, table, cell, { seed, ...shared }).catch((error) => {
        if (!(error instanceof InputError)) throw error;
        throw new InputError(`In the row ${cell.row} of the table ${name}: ${error.message}`);
      });
      if (job === undefined) continue;
      if (!jobs.has(job.id)) jobs.set(job.id, job);
      cell.jobs.set(seed, jobs.get(job.id)!);
    }
  }
  return { cells, jobs: [...jobs.values()] };
}

async function jobOf(
  suite: Suite,
  table: SuiteTable,
  { model, row, column }: PlannedCell,
  last: Partial<Options>,
): Promise<Job | undefined> {
  const { definition, definition: { rows: { [row]: { label, dense, options: own } } } } = table;
  const { tasks, taskLimit, evalWindows, eval: _, ...method } = {
    model: suite.models[model].model,
    // A row is the paper's method unless it names a preset.
    preset: "paper",
    ...suite.options,
    ...definition.options,
    ...own,
    ...table.options,
    ...table.modelOptions[model],
    ...cutOf(suite, table, row).options,
    ...(dense && DENSE),
  } as Partial<Options>;
  const measured = definition.columns[column];
  const { measure } = measured;
  const target = MEASURES[measure].target(await resolveOptions(method));
  if (dense && !MEASURES[measure].ofDense) return undefined;

  const scored = target === "eval" ? scoring(suite, table, measured, evalWindows) : {};
  if (scored === undefined || (measure === "zeroShot" && !tasks)) return undefined;
  const given = { ...method, ...scored, ...(measure === "zeroShot" && { tasks, taskLimit }), ...last };
  const options: Partial<Options> = Object.fromEntries(Object.entries(given).filter(([, value]) => value != null));
  const filled = canonicalJson({ ...withoutLimits(await resolveOptions(options)), preset: undefined });
  const id = `${target}-${sha256(filled).slice(0, 12)}`;
  const subject = "text" in measured ? measured.text : measure === "zeroShot" ? "tasks" : `to ${target}`;
  return { id, label: `${model}, ${label}, seed ${last.seed}, ${subject}`, model, target, options };
}

/** One text for each job, so that a text that fails empties no other column. Tasks go with the table's first text. */
function scoring(
  suite: Suite,
  { definition }: SuiteTable,
  column: Column,
  windows?: number | null,
): Partial<Options> | undefined {
  const names = ("text" in column ? [column] : Object.values(definition.columns))
    .flatMap((each) => ("text" in each && textOf(suite, each.text) ? [each.text] : []));
  if (names.length === 0) return "text" in column ? undefined : { evalWindows: 1 };
  return { eval: [textOf(suite, names[0])!], evalWindows: suite.texts[names[0]]?.windows ?? windows };
}
