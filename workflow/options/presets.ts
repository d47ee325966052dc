import best from "../../data/presets/best.json" with { type: "json" };
import standard from "../../data/presets/default.json" with { type: "json" };
import folded from "../../data/presets/folded.json" with { type: "json" };
import paper from "../../data/presets/paper.json" with { type: "json" };
import portable from "../../data/presets/portable.json" with { type: "json" };
import served from "../../data/presets/served.json" with { type: "json" };
import { GRID_BITS } from "./schema.ts";

/** The presets that ship with thinquant. Those of the grids differ in nothing else, so they share all work before rounding. */
export const PRESETS: Readonly<Record<string, object>> = {
  default: standard,
  paper,
  best,
  folded,
  portable,
  ...Object.fromEntries(Object.entries(GRID_BITS).map(([grid, bits]) => [grid, { ...served, grid, bits }])),
};
