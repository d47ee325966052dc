/** The formats of table definitions and suites, and how they are read. */
import { join } from "node:path";
import { z } from "zod";
import { InputError } from "../../base/errors.ts";
import { readJson } from "../../formats/json.ts";
import { count, text } from "../options/fields.ts";

/** A name that is also a file's. */
const id = z.string().regex(/^[a-z][a-zA-Z0-9-]*$/, "must be letters, digits and hyphens, from a small letter");
/** Checked as a whole, once a job's are put together. */
const options = z.record(z.string(), z.unknown());
const notes = z.array(text).default([]);
const seeds = z.array(z.int().min(0)).min(1).refine((list) => new Set(list).size === list.length, "must all differ");
const isFilled = (record: object): boolean => Object.keys(record).length > 0;

const column = z.discriminatedUnion("measure", [
  z.strictObject({ measure: z.enum(["perplexity", "gap", "kl"]), text }),
  z.strictObject({ measure: z.literal("missProbability"), budget: count }),
  z.strictObject({
    measure: z.enum([
      "zeroShot",
      "optimizationTime",
      "calibrationTime",
      "calibrationMemory",
      "calibrationDisk",
      "quantizationTime",
      "extraMultiplications",
    ]),
  }),
]);

const definition = z.strictObject({
  title: text,
  notes,
  /** What the rows are repeated for. Whatever else varies goes across. */
  groups: z.enum(["model", "column"]).optional(),
  /** `scatter` draws the second column against the first; `budgets` draws each row's columns as a line. */
  plot: z.enum(["scatter", "budgets"]).optional(),
  /** The row whose gap to the dense model the others close. */
  baseline: id.optional(),
  options: options.default({}),
  rows: z.record(id, z.strictObject({ label: text, options: options.default({}), dense: z.boolean().default(false) }))
    .refine(isFilled, "must not be empty"),
  columns: z.record(id, column).refine(isFilled, "must not be empty"),
}).refine(
  ({ baseline = "", rows, columns }) =>
    Object.hasOwn(rows, baseline) || Object.values(columns).every(({ measure }) => measure !== "gap"),
  { path: ["baseline"], error: "must name a row, since a column measures the gap" },
).refine(
  ({ plot, columns }) =>
    plot === "scatter"
      ? Object.keys(columns).length === 2
      : !plot || Object.values(columns).every((each) => "budget" in each),
  { path: ["plot"], error: "scatter needs two columns, and budgets a budget in each column" },
);

const cut = z.strictObject({ models: z.array(text).optional(), seeds: seeds.optional(), options: options.default({}) });

const suite = z.strictObject({
  notes,
  /** `config` stands in for the model's config.json in a dry run. */
  models: z.record(text, z.strictObject({ model: text, config: options.optional() }))
    .refine(isFilled, "must not be empty"),
  seeds: seeds.default([0]),
  options: options.default({}),
  /** What is scored for a text that a column names. Null leaves its cells empty. */
  texts: z.record(text, z.strictObject({ text: text.optional(), windows: count.optional() }).nullable()).default({}),
  /** For the rows of this name in every table. */
  rows: z.record(id, cut).default({}),
  tables: z.record(
    id,
    cut.extend({
      definition: definition.optional(),
      modelOptions: z.record(text, options).default({}),
      rows: z.record(id, cut).default({}),
    }),
  ).refine(isFilled, "must not be empty")
    .refine((tables) => !("tables" in tables), 'must not have one named "tables", as the files of them all are'),
});

/** What a column measures. */
export type Column = z.infer<typeof column>;
/** A table: its rows are sets of options, and its columns are measures. */
export type Definition = z.infer<typeof definition>;
/** Fewer models or seeds, or other options, for a table or a row. */
export type Cut = z.infer<typeof cut>;
/** A suite's entry for a table, with the table's definition. */
export type SuiteTable = z.infer<typeof suite>["tables"][string] & {
  readonly definition: Definition;
  /** Whether the definition is one of ours. */
  readonly shipped: boolean;
};
/** Which tables to make, on which models, seeds and budgets. */
export type Suite = Omit<z.infer<typeof suite>, "tables"> & {
  readonly tables: Record<string, SuiteTable>;
  /** The models that the user reads from elsewhere than the suite says. */
  readonly replaced: readonly string[];
};

const DATA = join(import.meta.dirname!, "..", "..", "data");

/** Reads and checks one of our suites, or a user's file. */
export async function readSuite(name: string): Promise<Suite> {
  const path = /[./\\]/.test(name) ? name : await shipped("suites", name, "--suite must be a JSON file or");
  const parsed = await readChecked(suite, path);
  const tables: Suite["tables"] = {};
  for (const [table, entry] of Object.entries(parsed.tables)) {
    const demand = `A table of ${name} must have a "definition" or be`;
    tables[table] = {
      ...entry,
      shipped: !entry.definition,
      definition: entry.definition ?? await readChecked(definition, await shipped("tables", table, demand)),
    };
  }
  const whole = { ...parsed, tables, replaced: [] };
  checkReferences(whole, name);
  return whole;
}

/** Throws unless each of `names` is `known`. */
export function checkNames(names: readonly string[], known: readonly string[], where: string): void {
  const stray = names.find((name) => !known.includes(name));
  if (stray === undefined) return;
  throw new InputError(`${where} one of ${[...new Set(known)].join(" | ")}, not ${JSON.stringify(stray)}.`);
}

function checkReferences({ models, rows, tables }: Suite, name: string): void {
  const cuts = Object.values(rows);
  for (const [table, entry] of Object.entries(tables)) {
    checkNames(Object.keys(entry.rows), Object.keys(entry.definition.rows), `In ${name}, a row of ${table} must be`);
    cuts.push(entry, ...Object.values(entry.rows), { models: Object.keys(entry.modelOptions), options: {} });
  }
  const allRows = Object.values(tables).flatMap(({ definition }) => Object.keys(definition.rows));
  checkNames(Object.keys(rows), allRows, `In ${name}, a row must be`);
  checkNames(cuts.flatMap(({ models = [] }) => models), Object.keys(models), `In ${name}, a model must be`);
}

async function shipped(folder: string, name: string, demand: string): Promise<string> {
  const files = await Array.fromAsync(Deno.readDir(join(DATA, folder)), (file) => file.name.replace(/\.json$/, ""));
  checkNames([name], files.sort(), demand);
  return join(DATA, folder, `${name}.json`);
}

async function readChecked<Shape>(schema: z.ZodType<Shape>, path: string): Promise<Shape> {
  const { data, error } = schema.safeParse(await readJson(path));
  if (!error) return data;
  const [issue] = error.issues;
  const { message } = issue.code === "invalid_key" ? issue.issues[0] : issue;
  throw new InputError(`${path}${issue.path.length > 0 ? `, at ${issue.path.join(".")}` : ""}: ${message}.`);
}
