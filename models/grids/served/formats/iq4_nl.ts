import { IQ4_NL } from "../../ggml/types/iq4_nl.ts";
import { Q3_K } from "../../ggml/types/q3_k.ts";
import { Q5_K } from "../../ggml/types/q5_k.ts";
import { ggufFormat } from "../gguf.ts";

/** llama.cpp's 4-bit file with uneven levels and small blocks, which fit any row that 32 divides. */
export const iq4_nl = ggufFormat({
  name: "iq4_nl",
  bits: "w4",
  fileType: 25,
  mainType: IQ4_NL,
  narrowestType: Q3_K,
  rules: {
    attn_v: ({ queriesPerKvHead }) => queriesPerKvHead >= 4 ? Q5_K : undefined,
    attn_output: ({ hasEightExperts }) => hasEightExperts ? Q5_K : undefined,
  },
});
