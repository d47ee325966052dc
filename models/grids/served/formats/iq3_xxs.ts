import { IQ2_S } from "../../ggml/types/iq2_s.ts";
import { IQ2_XXS } from "../../ggml/types/iq2_xxs.ts";
import { IQ3_S } from "../../ggml/types/iq3_s.ts";
import { IQ3_XXS } from "../../ggml/types/iq3_xxs.ts";
import { Q4_K } from "../../ggml/types/q4_k.ts";
import { Q5_K } from "../../ggml/types/q5_k.ts";
import { ggufFormat } from "../gguf.ts";

/** llama.cpp's smallest 3-bit file, with about 3.25 bits per weight. */
export const iq3_xxs = ggufFormat({
  name: "iq3_xxs",
  bits: "w3",
  fileType: 23,
  mainType: IQ3_XXS,
  narrowestType: IQ2_XXS,
  rules: {
    token_embd: () => IQ3_S,
    attn_q: () => IQ2_S,
    attn_k: () => IQ2_S,
    attn_v: ({ queriesPerKvHead }) => queriesPerKvHead >= 4 ? Q4_K : undefined,
    attn_output: ({ hasEightExperts }) => hasEightExperts ? Q5_K : IQ3_S,
    output: () => Q5_K,
  },
});
