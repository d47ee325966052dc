import { Q4_K } from "../../ggml/types/q4_k.ts";
import { Q5_K } from "../../ggml/types/q5_k.ts";
import { Q6_K } from "../../ggml/types/q6_k.ts";
import { ggufFormat } from "../gguf.ts";
import { usesMoreBits } from "../llama_cpp.ts";

/** llama.cpp's medium 5-bit file, with about 5.7 bits per weight. */
export const q5_k_m = ggufFormat({
  name: "q5_k_m",
  bits: "w5",
  fileType: 17,
  mainType: Q5_K,
  narrowestType: Q4_K,
  rules: {
    attn_v: (tensor) => usesMoreBits(tensor) ? Q6_K : undefined,
    ffn_down: (tensor) => usesMoreBits(tensor) ? Q6_K : undefined,
  },
});
