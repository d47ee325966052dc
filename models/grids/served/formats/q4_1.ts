import { Q4_1 } from "../../ggml/types/q4_1.ts";
import { ggufFormat } from "../gguf.ts";

/** llama.cpp's old 4-bit file with offsets, which keeps its one type. */
export const q4_1 = ggufFormat({
  name: "q4_1",
  bits: "w4",
  fileType: 3,
  mainType: Q4_1,
});
