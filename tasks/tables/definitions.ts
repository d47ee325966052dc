/** The JSON schemas of suites and of table definitions, and the code that reads and validates them. */
import { join } from "node:path";
import { z } from "zod";
import { InputError } from "../../base/errors.ts";
import { readJson } from "../../formats/json.ts";
import { count, text } from "../options/fields.ts";

/** The name of a table, row or column. It is restricted because a table's name becomes a file name. */
const id = z.string().regex(
  /^[a-z][a-zA-Z0-9-]*$/,
  "must be letters, digits and hyphens, and start with a lowercase letter",
);
/** Options are validated later, when all the options of a job have been merged. */
const options = z.record(z.string(), z.unknown());
const notes = z.array(text).default([]);
const seeds = z.array(z.int().min(0)).min(1).refine((list) => new Set(list).size === list.length, "must all differ");
const isNotEmpty = (record: object): boolean => Object.keys(record).length > 0;

const columnSchema = z.discriminatedUnion("measure", [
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

const definitionSchema = z.strictObject({
  title: text,
  notes,
  /** Splits the table into sections, one for each model or for each column. Every section has all the rows. */
  groups: z.enum(["model", "column"]).optional(),
  /** `scatter` plots the second column against the first, and `budgets` draws each row's columns as a line. */
  plot: z.enum(["scatter", "budgets"]).optional(),
  /** The row from which the measure `gap` is counted. */
  baseline: id.optional(),
  options: options.default({}),
  rows: z.record(id, z.strictObject({ label: text, options: options.default({}), dense: z.boolean().default(false) }))
    .refine(isNotEmpty, "must not be empty"),
  columns: z.record(id, columnSchema).refine(isNotEmpty, "must not be empty"),
}).refine(
  ({ baseline = "", rows, columns }) =>
    Object.hasOwn(rows, baseline) || Object.values(columns).every(({ measure }) => measure !== "gap"),
  { path: ["baseline"], error: "must name a row, since a column measures the gap" },
).refine(
  ({ plot, columns }) => {
    if (plot === "scatter") return Object.keys(columns).length === 2;
    if (plot === "budgets") return Object.values(columns).every((column) => "budget" in column);
    return true;
  },
  { path: ["plot"], error: "scatter needs two columns, and budgets needs a budget in each column" },
);

const variationSchema = z.strictObject({
  models: z.array(text).optional(),
  seeds: seeds.optional(),
  options: options.default({}),
});

const suiteSchema = z.strictObject({
  notes,
  /** `config` stands in for the model's config.json in a dry run. */
  models: z.record(text, z.strictObject({ model: text, config: options.optional() }))
    .refine(isNotEmpty, "must not be empty"),
  seeds: seeds.default([0]),
  options: options.default({}),
  /** The text to score for each name that a column uses. Null leaves the cells of such columns empty. */
  texts: z.record(text, z.strictObject({ text: text.optional(), windows: count.optional() }).nullable()).default({}),
  /** Changes to the rows of a given name, in every table. */
  rows: z.record(id, variationSchema).default({}),
  tables: z.record(
    id,
    variationSchema.extend({
      definition: definitionSchema.optional(),
      modelOptions: z.record(text, options).default({}),
      rows: z.record(id, variationSchema).default({}),
    }),
  ).refine(isNotEmpty, "must not be empty")
    .refine(
      (tables) => !("tables" in tables),
      'must not have one named "tables", because the combined files have that name',
    ),
});

/** What a column measures. */
export type Column = z.infer<typeof columnSchema>;
/** The definition of a table, in which each row is a set of options and each column is a measure. */
export type Definition = z.infer<typeof definitionSchema>;
/** The models, seeds or options that one table or row uses in place of the suite's. */
export type Variation = z.infer<typeof variationSchema>;
/** A suite's entry for a table, with the table's definition. */
export type SuiteTable = z.infer<typeof suiteSchema>["tables"][string] & {
  readonly definition: Definition;
  /** Whether the definition comes from data/tables, and not from the suite's file. */
  readonly builtIn: boolean;
};
/** Which tables to make, on which models, seeds and budgets. */
export type Suite = Omit<z.infer<typeof suiteSchema>, "tables"> & {
  readonly tables: Record<string, SuiteTable>;
  /** The names of the models for which `--model` gave another location. */
  readonly replacedModels: readonly string[];
};

const DATA_FOLDER = join(import.meta.dirname!, "..", "..", "data");

/** Reads and validates a suite. `name` is either the name of a built-in suite or the path of a JSON file. */
export async function readSuite(name: string): Promise<Suite> {
  const isPath = /[./\\]/.test(name);
  const path = isPath ? name : await builtInPath("suites", name, "--suite must be a JSON file or");
  const parsed = await readValidated(suiteSchema, path);
  const tables: Suite["tables"] = {};
  for (const [tableName, entry] of Object.entries(parsed.tables)) {
    let definition = entry.definition;
    if (!definition) {
      const errorPrefix = `A table of ${name} must have a "definition" or be`;
      definition = await readValidated(definitionSchema, await builtInPath("tables", tableName, errorPrefix));
    }
    tables[tableName] = { ...entry, builtIn: !entry.definition, definition };
  }
  const suite = { ...parsed, tables, replacedModels: [] };
  checkReferences(suite, name);
  return suite;
}

/** Returns the names of the texts that a table's columns score, in order and possibly with repeats. */
export function textNamesOf({ columns }: Definition): string[] {
  return Object.values(columns).flatMap((column) => ("text" in column ? [column.text] : []));
}

/** Throws unless all `names` are among `knownNames`. The message is `errorPrefix` followed by "one of ...". */
export function checkNames(names: readonly string[], knownNames: readonly string[], errorPrefix: string): void {
  const unknownName = names.find((name) => !knownNames.includes(name));
  if (unknownName === undefined) return;
  const choices = [...new Set(knownNames)].join(" | ");
  throw new InputError(`${errorPrefix} one of ${choices}, not ${JSON.stringify(unknownName)}.`);
}

/** Checks that every row and every model that the suite refers to exists. */
function checkReferences({ models, rows, tables }: Suite, suiteName: string): void {
  const modelsIn = (variations: Variation[]): string[] => variations.flatMap((variation) => variation.models ?? []);
  const modelNames = modelsIn(Object.values(rows));
  for (const [tableName, table] of Object.entries(tables)) {
    const errorPrefix = `In ${suiteName}, a row of ${tableName} must be`;
    checkNames(Object.keys(table.rows), Object.keys(table.definition.rows), errorPrefix);
    modelNames.push(...modelsIn([table, ...Object.values(table.rows)]), ...Object.keys(table.modelOptions));
  }
  const definedRows = Object.values(tables).flatMap(({ definition }) => Object.keys(definition.rows));
  checkNames(Object.keys(rows), definedRows, `In ${suiteName}, a row must be`);
  checkNames(modelNames, Object.keys(models), `In ${suiteName}, a model must be`);
}

/** Returns the path of a built-in suite or table, or throws an error that lists those that exist. */
async function builtInPath(kind: "suites" | "tables", name: string, errorPrefix: string): Promise<string> {
  const folder = join(DATA_FOLDER, kind);
  const builtInNames = await Array.fromAsync(Deno.readDir(folder), (file) => file.name.replace(/\.json$/, ""));
  checkNames([name], builtInNames.sort(), errorPrefix);
  return join(folder, `${name}.json`);
}

async function readValidated<Shape>(schema: z.ZodType<Shape>, path: string): Promise<Shape> {
  const { data, error } = schema.safeParse(await readJson(path));
  if (!error) return data;
  const [issue] = error.issues;
  // For a record's invalid key, Zod puts the useful message into a nested issue.
  const { message } = issue.code === "invalid_key" ? issue.issues[0] : issue;
  const location = issue.path.length > 0 ? `${path}, at ${issue.path.join(".")}` : path;
  throw new InputError(`${location}: ${message}.`);
}
