import { Q3_K } from "../../ggml/types/q3_k.ts";
import { Q4_K } from "../../ggml/types/q4_k.ts";
import { Q5_K } from "../../ggml/types/q5_k.ts";
import { ggufFormat } from "../gguf.ts";
import { isInFirstEighth } from "../llama_cpp.ts";

/** llama.cpp's small 4-bit K file, with about 4.65 bits per weight. */
export const q4_k_s = ggufFormat({
  name: "q4_k_s",
  bits: "w4",
  fileType: 14,
  mainType: Q4_K,
  narrowestType: Q3_K,
  rules: {
    attn_v: ({ index }) => index < 4 ? Q5_K : undefined,
    attn_output: ({ hasEightExperts }) => hasEightExperts ? Q5_K : undefined,
    ffn_down: (tensor) => isInFirstEighth(tensor) ? Q5_K : undefined,
  },
});
