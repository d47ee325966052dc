import { Q8_0 } from "../../ggml/types/q8_0.ts";
import { ggufFormat } from "../gguf.ts";

/** llama.cpp's 8-bit file. Its error is so small that no Hessian would pay for its time. */
export const q8_0 = ggufFormat({
  name: "q8_0",
  bits: "w8",
  fileType: 7,
  mainType: Q8_0,
  preset: { weights: "rtn" },
  rules: {
    output: () => Q8_0,
  },
});
