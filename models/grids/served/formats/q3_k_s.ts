import { Q2_K } from "../../ggml/types/q2_k.ts";
import { Q3_K } from "../../ggml/types/q3_k.ts";
import { Q5_K } from "../../ggml/types/q5_k.ts";
import { ggufFormat } from "../gguf.ts";

/** llama.cpp's small 3-bit K file, with about 3.65 bits per weight. */
export const q3_k_s = ggufFormat({
  name: "q3_k_s",
  bits: "w3",
  fileType: 11,
  mainType: Q3_K,
  narrowestType: Q2_K,
  rules: {
    attn_output: ({ hasEightExperts }) => hasEightExperts ? Q5_K : undefined,
  },
});
