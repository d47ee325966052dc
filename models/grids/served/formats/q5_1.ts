import { Q5_1 } from "../../ggml/types/q5_1.ts";
import { ggufFormat } from "../gguf.ts";

/** llama.cpp's old 5-bit file with offsets, which keeps its one type. */
export const q5_1 = ggufFormat({
  name: "q5_1",
  bits: "w5",
  fileType: 9,
  mainType: Q5_1,
});
