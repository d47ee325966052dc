/** Works out what must change in a command line so that it runs with another preset, on the same model and texts. */
import { isDeepStrictEqual } from "node:util";
import { SELF } from "../../formats/text/references.ts";
import type { Decoder } from "../../models/decoder.ts";
import type { ServedFormat } from "../../models/grids/served/format.ts";
import { OPTION_GROUPS } from "../cli/option_groups.ts";
import { PRESETS } from "../options/presets.ts";
import { DEFAULT_TEXT, windowsOf } from "../options/recipe.ts";
import { resolveOptions } from "../options/resolve.ts";
import type { Options } from "../options/schema.ts";

type Name = keyof Options;

/** The options that say how large the weights are, and so would override any other preset's. */
export const SIZE_OPTIONS: readonly Name[] = ["bits", "grid", "size", "bitsPerWeight"];

/** The options that say how a model is quantized, as opposed to which model, on which texts and on which machine. */
export const METHOD_OPTIONS: readonly Name[] = [
  ...SIZE_OPTIONS,
  "effort",
  "optionsVersion",
  ...(Object.keys(OPTION_GROUPS) as Name[]).filter((name) =>
    ["rounding", "transforms", "learning", "baselines"].includes(OPTION_GROUPS[name])
  ),
];

/** Orders one writer's formats so that, among those of equal bits, the most accurate comes first. */
export function mostAccurateFirst(formats: readonly ServedFormat[]): ServedFormat[] {
  // Formats whose tensors have types of their own are listed by rising size, and the others by falling accuracy.
  return formats.some(({ tensorTypes }) => tensorTypes) ? formats.toReversed() : [...formats];
}

/**
 * Gives the changes that take the `given` options to those of `target`, which names a preset. Of the `dropped` options,
 * those that were given become undefined.
 */
export async function changesToPreset(
  given: Partial<Options>,
  target: Partial<Options>,
  dropped: readonly Name[],
  decoder: Decoder,
): Promise<Partial<Options>> {
  const removals = dropped.filter((name) => given[name] !== undefined).map((name) => [name, undefined]);
  const changes = { preset: target.preset, ...Object.fromEntries(removals), ...target };
  Object.assign(changes, await inputsInPresetFile(given, changes));
  return { ...changes, ...await windowsThatFit(given, changes, decoder) };
}

/** A file of options may hold the model and the texts, which must become flags when another preset replaces it. */
async function inputsInPresetFile(given: Partial<Options>, changes: Partial<Options>): Promise<Partial<Options>> {
  const before = await resolveOptions(given);
  if (Object.hasOwn(PRESETS, before.preset)) return {};
  const after = await resolveOptions({ ...given, ...changes });
  const lost = (Object.keys(before) as Name[]).filter((name) =>
    name !== "preset" && !METHOD_OPTIONS.includes(name) && !isDeepStrictEqual(before[name], after[name])
  );
  return Object.fromEntries(lost.map((name) => [name, before[name]]));
}

/** Another preset may ask for more or longer windows than the user's texts have, so those keep their earlier sizes. */
async function windowsThatFit(
  given: Partial<Options>,
  changes: Partial<Options>,
  decoder: Decoder,
): Promise<Partial<Options>> {
  const before = windowsOf(await resolveOptions(given), decoder);
  const after = await resolveOptions({ ...given, ...changes });
  const isBuiltIn = (text: string): boolean => text === SELF || text === DEFAULT_TEXT.name;

  const kept: { seqLen?: number; samples?: number } = {};
  const hasUsersText = ![after.calibration, ...after.eval].every(isBuiltIn);
  if (hasUsersText && windowsOf(after, decoder).seqLen > before.seqLen) kept.seqLen = before.seqLen;
  const { samples } = windowsOf({ ...after, ...kept }, decoder);
  if (!isBuiltIn(after.calibration) && samples > before.samples) kept.samples = before.samples;
  return kept;
}
