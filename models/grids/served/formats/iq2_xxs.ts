import { IQ2_XXS } from "../../ggml/types/iq2_xxs.ts";
import { Q2_K } from "../../ggml/types/q2_k.ts";
import { ggufFormat } from "../gguf.ts";
import { twoBitRules } from "../two_bit_rules.ts";

/** llama.cpp's smallest 2-bit file, with about 2.4 bits per weight. */
export const iq2_xxs = ggufFormat({
  name: "iq2_xxs",
  bits: "w2",
  fileType: 19,
  mainType: IQ2_XXS,
  narrowestType: IQ2_XXS,
  ...twoBitRules(Q2_K),
});
