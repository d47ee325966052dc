import { IQ2_XXS } from "../../ggml/types/iq2_xxs.ts";
import { IQ3_S } from "../../ggml/types/iq3_s.ts";
import { IQ3_XXS } from "../../ggml/types/iq3_xxs.ts";
import { Q4_K } from "../../ggml/types/q4_k.ts";
import { Q5_K } from "../../ggml/types/q5_k.ts";
import { ggufFormat } from "../gguf.ts";
import { isInFirstEighth, type RuleInput } from "../llama_cpp.ts";

function isInMiddle(tensor: RuleInput): boolean {
  return !isInFirstEighth(tensor) && tensor.index < Math.floor(7 * tensor.count / 8);
}

/** llama.cpp's 3-bit file with a codebook and about 3.5 bits per weight. */
export const iq3_xs = ggufFormat({
  name: "iq3_xs",
  bits: "w3",
  fileType: 22,
  mainType: IQ3_S,
  narrowestType: IQ2_XXS,
  rules: {
    attn_q: () => IQ3_XXS,
    attn_k: () => IQ3_XXS,
    attn_v: ({ queriesPerKvHead }) => queriesPerKvHead >= 4 ? Q4_K : undefined,
    attn_output: ({ hasEightExperts }) => hasEightExperts ? Q5_K : undefined,
    ffn_gate: (tensor) => isInMiddle(tensor) ? IQ3_XXS : undefined,
    ffn_up: (tensor) => isInMiddle(tensor) ? IQ3_XXS : undefined,
  },
});
