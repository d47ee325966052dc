/** A ladder is several exports of one model into one folder. Each of them is a rung. */
import { InputError } from "../../base/errors.ts";
import { statOf } from "../../formats/hub/repository.ts";
import { servedFormat } from "../../models/grids/served.ts";
import { numberOrText } from "../cli/flags.ts";
import { PRESETS } from "../options/presets.ts";
import { impliedPreset } from "../options/resolve.ts";
import { flagOf, type Options } from "../options/schema.ts";

/** The options that may list a ladder's rungs, separated by commas. A size overrides a preset, so it comes first. */
export const LADDER_OPTIONS = ["size", "bitsPerWeight", "preset"] as const;

type LadderOption = typeof LADDER_OPTIONS[number];

/** Gives the options of each rung, in the order of the list. Options without a list are a ladder of one rung. */
export async function rungsOf<Given extends Partial<Record<LadderOption, unknown>>>(options: Given): Promise<Given[]> {
  const lists: LadderOption[] = [];
  for (const name of LADDER_OPTIONS) {
    if (await isList(options[name])) lists.push(name);
  }
  if (lists.length === 0) return [options];
  if (lists.length > 1) {
    throw new InputError(
      `${lists.map(flagOf).join(" and ")} each list several values. Export one list, then the other to the same --out.`,
    );
  }
  const [name] = lists;
  const values = String(options[name]).split(",").map((value) => value.trim());
  if (values.includes("")) {
    throw new InputError(`${flagOf(name)} "${options[name]}" has a comma with no value beside it.`);
  }
  const isFirst = (value: string, i: number): boolean =>
    values.findIndex((other) => other.toLowerCase() === value.toLowerCase()) === i;
  return values.filter(isFirst).map((value) => (
    { ...options, [name]: name === "bitsPerWeight" ? numberOrText(value) : value }
  ));
}

/**
 * Turns on `sharedHessians` in the rungs that can share them. One such rung alone keeps its own method, since it would
 * give up accuracy and save no time.
 */
export function withSharedHessians<Given extends Partial<Options>>(rungs: readonly Given[]): Given[] {
  if (rungs.filter(canShareHessians).length < 2) return [...rungs];
  return rungs.map((rung) => canShareHessians(rung) ? { ...rung, sharedHessians: true } : rung);
}

/**
 * A rung can share if it is GGUF or MLX, which balance a model alike, if its preset leaves the method to the normal
 * effort, and if the user has not chosen one.
 */
function canShareHessians(options: Partial<Options>): boolean {
  const { preset, effort = "normal", weights, sharedHessians, optionsVersion } = options;
  const presetOptions: Partial<Options> = PRESETS[String(preset ?? impliedPreset(options)).toLowerCase()] ?? {};
  const format = servedFormat(String(options.grid ?? presetOptions.grid).toLowerCase());
  const isChosenByUser = [weights, sharedHessians, optionsVersion].some((value) => value !== undefined);
  return format?.tensorTypes !== undefined && presetOptions.weights === "auto" && effort === "normal" &&
    !isChosenByUser;
}

/** A comma in the path of a preset's file separates nothing. */
async function isList(value: unknown): Promise<boolean> {
  if (Array.isArray(value)) return true;
  return typeof value === "string" && value.includes(",") && !await statOf(value).catch(() => undefined);
}
