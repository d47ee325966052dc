import { unquantizedGgufFormat } from "../gguf.ts";

/** The original model as a GGUF file, with its matrices in bf16. */
export const bf16 = unquantizedGgufFormat("bf16", 32);
