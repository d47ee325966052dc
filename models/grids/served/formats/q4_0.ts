import { Q4_0 } from "../../ggml/types/q4_0.ts";
import { Q4_1 } from "../../ggml/types/q4_1.ts";
import { ggufFormat } from "../gguf.ts";
import { isInFirstEighth } from "../llama_cpp.ts";

/** llama.cpp's oldest 4-bit file. Users choose it because some back ends run its type fastest, so it keeps that type. */
export const q4_0 = ggufFormat({
  name: "q4_0",
  bits: "w4",
  fileType: 2,
  mainType: Q4_0,
  rules: {
    ffn_down: (tensor) => isInFirstEighth(tensor) ? Q4_1 : undefined,
  },
});
