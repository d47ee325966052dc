import { Q4_K } from "../../ggml/types/q4_k.ts";
import { Q5_K } from "../../ggml/types/q5_k.ts";
import { ggufFormat } from "../gguf.ts";

/** llama.cpp's small 5-bit K file, with about 5.6 bits per weight. */
export const q5_k_s = ggufFormat({
  name: "q5_k_s",
  bits: "w5",
  fileType: 16,
  mainType: Q5_K,
  narrowestType: Q4_K,
});
