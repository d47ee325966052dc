import { unquantizedGgufFormat } from "../gguf.ts";

/** The original model as a GGUF file, with its matrices in f16. */
export const f16 = unquantizedGgufFormat("f16", 1);
