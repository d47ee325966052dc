/** What the command line changes in a suite. */
import { InputError } from "../../base/errors.ts";
import { mapValues } from "../../base/records.ts";
import { silent } from "../../base/reporter.ts";
import { openRepository } from "../../formats/hub/repository.ts";
import { openCorpus } from "../../formats/text/corpus.ts";
import { resolveOptions } from "../options/resolve.ts";
import { openCalibration } from "../pipeline/calibration.ts";
import { checkNames, type Suite } from "./definitions.ts";

/** A part of a suite, and local copies of what it names, each as `NAME=PATH`. */
export interface Choices {
  /** Tables, separated by commas. */
  readonly only?: string;
  readonly model?: readonly string[];
  readonly calibration?: string;
  readonly eval?: readonly string[];
  /** Replaces the suite's `tasks`. */
  readonly tasks?: string;
}

/** The suite with the choices made. A name that it lacks, or a file that cannot be read, is an error now. */
export async function applyChoices(suite: Suite, choices: Choices): Promise<Suite> {
  const only = choices.only?.split(",").map((name) => name.trim()) ?? Object.keys(suite.tables);
  checkNames(only, Object.keys(suite.tables), "Each table of --only must be");

  const options = await resolveOptions(suite.options);
  const textNames = Object.values(suite.tables).flatMap(({ definition }) => Object.values(definition.columns))
    .flatMap((column) => ("text" in column ? [column.text] : []));
  const models = replacements("--model", choices.model ?? [], Object.keys(suite.models));
  const texts = replacements("--eval", choices.eval ?? [], textNames);
  const [calibration] = Object.values(
    replacements("--calibration", choices.calibration ? [choices.calibration] : [], [options.calibration]),
  );

  const [column, encoding] = [options.textColumn ?? undefined, options.textEncoding ?? undefined];
  const reading = { column, encoding, reporter: silent };
  if (calibration) await openCalibration(calibration, reading);
  for (const path of Object.values(texts)) await openCorpus(path, { ...reading, role: "evaluation" });
  for (const path of Object.values(models)) await openRepository(path, { reporter: silent });

  return {
    ...suite,
    models: { ...suite.models, ...mapValues(models, (model) => ({ model })) },
    replaced: Object.keys(models),
    options: { ...suite.options, ...(calibration && { calibration }), ...(choices.tasks && { tasks: choices.tasks }) },
    texts: { ...suite.texts, ...mapValues(texts, (text, name) => ({ ...suite.texts[name], text })) },
    tables: Object.fromEntries(only.map((name) => [name, suite.tables[name]])),
  };
}

/** Both a name and a path may hold "=". Where the suite has one name only, the path will do. */
function replacements(flag: string, values: readonly string[], names: readonly string[]): Record<string, string> {
  const known = [...new Set(names)];
  return Object.fromEntries(values.map((value) => {
    const name = known.find((name) => value.startsWith(`${name}=`) && value !== `${name}=`);
    if (name !== undefined) return [name, value.slice(name.length + 1)];
    if (known.length === 1) return [known[0], value];
    throw new InputError(
      `${flag} must be NAME=PATH with a NAME of ${known.join(" | ")}, not ${JSON.stringify(value)}.`,
    );
  }));
}
