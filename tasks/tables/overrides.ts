/** Applies the flags that choose some of a suite's tables, or replace its models and texts. */
import { InputError } from "../../base/errors.ts";
import { mapValues } from "../../base/records.ts";
import { silent } from "../../base/reporter.ts";
import { openRepository } from "../../formats/hub/repository.ts";
import { openCorpus } from "../../formats/text/corpus.ts";
import { resolveOptions } from "../options/resolve.ts";
import { openCalibration } from "../pipeline/calibration.ts";
import { checkNames, type Suite, textNamesOf } from "./definitions.ts";

/** The flags that change a suite. `model`, `calibration` and `eval` give local copies, each as `NAME=PATH`. */
export interface Overrides {
  /** The names of the tables to make, separated by commas. */
  readonly only?: string;
  readonly model?: readonly string[];
  readonly calibration?: string;
  readonly eval?: readonly string[];
  /** The zero-shot tasks to run in place of the suite's. */
  readonly tasks?: string;
}

/** Returns the changed suite. An unknown name or an unreadable file is refused here, before any job runs. */
export async function applyOverrides(suite: Suite, overrides: Overrides): Promise<Suite> {
  const tableNames = overrides.only?.split(",").map((name) => name.trim()) ?? Object.keys(suite.tables);
  checkNames(tableNames, Object.keys(suite.tables), "Each table of --only must be");

  const options = await resolveOptions(suite.options);
  const textNames = Object.values(suite.tables).flatMap(({ definition }) => textNamesOf(definition));
  const modelPaths = parsePaths("--model", overrides.model ?? [], Object.keys(suite.models));
  const textPaths = parsePaths("--eval", overrides.eval ?? [], textNames);
  const calibrationValues = overrides.calibration ? [overrides.calibration] : [];
  const [calibration] = Object.values(parsePaths("--calibration", calibrationValues, [options.calibration]));

  // The files are opened only to find out whether they can be read.
  const textSettings = {
    column: options.textColumn ?? undefined,
    encoding: options.textEncoding ?? undefined,
    reporter: silent,
  };
  if (calibration) await openCalibration(calibration, textSettings);
  for (const path of Object.values(textPaths)) await openCorpus(path, { ...textSettings, role: "evaluation" });
  for (const path of Object.values(modelPaths)) await openRepository(path, { reporter: silent });

  const suiteOptions = { ...suite.options };
  if (calibration) suiteOptions.calibration = calibration;
  if (overrides.tasks) suiteOptions.tasks = overrides.tasks;
  return {
    ...suite,
    models: { ...suite.models, ...mapValues(modelPaths, (model) => ({ model })) },
    replacedModels: Object.keys(modelPaths),
    options: suiteOptions,
    texts: { ...suite.texts, ...mapValues(textPaths, (text, name) => ({ ...suite.texts[name], text })) },
    tables: Object.fromEntries(tableNames.map((name) => [name, suite.tables[name]])),
  };
}

/**
 * Parses values of the form `NAME=PATH` into a record of paths by name. Both parts may contain "=", so a value is
 * matched against the known names. If there is only one name, a bare path is accepted too.
 */
function parsePaths(flag: string, values: readonly string[], names: readonly string[]): Record<string, string> {
  const knownNames = [...new Set(names)];
  const entries = values.map((value) => {
    const name = knownNames.find((name) => value.startsWith(`${name}=`) && value !== `${name}=`);
    if (name !== undefined) return [name, value.slice(name.length + 1)];
    if (knownNames.length === 1) return [knownNames[0], value];
    throw new InputError(
      `${flag} must be NAME=PATH with a NAME of ${knownNames.join(" | ")}, not ${JSON.stringify(value)}.`,
    );
  });
  return Object.fromEntries(entries);
}
