import { Q2_K } from "../../ggml/types/q2_k.ts";
import { Q4_K } from "../../ggml/types/q4_k.ts";
import { ggufFormat } from "../gguf.ts";
import { isInFirstEighth } from "../llama_cpp.ts";

/** The smallest of llama.cpp's K files, with about 3 bits per weight. */
export const q2_k_s = ggufFormat({
  name: "q2_k_s",
  bits: "w2",
  fileType: 21,
  mainType: Q2_K,
  narrowestType: Q2_K,
  rules: {
    attn_v: ({ queriesPerKvHead }) => queriesPerKvHead >= 4 ? Q4_K : undefined,
    ffn_down: (tensor) => isInFirstEighth(tensor) ? Q4_K : undefined,
  },
});
