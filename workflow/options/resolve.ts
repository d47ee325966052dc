import { InputError } from "../../base/errors.ts";
import { isRecord, readJson } from "../../formats/json.ts";
import { PRESETS } from "./presets.ts";
import { DEFAULTS, flagOf, LATER, type Options, optionsSchema } from "./schema.ts";

/** What that release always printed of the method, down to the baselines' settings, which nobody spells out by hand. */
const FIRST_RELEASE = [
  "rotation",
  "select",
  "learn",
  "online",
  "balance",
  "weights",
  "damping",
  "dartEpochs",
  "omniEpochs",
];

/** Checks the given options, and fills the rest from their preset and then from the defaults. */
export async function resolveOptions(given: Partial<Options> = {}): Promise<Options> {
  const flags = check(given, flagOf);
  const name = flags.preset ?? DEFAULTS.preset;
  const preset = check(await readPreset(name), (key) => `"${key}" in the preset ${name}`);
  const chosen = {
    ...preset,
    ...(isFirstRelease(flags) && LATER),
    ...(flags.clip === 1 && { clipTails: false }),
    ...flags,
  };
  return { ...DEFAULTS, ...(chosen.rotation === "none" && { online: "none" }), ...chosen, preset: name };
}

/**
 * Whether these are options as the first release printed them. They name their preset, and must not take from it what it
 * has gained since. As flags they lack those that are null.
 */
function isFirstRelease(given: Partial<Options>): boolean {
  return FIRST_RELEASE.every((name) => name in given);
}

async function readPreset(name: string): Promise<unknown> {
  if (Object.hasOwn(PRESETS, name)) return PRESETS[name];
  if (!/[./\\]/.test(name)) {
    throw new InputError(`--preset must be one of ${Object.keys(PRESETS).join(" | ")}, or a JSON file, not "${name}".`);
  }
  const preset = await readJson(name);
  if (!isRecord(preset)) throw new InputError(`The preset ${name} must be a JSON object of options.`);
  if ("preset" in preset) throw new InputError(`The preset ${name} cannot name another preset. List its options.`);
  return preset;
}

function check(given: unknown, nameOf: (key: string) => string): Partial<Options> {
  const entries = Object.entries(given as object).filter(([, value]) => value !== undefined);
  const values = Object.fromEntries(entries.map(([key, value]) => tidy(key, value)));
  const { data, error } = optionsSchema.partial().safeParse(values);
  if (data) return data;
  const [issue] = error.issues;
  if (issue.code === "unrecognized_keys") throw new InputError(`${nameOf(issue.keys[0])} is not an option.`);
  const key = String(issue.path[0]);
  const shown = typeof values[key] === "number" ? values[key] : JSON.stringify(values[key]);
  throw new InputError(`${nameOf(key)} ${issue.message}, not ${shown}.`);
}

/** Accepts the spellings that mean the same: `kv-clip` for `kvClip`, `W4A4`, `r2,r1`, one text for a list of one. */
function tidy(name: string, value: unknown): [string, unknown] {
  const key = name.replace(/-(\w)/g, (_, letter: string) => letter.toUpperCase());
  if (typeof value !== "string") return [key, value];
  if (key === "eval") return [key, [value]];
  if (!["bits", "learn", "online"].includes(key)) return [key, value];
  return [key, value.toLowerCase().split(/\s*,\s*/).sort().join(",")];
}
