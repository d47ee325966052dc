import { Q2_K } from "../../ggml/types/q2_k.ts";
import { Q3_K } from "../../ggml/types/q3_k.ts";
import { Q5_K } from "../../ggml/types/q5_k.ts";
import { ggufFormat } from "../gguf.ts";

/** llama.cpp's large 3-bit K file, with about 4.3 bits per weight. */
export const q3_k_l = ggufFormat({
  name: "q3_k_l",
  bits: "w3",
  fileType: 13,
  mainType: Q3_K,
  narrowestType: Q2_K,
  rules: {
    attn_v: () => Q5_K,
    attn_output: ({ hasEightExperts }) => hasEightExperts ? undefined : Q5_K,
    ffn_down: () => Q5_K,
  },
});
