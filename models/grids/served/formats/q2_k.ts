import { Q2_K } from "../../ggml/types/q2_k.ts";
import { Q3_K } from "../../ggml/types/q3_k.ts";
import { Q4_K } from "../../ggml/types/q4_k.ts";
import { Q5_K } from "../../ggml/types/q5_k.ts";
import { ggufFormat } from "../gguf.ts";

/** llama.cpp's usual 2-bit K file, with about 3.2 bits per weight. */
export const q2_k = ggufFormat({
  name: "q2_k",
  bits: "w2",
  fileType: 10,
  mainType: Q2_K,
  narrowestType: Q2_K,
  rules: {
    attn_v: ({ queriesPerKvHead }) => queriesPerKvHead >= 4 ? Q4_K : Q3_K,
    attn_output: ({ hasEightExperts }) => hasEightExperts ? Q5_K : Q3_K,
    ffn_down: () => Q3_K,
  },
});
