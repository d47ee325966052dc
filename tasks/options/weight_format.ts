/** The part of a recipe that follows from `--grid`. */
import { InputError } from "../../base/errors.ts";
import { parseBits } from "../../formats/bits.ts";
import { type Decoder, sitesByBlock } from "../../models/decoder.ts";
import { isFloatGrid } from "../../models/grids/floats.ts";
import type { IntegerGrid } from "../../models/grids/integer.ts";
import { STAND_IN_BLOCK } from "../../models/grids/mixes.ts";
import { gridOf, levelGridNamed } from "../../models/grids/registry.ts";
import { unusualParts } from "../../models/parts.ts";
import { madeBy, withExpertSites } from "../../models/sites.ts";
import type { WeightFormat } from "../../stages/recipe.ts";
import { measuresEveryFamily } from "../../workflow/options/releases.ts";
import { type CompleteOptions, DEFAULTS, flagOf, GRID_BITS, OPTIONS_VERSION } from "../../workflow/options/schema.ts";

/** What the options round weights to, or null if they stay as they are. Throws an `InputError` for an unfit grid. */
export function weightFormatOf(options: CompleteOptions, decoder: Decoder): WeightFormat | null {
  checkGrid(options, decoder);
  const bits = parseBits(options.bits).weights;
  if (!bits) return null;
  const grid = gridOf(options)!;
  const name = options.grid;
  if (name === "integer") {
    return {
      kind: "integer",
      grid: grid as IntegerGrid,
      bits,
      groupSize: options.groupSize,
      symmetric: !options.asymmetricWeights,
      scaleType: options.scales,
    };
  }
  if (isFloatGrid(name)) return { kind: "float", grid, bits, name };
  const whyUnmeasured = whyReleaseDidNotMeasure(options.optionsVersion, decoder);
  // Rounding to nearest reads no text, so there is nothing to measure losses on.
  const typeAllocation = options.weights === "rtn" || whyUnmeasured !== null ? "llama.cpp" : "measured";
  return { kind: "ggml", grid, bits, name, typeAllocation, whyUnmeasured };
}

/** A sentence for the result if the release of these options gave this model llama.cpp's types, and otherwise null. */
function whyReleaseDidNotMeasure(optionsVersion: number, decoder: Decoder): string | null {
  if (measuresEveryFamily(optionsVersion)) return null;
  const parts = unusualParts(decoder).filter((part) => part === "experts" || part === "linear attention");
  if (parts.length === 0) return null;
  return "The tensors have llama.cpp's own types, since the release that printed these options measured no losses " +
    `through ${parts.join(" or ")}. Add --options-version ${OPTIONS_VERSION} to measure them.`;
}

/** Refuses options that do not go with `--grid`, and a model that the grid does not fit. */
function checkGrid(options: CompleteOptions, decoder: Decoder): void {
  const { grid, bits } = options;
  const { weights, activations } = parseBits(bits);
  if (grid === "integer" || (!weights && !activations)) return;
  const refusal = (cause: string): InputError => new InputError(`--grid ${grid} ${cause}.`);
  const isFloat = isFloatGrid(grid);

  const gridBits = parseBits(GRID_BITS[grid]);
  if (weights !== gridBits.weights || (isFloat && activations && activations !== gridBits.activations)) {
    throw refusal(`goes with --bits ${GRID_BITS[grid]}, not ${bits}: use --preset ${grid}`);
  }

  const fixedOptions: (keyof CompleteOptions)[] = ["groupSize", "asymmetricWeights"];
  if (isFloat) fixedOptions.push("clip", "headClip", "downClip", "clipTails");
  const changed = fixedOptions.find((name) => options[name] !== DEFAULTS[name]);
  if (changed) throw refusal(`has its own rule for scales, so it takes no ${flagOf(changed)}`);

  const sites = sitesByBlock(decoder).flat();
  const widths = withExpertSites(sites).map(({ width }) => width);
  if (!isFloat) {
    // A GGUF file also reorders a delta net's heads, and quantizes the per-layer inputs.
    widths.push(...madeBy("delta", sites).map(({ producer }) => producer.headSize));
    if (decoder.layerInputs) widths.push(decoder.layerInputs.width);
  }
  const block = isFloat ? levelGridNamed(grid).block : STAND_IN_BLOCK;
  const unfitWidth = widths.find((width) => width % block !== 0);
  if (unfitWidth) {
    throw refusal(
      `stores blocks of ${block} weights, which do not make up the width ${unfitWidth}: use --preset portable`,
    );
  }
}
