import { IQ2_XXS } from "../../ggml/types/iq2_xxs.ts";
import { IQ3_S } from "../../ggml/types/iq3_s.ts";
import { Q4_K } from "../../ggml/types/q4_k.ts";
import { Q5_K } from "../../ggml/types/q5_k.ts";
import { ggufFormat } from "../gguf.ts";

/** llama.cpp's 3-bit file with a codebook and the size of q3_k_s, about 3.65 bits per weight. */
export const iq3_s = ggufFormat({
  name: "iq3_s",
  bits: "w3",
  fileType: 26,
  mainType: IQ3_S,
  narrowestType: IQ2_XXS,
  rules: {
    attn_v: ({ queriesPerKvHead }) => queriesPerKvHead >= 4 ? Q4_K : undefined,
    attn_output: ({ hasEightExperts }) => hasEightExperts ? Q5_K : undefined,
  },
});
