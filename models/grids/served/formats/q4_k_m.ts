import { Q3_K } from "../../ggml/types/q3_k.ts";
import { Q4_K } from "../../ggml/types/q4_k.ts";
import { Q5_K } from "../../ggml/types/q5_k.ts";
import { Q6_K } from "../../ggml/types/q6_k.ts";
import { ggufFormat } from "../gguf.ts";
import { usesMoreBits } from "../llama_cpp.ts";

/** llama.cpp's medium 4-bit file, with about 4.9 bits per weight. */
export const q4_k_m = ggufFormat({
  name: "q4_k_m",
  bits: "w4",
  fileType: 15,
  mainType: Q4_K,
  narrowestType: Q3_K,
  rules: {
    attn_v: (tensor) => usesMoreBits(tensor) ? Q6_K : undefined,
    attn_output: ({ hasEightExperts }) => hasEightExperts ? Q5_K : undefined,
    ffn_down: (tensor) => usesMoreBits(tensor) ? Q6_K : undefined,
  },
});
