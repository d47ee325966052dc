/** The one place that knows which grids there are. */
import type { NdArray, TypedArray } from "../../base/array.ts";
import { InputError } from "../../base/errors.ts";
import type { GgmlType } from "../../formats/ggml.ts";
import { DEFAULTS, flagOf, GRID_BITS, type Options, parseBits } from "../../workflow/options/schema.ts";
import { type Decoder, sitesByBlock } from "../decoder.ts";
import { madeBy, withExpertSites } from "../sites.ts";
import { FloatGrid, isFloatGrid } from "./floats.ts";
import { ggmlGrid } from "./ggml.ts";
import type { Grid, QuantizedWeight } from "./grid.ts";
import { IntegerGrid } from "./integer.ts";
import type { LevelGrid } from "./level_grid.ts";
import { isMix, type Mix, MIXES, STAND_IN_BLOCK } from "./mixes.ts";

/** The grid that the options put weights on, or undefined if they stay as they are. Of a mix, it is the main one. */
export function gridOf({ grid = "integer", bits, groupSize, asymmetricWeights, scales }: Options): Grid | undefined {
  const { weights } = parseBits(bits);
  if (!weights) return undefined;
  if (grid !== "integer") return named(isMix(grid) ? MIXES[grid].type : grid);
  // f16 goes unsaid, so that the keys of runs stored without the choice stay as they are.
  return new IntegerGrid({
    bits: weights,
    groupSize,
    symmetric: !asymmetricWeights,
    ...(scales === "bf16" && { scales }),
  });
}

/** The mix of llama.cpp's types that the options put weights on, if any. */
export function mixOf({ grid, bits }: Options): Mix | undefined {
  return isMix(grid) && parseBits(bits).weights ? grid : undefined;
}

/** Refuses options that do not go with `--grid`, and a model that it does not fit. */
export function checkGrid(options: Options, decoder: Decoder): void {
  const { grid = "integer", bits } = options;
  const { weights, activations } = parseBits(bits);
  if (grid === "integer" || (!weights && !activations)) return;
  const refuse = (cause: string): never => {
    throw new InputError(`--grid ${grid} ${cause}.`);
  };
  const [own, floats] = [parseBits(GRID_BITS[grid]), isFloatGrid(grid)];
  if (weights !== own.weights || (floats && activations && activations !== own.activations)) {
    refuse(`goes with --bits ${GRID_BITS[grid]}, not ${bits}: use --preset ${grid}`);
  }
  const fixed = [
    "groupSize",
    "asymmetricWeights",
    ...(floats ? ["clip", "headClip", "downClip", "clipTails"] as const : []),
  ] as const;
  const changed = fixed.find((name) => options[name] !== DEFAULTS[name]);
  if (changed) refuse(`has its own rule for scales, so it takes no ${flagOf(changed)}`);
  const sites = sitesByBlock(decoder).flat();
  const block = floats ? named(grid).block : STAND_IN_BLOCK;
  // A mix also moves a delta net's heads, and rounds the per-layer inputs.
  const further = [...madeBy("delta", sites).map(({ producer }) => producer.headSize), decoder.layerInputs?.width ?? 0];
  const odd = [...withExpertSites(sites).map(({ width }) => width), ...floats ? [] : further]
    .find((width) => width % block !== 0);
  if (odd) refuse(`stores blocks of ${block} weights, which do not make up the width ${odd}: use --preset portable`);
}

/** The weight that its grid's `pack` stored. */
export function unpackWeight(stored: Record<string, NdArray<TypedArray>>): QuantizedWeight {
  const { data } = stored.format;
  return data instanceof Uint8Array ? named(new TextDecoder().decode(data)).unpack(stored) : IntegerGrid.unpack(stored);
}

function named(name: string): LevelGrid {
  return isFloatGrid(name) ? new FloatGrid(name) : ggmlGrid(name as GgmlType);
}
