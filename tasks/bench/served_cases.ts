/** Lists the served formats that the part `served` compares, and the tools that can produce each of them. */

import { SERVED_FORMATS } from "../../models/grids/served.ts";

const K_QUANT_PRESETS = ["q2_k", "q3_k_m", "q4_k_m", "q5_k_m", "q6_k"] as const;
const GGUF_PRESETS = SERVED_FORMATS.filter(({ writer, grid }) => writer.name === "gguf" && grid).map(({ name }) =>
  name
);
const FLOAT_PRESETS = ["nvfp4", "mxfp4", "fp8"] as const;
const INTEGER_PRESETS = ["w4a4", "w4a8", "w4a16"] as const;

/** The presets of the served formats. */
export const SERVED_PRESETS = [...FLOAT_PRESETS, ...INTEGER_PRESETS, ...GGUF_PRESETS] as const;

/** The presets that are compared if the user names none. */
export const USUAL_PRESETS = [...K_QUANT_PRESETS, "iq4_nl", "iq4_xs", ...FLOAT_PRESETS];

/**
 * The formats that each tool can produce. `thinquant-ladder` rounds from shared Hessians, as a ladder does.
 *
 * `llm-compressor` is that tool's GPTQ. For `w4a4` and `w4a8`, it follows the Hadamard rotations R1, R2 and R4.
 * `-tuned` adds more damping and the slower search for scales that uses an importance matrix, and does not centre the
 * embeddings. `-awq` is AWQ with that search, and `-awq-gptq` is AWQ and then the tuned GPTQ. `-awq-quip` also has a
 * Hadamard transform before every layer.
 */
const PRESETS_BY_TOOL = {
  "thinquant": SERVED_PRESETS,
  "thinquant-ladder": GGUF_PRESETS,
  "llama.cpp": GGUF_PRESETS,
  "llm-compressor": [...FLOAT_PRESETS, ...INTEGER_PRESETS],
  "llm-compressor-tuned": [...FLOAT_PRESETS, ...INTEGER_PRESETS],
  "llm-compressor-awq": ["w4a16"],
  "llm-compressor-awq-gptq": ["w4a8", "w4a16"],
  "llm-compressor-awq-quip": INTEGER_PRESETS,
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
