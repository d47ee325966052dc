/** The part of a recipe that follows from `--grid`. */
import { parseBits } from "../../formats/bits.ts";
import { type Decoder, sitesByBlock } from "../../models/decoder.ts";
import { IntegerGrid } from "../../models/grids/integer.ts";
import { servedFormat } from "../../models/grids/served.ts";
import type { ServedFormat } from "../../models/grids/served/format.ts";
import { SymmetricGrid } from "../../models/grids/symmetric_grid.ts";
import { unusualParts } from "../../models/parts.ts";
import { withExpertSites } from "../../models/sites.ts";
import type { IntegerWeights, ServedWeights, WeightFormat } from "../../stages/recipe.ts";
import { GridRefusal } from "./grid_refusal.ts";
import { ggufScaleSearch, measuresEveryFamily, onlyTriedTypes, signsScales } from "./releases.ts";
import { type CompleteOptions, DEFAULTS, flagOf, type Options, OPTIONS_VERSION } from "./schema.ts";
import { pinsOf, sizeLimitOf } from "./tensor_types.ts";

/** What the options round weights to, or null if they stay as they are. Throws an `InputError` for an unfit grid. */
export function weightFormatOf(options: CompleteOptions, decoder: Decoder): WeightFormat | null {
  const format = servedFormat(options.grid);
  if (format) checkFormat(format, options, decoder);
  const bits = parseBits(options.bits).weights;
  if (!bits) return null;
  return format ? servedWeights(format, bits, options, decoder) : integerWeights(bits, options);
}

/** The `--group-size` that was given, or else the one that an integer format for vLLM prefers in this model. */
export function groupSizeOf({ grid, groupSize }: CompleteOptions, decoder: Decoder): number | null {
  return groupSize ?? fittingGroupSizes(servedFormat(grid), decoder).at(0) ?? null;
}

/** The sizes of group that a format serves, and that divide the input of every layer. */
function fittingGroupSizes(format: ServedFormat | undefined, decoder: Decoder): number[] {
  const dividesAll = (size: number): boolean =>
    withExpertSites(sitesByBlock(decoder).flat()).every(({ width }) => width % size === 0);
  return format?.integers?.groupSizes.filter(dividesAll) ?? [];
}

function integerWeights(bits: number, { groupSize, asymmetricWeights, scales }: CompleteOptions): IntegerWeights {
  const levels = { bits, groupSize, symmetric: !asymmetricWeights };
  const grid = new IntegerGrid(scales === "bf16" ? { ...levels, scales } : levels);
  return { kind: "integer", grid, ...levels, scaleType: scales };
}

function servedWeights(format: ServedFormat, bits: number, options: CompleteOptions, decoder: Decoder): ServedWeights {
  const hasSignedScales = format.integers?.signsScales === true && signsScales(options.optionsVersion);
  const weights = {
    kind: "served",
    format,
    grid: format.integers ? new SymmetricGrid(bits, options.groupSize, hasSignedScales) : format.grid!,
    bits,
    whyUnmeasured: null,
    mixesFourBitTypes: options.effort !== null,
    scaleSearch: format.writer.name === "gguf" ? ggufScaleSearch(options) : "narrow",
    onlyTypes: onlyTriedTypes(options),
    sizeLimit: sizeLimitOf(options),
    pins: format.tensorTypes ? pinsOf(options, format.tensorTypes, decoder) : [],
  } as const;
  if (!format.tensorTypes) return { ...weights, typeAllocation: null };
  if (!format.tensorTypes.allows) return { ...weights, typeAllocation: "standard" };
  const whyUnmeasured = weights.sizeLimit ? null : whyReleaseDidNotMeasure(options.optionsVersion, decoder);
  // Rounding to nearest reads no text, so there is nothing to measure losses on.
  const isMeasured = options.weights !== "rtn" && whyUnmeasured === null;
  return { ...weights, typeAllocation: isMeasured ? "measured" : "standard", whyUnmeasured };
}

/** A sentence for the result if the release of these options gave this model llama.cpp's types, and otherwise null. */
function whyReleaseDidNotMeasure(optionsVersion: number, decoder: Decoder): string | null {
  if (measuresEveryFamily(optionsVersion)) return null;
  const parts = unusualParts(decoder).filter((part) => part === "experts" || part === "linear attention");
  if (parts.length === 0) return null;
  return "The tensors have llama.cpp's own types, since the release that printed these options measured no losses " +
    `through ${parts.join(" or ")}. Add --options-version ${OPTIONS_VERSION} to measure them.`;
}

/** Refuses options that do not go with a served format, and a model that it cannot hold. */
function checkFormat(format: ServedFormat, options: CompleteOptions, decoder: Decoder): void {
  const { weights, activations } = parseBits(options.bits);
  if (!weights && !activations) return;
  const refusal = (cause: string, fix?: Partial<Options>): GridRefusal =>
    new GridRefusal(`--grid ${format.name} ${cause}`, fix);

  const formatBits = parseBits(format.bits);
  // Activations may always stay unquantized, but a format's own quantizer has only one width.
  const hasOwnQuantizer = format.activations !== undefined || format.integers !== undefined;
  const activationsFit = !activations || !hasOwnQuantizer || activations === formatBits.activations;
  if (weights !== formatBits.weights || !activationsFit) {
    throw refusal(`goes with --bits ${format.bits}, not ${options.bits}`, { bits: format.bits });
  }

  const fixedOptions = format.fixedOptions as readonly (keyof CompleteOptions)[];
  const changed = fixedOptions.find((name) => options[name] !== DEFAULTS[name]);
  if (changed) {
    throw refusal(`has its own rule for scales, so it takes no ${flagOf(changed)}`, { [changed]: undefined });
  }

  if (format.integers && options.groupSize !== null) {
    const sizes = fittingGroupSizes(format, decoder);
    if (!sizes.includes(options.groupSize)) {
      const served = sizes.length > 0 ? `groups of ${sizes.join(" or ")}` : "whole rows";
      throw refusal(`serves this model only with ${served}, not groups of ${options.groupSize}`, {
        groupSize: undefined,
      });
    }
  }

  const cause = format.refusalOf(decoder);
  if (cause) throw refusal(cause);
}
