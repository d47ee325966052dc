import { Q5_0 } from "../../ggml/types/q5_0.ts";
import { Q5_1 } from "../../ggml/types/q5_1.ts";
import { ggufFormat } from "../gguf.ts";
import { isInFirstEighth } from "../llama_cpp.ts";

/** llama.cpp's old 5-bit file, which keeps its one type. */
export const q5_0 = ggufFormat({
  name: "q5_0",
  bits: "w5",
  fileType: 8,
  mainType: Q5_0,
  rules: {
    ffn_down: (tensor) => isInFirstEighth(tensor) ? Q5_1 : undefined,
  },
});
