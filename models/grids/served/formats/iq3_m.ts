import { IQ2_XXS } from "../../ggml/types/iq2_xxs.ts";
import { IQ3_S } from "../../ggml/types/iq3_s.ts";
import { Q4_K } from "../../ggml/types/q4_k.ts";
import { Q5_K } from "../../ggml/types/q5_k.ts";
import { ggufFormat } from "../gguf.ts";
import { isInFirstEighth, usesMoreBits } from "../llama_cpp.ts";

/** llama.cpp's largest 3-bit file with a codebook, with about 3.75 bits per weight. */
export const iq3_m = ggufFormat({
  name: "iq3_m",
  bits: "w3",
  fileType: 27,
  mainType: IQ3_S,
  narrowestType: IQ2_XXS,
  rules: {
    attn_v: () => Q4_K,
    attn_output: ({ hasEightExperts }) => hasEightExperts ? Q5_K : Q4_K,
    ffn_down: (tensor) =>
      isInFirstEighth(tensor) || (tensor.hasEightExperts && usesMoreBits(tensor)) ? Q4_K : undefined,
  },
});
