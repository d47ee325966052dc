/** Which tool makes which preset's file. */

const K_FILES = ["q2_k", "q3_k_m", "q4_k_m", "q5_k_m", "q6_k"] as const;
const GGUF_FILES = [...K_FILES, "iq4_nl", "iq4_xs"] as const;
const FLOAT_FILES = ["nvfp4", "mxfp4", "fp8"] as const;

/** The presets for servers. */
export const SERVED = [...GGUF_FILES, ...FLOAT_FILES] as const;

/** `llm-compressor-tuned` is its GPTQ with more damping, under its slower search for scales by importance. */
const MAKES = {
  "thinquant": SERVED,
  "llama.cpp": GGUF_FILES,
  "llm-compressor": FLOAT_FILES,
  "llm-compressor-tuned": FLOAT_FILES,
  "autoround": [...K_FILES, "nvfp4", "mxfp4"],
} satisfies Record<string, readonly string[]>;

/** A tool's name. */
export type Tool = keyof typeof MAKES;

export const TOOLS = Object.keys(MAKES) as [Tool, ...Tool[]];

/** The tools that can make a preset's format. */
export function toolsFor(preset: string): Tool[] {
  return TOOLS.filter((tool) => MAKES[tool].some((own) => own === preset));
}

/** Whether llama.cpp runs a preset's file. transformers runs the others. */
export function isGguf(preset: string): boolean {
  return toolsFor(preset).includes("llama.cpp");
}
