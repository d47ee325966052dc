import best from "../../data/presets/best.json" with { type: "json" };
import standard from "../../data/presets/default.json" with { type: "json" };
import folded from "../../data/presets/folded.json" with { type: "json" };
import paper from "../../data/presets/paper.json" with { type: "json" };
import portable from "../../data/presets/portable.json" with { type: "json" };
import { SERVED_FORMATS } from "../../models/grids/served.ts";

const SERVED_PRESETS = Object.fromEntries(
  SERVED_FORMATS.map(({ name, bits, preset }) => [name, { ...preset, grid: name, bits }]),
);

/** The preset that `--size` and `--bits-per-weight` imply. Without either of those it is q4_k_m. */
export const SIZED_PRESET = "gguf";

/** The presets that ship with thinquant. Each served format has one of its name. */
export const PRESETS: Readonly<Record<string, object>> = {
  default: standard,
  paper,
  best,
  folded,
  portable,
  [SIZED_PRESET]: SERVED_PRESETS.q4_k_m,
  ...SERVED_PRESETS,
};
