import { InputError } from "../../base/errors.ts";
import { isRecord, readJson } from "../../formats/json.ts";
import { PRESETS, SIZED_PRESET } from "./presets.ts";
import { arePrinted, optionsImpliedBy, versionOf } from "./releases.ts";
import { type CompleteOptions, DEFAULTS, flagOf, type Options, optionsSchema, withoutLimits } from "./schema.ts";

/** The schema of any subset of the options. */
const SOME_OPTIONS = optionsSchema.partial();

/** The options of a run that may be null, each as null. The limits are not among them, since no result needs those. */
const NULL_OPTIONS: Partial<Options> = Object.fromEntries(
  Object.entries(withoutLimits(DEFAULTS)).filter(([, value]) => value === null),
);

/**
 * Checks the given options, and fills in the rest from their preset and then from the defaults. Options that a release
 * printed, given directly or as a preset file, keep the meaning that they had in that release.
 */
export async function resolveOptions(given: Partial<Options> = {}): Promise<CompleteOptions> {
  const flags = check(given, flagOf);
  const presetName = flags.preset ?? impliedPreset(flags);
  const preset = check(await readPreset(presetName), (key) => `"${key}" in the preset ${presetName}`);
  if ("preset" in preset && !arePrinted(preset)) {
    throw new InputError(`The preset ${presetName} cannot name another preset. List its options.`);
  }

  const chosen = withVersion(preset);
  // --clip 1 asks for no clipping at all.
  if (flags.clip === 1) chosen.clipTails = false;
  // A served preset's effort does not outlast its grid.
  if (flags.grid === "integer") chosen.effort = null;
  Object.assign(chosen, withVersion(flags));
  // Without rotations there are no Hadamard transforms at inference either, unless they are asked for.
  if (chosen.rotation === "none") chosen.online ??= "none";
  return { ...DEFAULTS, ...chosen, preset: presetName };
}

/** The preset of options that name none. A size asks for a served format: that of `--grid`, or else GGUF. */
export function impliedPreset({ size, bitsPerWeight, grid }: Partial<Options>): string {
  if (!size && !bitsPerWeight) return DEFAULTS.preset;
  return grid === undefined || grid === "integer" ? SIZED_PRESET : grid;
}

/** Adds what the version of `options` implies, so that nothing is taken from a preset that has changed since. */
function withVersion(options: Partial<Options>): Partial<Options> {
  const optionsVersion = versionOf(options);
  if (optionsVersion === undefined) return { ...options };
  // Null has no flag, so an option that is missing from printed options was null.
  const nulls = arePrinted(options) ? NULL_OPTIONS : {};
  return { ...nulls, ...optionsImpliedBy(optionsVersion), ...options, optionsVersion };
}

async function readPreset(name: string): Promise<unknown> {
  if (Object.hasOwn(PRESETS, name)) return PRESETS[name];
  if (!/[./\\]/.test(name)) {
    throw new InputError(`--preset must be one of ${Object.keys(PRESETS).join(" | ")}, or a JSON file, not "${name}".`);
  }
  const preset = await readJson(name);
  if (!isRecord(preset)) throw new InputError(`The preset ${name} must be a JSON object of options.`);
  return preset;
}

/** Validates options, and throws an `InputError` for the first fault. `nameOf` names an option in its message. */
function check(given: unknown, nameOf: (key: string) => string): Partial<Options> {
  const entries = Object.entries(given as object).filter(([, value]) => value !== undefined);
  const values = Object.fromEntries(entries.map(([key, value]) => normalize(key, value)));
  const { data, error } = SOME_OPTIONS.safeParse(values);
  if (data) return data;
  const [issue] = error.issues;
  if (issue.code === "unrecognized_keys") throw new InputError(`${nameOf(issue.keys[0])} is not an option.`);
  const key = String(issue.path[0]);
  const shown = typeof values[key] === "number" ? values[key] : JSON.stringify(values[key]);
  throw new InputError(`${nameOf(key)} ${issue.message}, not ${shown}.`);
}

/** Gives an option its one spelling. It accepts `kv-clip`, `W4A4`, `Q4_K_M`, `r2,r1`, and a text for a list of one. */
function normalize(name: string, value: unknown): [string, unknown] {
  const key = name.replace(/-(\w)/g, (_, letter: string) => letter.toUpperCase());
  if (typeof value !== "string") return [key, value];
  if (key === "eval" || key === "tensorType") return [key, [value]];
  const isPresetName = Object.hasOwn(PRESETS, value.toLowerCase());
  if ((key === "preset" || key === "grid") && isPresetName) return [key, value.toLowerCase()];
  if (!["bits", "learn", "online"].includes(key)) return [key, value];
  return [key, value.toLowerCase().split(/\s*,\s*/).sort().join(",")];
}
