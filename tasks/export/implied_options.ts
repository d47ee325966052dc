/**
 * The options that `--format` implies. Without a preset, a run has Hadamard transforms at inference and a quantized KV
 * cache, which most formats cannot hold. A command that worked in an earlier release gets nothing from here.
 */
import { isDeepStrictEqual } from "node:util";
import { BITS_PATTERN, parseBits } from "../../formats/bits.ts";
import { SERVED_FORMATS, servedFormat, type ServedFormatName } from "../../models/grids/served.ts";
import { OPTION_GROUPS } from "../cli/option_groups.ts";
import { versionOf } from "../options/releases.ts";
import type { Options } from "../options/schema.ts";
import { METHOD_OPTIONS } from "./preset_changes.ts";

type Name = keyof Options;

/** For each format that has presets of its own, those that `--bits` chooses among. The first is for no `--bits`. */
const USUAL_PRESETS: Readonly<Record<string, readonly ServedFormatName[]>> = {
  "compressed-tensors": ["w4a16", "w4a8", "w4a4", "w8a8"],
  gguf: ["q4_k_m", "q2_k", "q3_k_m", "q5_k_m", "q6_k", "q8_0", "bf16"],
  mlx: ["mlx4", "mlx2", "mlx3", "mlx5", "mlx6", "mlx8"],
};

/** The options of the method that only adjust a served format's preset. Any other asks for a method of the user's own. */
const ADJUSTMENTS: readonly Name[] = ["bits", "grid", "effort", "tensorType", "sharedHessians"];

/** Gives the options of an export to `format`. If that implies nothing, it gives the very object that it was given. */
export function withImpliedOptions<Given extends Partial<Options>>(format: string | undefined, given: Given): Given {
  if (format === undefined || given.preset !== undefined) return given;
  const implied = format === "mlx" ? { preset: servedPreset(format, given) ?? "mlx4" } : impliedBy(format, given);
  const added = Object.entries(implied).filter(([name]) => given[name as Name] === undefined);
  return added.length > 0 ? { ...given, ...Object.fromEntries(added) } : given;
}

function impliedBy(format: string, given: Partial<Options>): Partial<Options> {
  // Printed options are complete, and a size implies a preset of its own.
  if (versionOf(given) !== undefined || given.size || given.bitsPerWeight) return {};
  const withoutHadamards: Partial<Options> = given.rotation === "none" ? {} : { online: "none" };
  if (format === "hf") return withoutHadamards;
  if (!Object.hasOwn(USUAL_PRESETS, format)) return {};

  const chosen = METHOD_OPTIONS.filter((name) => given[name] !== undefined);
  const choosesTransforms = chosen.some((name) =>
    ["transforms", "learning", "baselines"].includes(OPTION_GROUPS[name])
  );
  if (choosesTransforms) return { ...withoutHadamards, bits: servedFormat(given.grid)?.bits ?? "w4" };

  const preset = servedPreset(format, given);
  const takesGroupSize = servedFormat(preset)?.integers !== undefined;
  const onlyAdjusts = chosen.every((name) => ADJUSTMENTS.includes(name) || (name === "groupSize" && takesGroupSize));
  const isNamedByGrid = preset === String(given.grid).toLowerCase();
  return { preset: preset && (onlyAdjusts || isNamedByGrid) ? preset : "portable" };
}

/** The format's preset that `--grid` names, or else the usual one for `--bits`, if there is one. */
function servedPreset(format: string, { grid, bits }: Partial<Options>): string | undefined {
  const named = SERVED_FORMATS.find(({ name, writer }) =>
    name === String(grid).toLowerCase() && writer.name === format
  );
  if (named || (grid === "integer" && format !== "mlx")) return named?.name;
  if (bits === undefined) return USUAL_PRESETS[format][0];
  const wanted = String(bits).toLowerCase();
  if (!BITS_PATTERN.test(wanted)) return undefined;
  return USUAL_PRESETS[format].find((name) =>
    isDeepStrictEqual(parseBits(servedFormat(name)!.bits), parseBits(wanted))
  );
}
