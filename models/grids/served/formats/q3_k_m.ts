import { Q2_K } from "../../ggml/types/q2_k.ts";
import { Q3_K } from "../../ggml/types/q3_k.ts";
import { Q4_K } from "../../ggml/types/q4_k.ts";
import { Q5_K } from "../../ggml/types/q5_k.ts";
import { ggufFormat } from "../gguf.ts";

/** llama.cpp's medium 3-bit file, with about 4 bits per weight. */
export const q3_k_m = ggufFormat({
  name: "q3_k_m",
  bits: "w3",
  fileType: 12,
  mainType: Q3_K,
  narrowestType: Q2_K,
  rules: {
    attn_v: ({ index }) => index < 2 ? Q5_K : Q4_K,
    attn_output: ({ hasEightExperts }) => hasEightExperts ? Q5_K : Q4_K,
    ffn_down: ({ index, count }) => index < Math.floor(count / 16) ? Q5_K : Q4_K,
  },
});
