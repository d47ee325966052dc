/** The short command with which anyone can make an export again. */
import { InputError } from "../../base/errors.ts";
import { shellCommand } from "../../base/shell.ts";
import { canonicalJson } from "../../formats/json.ts";
import type { Decoder } from "../../models/decoder.ts";
import { flagsOf } from "../cli/command_line.ts";
import { PRESETS } from "../options/presets.ts";
import { fitToModel } from "../options/recipe.ts";
import { arePrinted } from "../options/releases.ts";
import { resolveOptions } from "../options/resolve.ts";
import { DEFAULTS, type Options, withoutLimits } from "../options/schema.ts";
import { LADDER_OPTIONS, withSharedHessians } from "./ladder.ts";

/** The values of `export`'s flags, by the names of their options. */
export type Flags = Readonly<Record<string, unknown>>;

/**
 * Gives few flags that make the same run as `given` does. Those are the user's own, unless they name a file of options
 * or are a whole set of printed ones. The flags that only describe the machine are left out.
 */
export async function shortFlags(given: Partial<Options>, decoder: Decoder): Promise<Flags> {
  const typed = withoutMachine(given);
  const wanted = await meaningOf(given, decoder);
  if (!wanted) return typed;
  const isSameRun = async (flags: Flags): Promise<boolean> => {
    const meaning = await meaningOf(flags, decoder);
    return meaning !== undefined && canonicalJson(meaning) === canonicalJson(wanted);
  };
  if (isNamedPreset(given.preset ?? DEFAULTS.preset) && !arePrinted(given) && await isSameRun(typed)) return typed;

  // A null has no flag, so a preset fits only if it leaves null what the run does.
  for (const preset of [given.preset, wanted.grid, DEFAULTS.preset, "paper"].filter(isNamedPreset)) {
    const flags = { preset, ...differences(wanted, await meaningOf({ preset }, decoder) ?? {}) };
    if (await isSameRun(flags)) return withoutMachine(await withoutNeedless(flags, isSameRun));
  }
  return withoutMachine(wanted);
}

/** Whether `name` is one of the presets that ship with thinquant, and not a file. */
export function isNamedPreset(name: unknown): name is string {
  return typeof name === "string" && Object.hasOwn(PRESETS, name.toLowerCase());
}

/** Leaves out the options that describe the machine, and those that no flag can spell. The rest are sorted by name. */
function withoutMachine(options: Partial<Options>): Flags {
  const { store: _store, device: _device, ...rest } = withoutLimits(options);
  const entries = Object.entries(rest).filter(([, value]) => value !== null && value !== undefined);
  return Object.fromEntries(entries.sort(([a], [b]) => a < b ? -1 : 1));
}

/** Gives every option that decides a run's result, or undefined if the options are refused. */
async function meaningOf(options: Partial<Options>, decoder: Decoder): Promise<Flags | undefined> {
  try {
    const { preset: _, ...meaning } = withoutMachine(fitToModel(await resolveOptions(options), decoder));
    return meaning;
  } catch (error) {
    if (error instanceof InputError) return undefined;
    throw error;
  }
}

function differences(wanted: Flags, implied: Flags): Flags {
  const differs = ([name, value]: [string, unknown]): boolean =>
    JSON.stringify(value) !== JSON.stringify(implied[name]);
  return Object.fromEntries(Object.entries(wanted).filter(differs));
}

/** Drops each flag that the others imply. The preset is tried last, since it says the most in one word. */
async function withoutNeedless(flags: Flags, isSameRun: (flags: Flags) => Promise<boolean>): Promise<Flags> {
  let needed = flags;
  for (const name of Object.keys(flags).reverse()) {
    const { [name]: _, ...fewer } = needed;
    if (await isSameRun(fewer)) needed = fewer;
  }
  return needed;
}

/** Gives the commands that export models with these flags into `out`. The rungs of a ladder share one command. */
export function repeatCommands(flagsByModel: readonly Flags[], out: string): string[] {
  const groups = Map.groupBy(flagsByModel, (flags) => canonicalJson(commonFlagsOf(flags)));
  return [...groups.values()].flatMap(laddersOf).map(({ model, ...others }) => {
    const listed = ladderOptionOf(others);
    const flags: Flags = { model, ...(listed && { [listed]: others[listed] }), ...others, out };
    return shellCommand(["thinquant", "export", ...flagsOf(flags)]);
  });
}

function ladderOptionOf(flags: Flags): string | undefined {
  return LADDER_OPTIONS.find((name) => name in flags);
}

/** The flags that a model must have in common with the other rungs of its ladder. */
function commonFlagsOf(flags: Flags): Flags {
  const listed = ladderOptionOf(flags);
  return listed ? { ...flags, [listed]: "", sharedHessians: undefined } : flags;
}

/**
 * Gives the flags of each ladder that it takes to make these rungs. That is one ladder, unless no value of
 * `--shared-hessians` rounds every rung as it was rounded.
 */
function laddersOf(rungs: readonly Flags[]): Flags[] {
  const listed = ladderOptionOf(rungs[0]);
  if (!listed || rungs.length === 1) return [rungs[0]];
  const shares = ({ sharedHessians }: Flags): boolean => sharedHessians === true;
  for (const sharedHessians of [undefined, false, true]) {
    const repeated = withSharedHessians(rungs.map((rung) => ({ ...rung, sharedHessians })));
    if (repeated.some((rung, i) => shares(rung) !== shares(rungs[i]))) continue;
    return [{ ...rungs[0], [listed]: rungs.map((rung) => rung[listed]).join(","), sharedHessians }];
  }
  return [...Map.groupBy(rungs, shares).values()].flatMap(laddersOf);
}
