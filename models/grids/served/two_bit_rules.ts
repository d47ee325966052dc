import type { GgmlType } from "../ggml/type.ts";
import { Q4_K } from "../ggml/types/q4_k.ts";
import { Q5_K } from "../ggml/types/q5_k.ts";
import { isInFirstEighth, type TypeRules } from "./llama_cpp.ts";

/**
 * The rules that llama.cpp's four IQ2 files share. They give a `widerType` to the tensors that suffer most, and may give
 * an `outputType` to the attention's output.
 */
export function twoBitRules(widerType: GgmlType, outputType?: GgmlType): Omit<TypeRules, "mainType"> {
  return {
    kvTypeWithEightExperts: Q4_K,
    rules: {
      token_embd: () => widerType,
      attn_v: ({ queriesPerKvHead, experts }) => queriesPerKvHead >= 4 || experts >= 4 ? Q4_K : widerType,
      attn_output: ({ hasEightExperts }) => hasEightExperts ? Q5_K : outputType,
      ffn_down: (tensor) => isInFirstEighth(tensor) ? widerType : undefined,
      output: () => Q5_K,
    },
  };
}
