import best from "../../data/presets/best.json" with { type: "json" };
import standard from "../../data/presets/default.json" with { type: "json" };
import folded from "../../data/presets/folded.json" with { type: "json" };
import paper from "../../data/presets/paper.json" with { type: "json" };
import portable from "../../data/presets/portable.json" with { type: "json" };
import served from "../../data/presets/served.json" with { type: "json" };
import { GRID_BITS, parseBits } from "./schema.ts";

/** Beside quantized activations, less damping only fits the weights to the calibration text. */
const WITH_ACTIVATIONS = { damping: 0.4 };

/** The presets that ship with thinquant. Those of the grids differ only in their rounding, so they share all work before it. */
export const PRESETS: Readonly<Record<string, object>> = {
  default: standard,
  paper,
  best,
  folded,
  portable,
  ...Object.fromEntries(
    Object.entries(GRID_BITS).map((
      [grid, bits],
    ) => [grid, { ...served, ...(parseBits(bits).activations && WITH_ACTIVATIONS), grid, bits }]),
  ),
};
