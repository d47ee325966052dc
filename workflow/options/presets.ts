import best from "../../data/presets/best.json" with { type: "json" };
import standard from "../../data/presets/default.json" with { type: "json" };
import folded from "../../data/presets/folded.json" with { type: "json" };
import paper from "../../data/presets/paper.json" with { type: "json" };
import portable from "../../data/presets/portable.json" with { type: "json" };

/** The presets that ship with thinquant. */
export const PRESETS: Readonly<Record<string, object>> = { default: standard, paper, best, folded, portable };
