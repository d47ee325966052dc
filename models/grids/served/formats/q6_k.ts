import { Q5_K } from "../../ggml/types/q5_k.ts";
import { Q6_K } from "../../ggml/types/q6_k.ts";
import { ggufFormat } from "../gguf.ts";

/** llama.cpp's 6-bit file, with about 6.6 bits per weight. */
export const q6_k = ggufFormat({
  name: "q6_k",
  bits: "w6",
  fileType: 18,
  mainType: Q6_K,
  narrowestType: Q5_K,
});
