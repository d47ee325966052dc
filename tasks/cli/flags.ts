/** The flags for the options of a run, which are made from the options' schema. */
import { type Command, Option } from "commander";
import { z } from "zod";
import { servedFormat } from "../../models/grids/served.ts";
import { PRESETS } from "../options/presets.ts";
import { DEFAULTS, flagOf, negatedFlagOf, type Options, optionsSchema } from "../options/schema.ts";
import { advanced, HEADINGS } from "./help.ts";
import { COMMON_OPTIONS, OPTION_GROUPS } from "./option_groups.ts";

/** What each option is when no flag is given. */
const SHOWN_DEFAULTS = { ...DEFAULTS, ...PRESETS[DEFAULTS.preset] };

/** The help names only these served formats as presets, since all are too many. It lists all under `--grid`. */
const USUAL_FORMATS = [
  "q2_k",
  "q3_k_m",
  "q4_k_m",
  "q5_k_m",
  "q6_k",
  "iq4_nl",
  "iq4_xs",
  "mlx4",
  "w4a16",
  "w4a8",
  "w4a4",
  "w8a8",
  "nvfp4",
  "mxfp4",
  "fp8",
];
const USUAL_PRESETS = Object.keys(PRESETS).filter((name) => !servedFormat(name) || USUAL_FORMATS.includes(name));

/** Adds a flag for each option of a run. A flag that is not given stays unset, so that the preset decides. */
export function withRunFlags(program: Command): Command {
  return withFlagsOf(program, Object.keys(OPTION_GROUPS) as (keyof Options)[]);
}

/** The flag `--dry-run` of the verbs that quantize a whole model. */
export function dryRunOption(): Option {
  const help = "only estimate the time, memory, disk and output size, from the model's config";
  return new Option("--dry-run", help).helpGroup(HEADINGS.everyday);
}

/** Adds a flag for each of the named options of a run. */
export function withFlagsOf(program: Command, names: readonly (keyof Options)[]): Command {
  for (const name of names) {
    const option = optionFor(name);
    program.optionsGroup(HEADINGS[OPTION_GROUPS[name]]);
    program.addOption(COMMON_OPTIONS.includes(name) ? option : advanced(option));
    if (option.isBoolean()) program.addOption(new Option(negatedFlagOf(name)).hideHelp());
  }
  return program;
}

function optionFor(name: keyof Options): Option {
  const flag = flagOf(name);
  const help = helpFor(name);
  const type = typeOf(name);
  if (type instanceof z.ZodBoolean) return new Option(flag, help);
  if (type instanceof z.ZodNumber) return new Option(`${flag} <number>`, help).argParser(numberOrText);
  const option = new Option(`${flag} <value>`, help);
  if (type instanceof z.ZodArray) return option.argParser(appendToList);
  return name === "calibration" ? option.argParser(joinWithCommas) : option;
}

/** The schema of an option's values other than null. */
function typeOf(name: keyof Options): unknown {
  const schema: z.ZodType = optionsSchema.shape[name];
  return schema instanceof z.ZodNullable ? schema.unwrap() : schema;
}

/** The option's description, followed by its choices and its default. */
function helpFor(name: keyof Options): string {
  const type = typeOf(name);
  const defaultValue = SHOWN_DEFAULTS[name];
  let help = optionsSchema.shape[name].description!;
  if (type instanceof z.ZodEnum) help += `: ${type.options.join(" | ")}`;
  if (name === "preset") help += `: ${USUAL_PRESETS.join(" | ")}, or any other --grid`;
  if (defaultValue !== null && defaultValue !== false) help += ` (default: ${defaultValue})`;
  return help;
}

/** Parses a repeatable flag whose option is a list. */
function appendToList(value: string, earlier: string[] = []): string[] {
  return [...earlier, value];
}

/** Parses a repeatable flag whose option is one text with commas. */
export function joinWithCommas(value: string, earlier?: string): string {
  return earlier === undefined ? value : `${earlier},${value}`;
}

/** Parses a number. Any other text stays text, so that the check of the options can quote it. */
export function numberOrText(value: string): number | string {
  return value.trim() !== "" && Number.isFinite(Number(value)) ? Number(value) : value;
}
