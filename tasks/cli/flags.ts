import { type Command, Option } from "commander";
import { z } from "zod";
import { PRESETS } from "../options/presets.ts";
import { DEFAULTS, flagOf, type Options, optionsSchema } from "../options/schema.ts";
import { HEADINGS } from "./help.ts";
import { OPTION_GROUPS } from "./option_groups.ts";

/** Adds a flag for each option of a run. A flag that is not given stays unset, so that the preset decides. */
export function withRunFlags(program: Command): Command {
  return withFlagsOf(program, Object.keys(OPTION_GROUPS) as (keyof Options)[]);
}

/** The same for some of the options. */
export function withFlagsOf(program: Command, names: readonly (keyof Options)[]): Command {
  for (const name of names) {
    program.optionsGroup(HEADINGS[OPTION_GROUPS[name]]);
    const schema: z.ZodType = optionsSchema.shape[name];
    const type = schema instanceof z.ZodNullable ? schema.unwrap() : schema;
    const fallback = { ...DEFAULTS, ...PRESETS[DEFAULTS.preset] }[name];
    const choices = type instanceof z.ZodEnum ? type.options : name === "preset" ? Object.keys(PRESETS) : [];
    const help = `${schema.description}${choices.length > 0 ? `: ${choices.join(" | ")}` : ""}` +
      (fallback === null || fallback === false ? "" : ` (default: ${fallback})`);
    if (type instanceof z.ZodBoolean) {
      program.option(flagOf(name), help).addOption(new Option(`--no-${flagOf(name).slice(2)}`).hideHelp());
    } else if (type instanceof z.ZodNumber) program.option(`${flagOf(name)} <number>`, help, numberOrText);
    else if (type instanceof z.ZodArray) {
      program.option(`${flagOf(name)} <value>`, help, (value, earlier: string[] = []) => [...earlier, value]);
    } else if (name === "calibration") program.option(`${flagOf(name)} <value>`, help, joinWithCommas);
    else program.option(`${flagOf(name)} <value>`, help);
  }
  return program;
}

/** Lets a flag be repeated whose option is one text. */
export function joinWithCommas(value: string, earlier?: string): string {
  return earlier === undefined ? value : `${earlier},${value}`;
}

/** Text that is no number stays text, for the check that follows to quote. */
export function numberOrText(value: string): number | string {
  return value.trim() !== "" && Number.isFinite(Number(value)) ? Number(value) : value;
}
