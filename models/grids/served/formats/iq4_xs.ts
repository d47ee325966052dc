import { IQ4_XS } from "../../ggml/types/iq4_xs.ts";
import { Q3_K } from "../../ggml/types/q3_k.ts";
import { Q5_K } from "../../ggml/types/q5_k.ts";
import { ggufFormat } from "../gguf.ts";

/** llama.cpp's 4-bit file with uneven levels and large blocks, which is a little smaller than iq4_nl. */
export const iq4_xs = ggufFormat({
  name: "iq4_xs",
  bits: "w4",
  fileType: 30,
  mainType: IQ4_XS,
  narrowestType: Q3_K,
  rules: {
    attn_v: ({ queriesPerKvHead }) => queriesPerKvHead >= 4 ? Q5_K : undefined,
    attn_output: ({ hasEightExperts }) => hasEightExperts ? Q5_K : undefined,
  },
});
