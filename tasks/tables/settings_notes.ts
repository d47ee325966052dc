/** Writes the notes below a table that say with which models, texts, seeds and options it was measured. */
import { basename } from "node:path";
import { DEFAULTS, flagOf, type Options } from "../options/schema.ts";
import { type Suite, type SuiteTable, textNamesOf, type Variation } from "./definitions.ts";
import { modelsOf, textOf, variationOf } from "./plan.ts";

/** The models and seeds that a table or a row runs with, unless it has a variation. */
interface Scope {
  readonly models: string[];
  readonly seeds: number[];
}

/** Lists every setting that the suite applies to a table. Files appear by name only, without their folders. */
export function settingsNotes(suite: Suite, table: SuiteTable): string[] {
  const { rows, columns } = table.definition;
  const suiteScope = { models: Object.keys(suite.models), seeds: suite.seeds };
  const tableScope = { models: modelsOf(suite, table), seeds: table.seeds ?? suite.seeds };
  const hasZeroShotColumn = Object.values(columns).some(({ measure }) => measure === "zeroShot");
  const options = { ...suite.options, ...table.options };
  if (!hasZeroShotColumn) {
    options.tasks = null;
    options.taskLimit = null;
  }

  const notes: (string | undefined)[] = [];
  notes.push(`Settings: ${[...describeOptions(options), describeSeeds(tableScope.seeds)].join(", ")}.`);
  for (const model of tableScope.models) {
    if (suite.replacedModels.includes(model)) {
      notes.push(`${model} is read from ${basename(suite.models[model].model)}.`);
    }
    const modelOptions = table.modelOptions[model];
    if (modelOptions) notes.push(`${model} runs with ${describeOptions(modelOptions).join(", ")}.`);
  }
  for (const name of new Set(textNamesOf(table.definition))) notes.push(describeText(suite, name));
  if (hasZeroShotColumn && !options.tasks) notes.push("No zero-shot tasks are run.");
  // The table's options are already listed in the first note.
  notes.push(describeVariation("This table", { ...table, options: {} }, suiteScope));
  for (const [row, { label }] of Object.entries(rows)) {
    notes.push(describeVariation(`The row ${label}`, variationOf(suite, table, row), tableScope));
  }
  return notes.filter((note) => note !== undefined);
}

/** Says what is scored for the text `name`, or returns undefined if that is the whole text of that name. */
function describeText(suite: Suite, name: string): string | undefined {
  const text = textOf(suite, name);
  const windows = suite.texts[name]?.windows;
  if (text === undefined) return `The text ${name} is not scored.`;
  if (text === name && !windows) return undefined;
  const scoredPart = windows ? `the first ${windows} windows of ${basename(text)}` : basename(text);
  return `For ${name}, our figures are on ${scoredPart}.`;
}

/** Says how a table or a row differs from the enclosing `scope`, or returns undefined if it does not. */
function describeVariation(subject: string, variation: Variation, scope: Scope): string | undefined {
  const models = scope.models.filter((model) => variation.models?.includes(model) ?? true);
  if (models.length === 0) return `${subject} is not run.`;
  const differences: string[] = [];
  if (models.length < scope.models.length) differences.push(`on ${models.join(", ")} only`);
  if (variation.seeds && variation.seeds.join() !== scope.seeds.join()) {
    differences.push(`with ${describeSeeds(variation.seeds)}`);
  }
  const flags = describeOptions(variation.options, { showDefaults: true });
  if (flags.length > 0) differences.push(`with ${flags.join(", ")}`);
  return differences.length > 0 ? `${subject} runs ${differences.join(", ")}.` : undefined;
}

function describeSeeds(seeds: readonly number[]): string {
  return `${seeds.length > 1 ? "seeds" : "seed"} ${seeds.join(", ")}`;
}

/** Formats each option that is not null as a flag with its value. */
function describeOptions(options: Record<string, unknown>, { showDefaults = false } = {}): string[] {
  return Object.entries(options).filter(([, value]) => value !== null).map(([name, value]) => {
    const flag = value === true ? flagOf(name) : `${flagOf(name)} ${withoutFolders(String(value))}`;
    const defaultValue = DEFAULTS[name as keyof Options];
    return showDefaults && defaultValue ? `${flag} (default ${defaultValue})` : flag;
  });
}

/** Shortens each path in a comma-separated list to its file name. A leading `NAME=` is kept. */
function withoutFolders(list: string): string {
  return list.split(",").map((item) => item.replace(/[^=]*[/\\](?=.)/, "")).join(",");
}
