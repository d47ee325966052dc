/** Lists the served formats that the part `served` compares, and the tools that can produce each of them. */

import { SERVED_FORMATS } from "../../models/grids/served.ts";

const K_QUANT_PRESETS = ["q2_k", "q3_k_m", "q4_k_m", "q5_k_m", "q6_k"] as const;
const GGUF_PRESETS = SERVED_FORMATS.filter(({ writer, grid }) => writer.name === "gguf" && grid).map(({ name }) =>
  name
);
const FLOAT_PRESETS = ["nvfp4", "mxfp4", "fp8"] as const;

/** The presets of the served formats. */
export const SERVED_PRESETS = [...FLOAT_PRESETS, ...GGUF_PRESETS] as const;

/** The presets that are compared if the user names none. */
export const USUAL_PRESETS = [...K_QUANT_PRESETS, "iq4_nl", "iq4_xs", ...FLOAT_PRESETS];

/**
 * The formats that each tool can produce. `thinquant-ladder` rounds from shared Hessians, as a ladder does.
 * `llm-compressor-tuned` is llm-compressor's GPTQ with more damping, and with
 * its slower search for scales that uses an importance matrix.
 */
const PRESETS_BY_TOOL = {
  "thinquant": SERVED_PRESETS,
  "thinquant-ladder": GGUF_PRESETS,
  "llama.cpp": GGUF_PRESETS,
  "llm-compressor": FLOAT_PRESETS,
  "llm-compressor-tuned": FLOAT_PRESETS,
  "autoround": [...K_QUANT_PRESETS, "nvfp4", "mxfp4"],
} satisfies Record<string, readonly string[]>;

/** A tool's name. */
export type Tool = keyof typeof PRESETS_BY_TOOL;

/** All tools, with thinquant first. */
export const TOOLS = Object.keys(PRESETS_BY_TOOL) as [Tool, ...Tool[]];

/** The tools that are compared if the user names none. */
export const USUAL_TOOLS = TOOLS.filter((tool) => tool !== "thinquant-ladder");

/** Whether a tool is thinquant, in either of its forms. */
export function isOurs(tool: Tool): boolean {
  return tool.startsWith("thinquant");
}

/** Returns the tools that can produce a preset's format. */
export function toolsFor(preset: string): Tool[] {
  return TOOLS.filter((tool) => PRESETS_BY_TOOL[tool].some((name) => name === preset));
}

/** Whether a preset gives a GGUF file. These are scored with llama.cpp, and all others with transformers. */
export function isGguf(preset: string): boolean {
  return toolsFor(preset).includes("llama.cpp");
}
