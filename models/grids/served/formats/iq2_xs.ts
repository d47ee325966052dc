import { IQ2_XS } from "../../ggml/types/iq2_xs.ts";
import { IQ2_XXS } from "../../ggml/types/iq2_xxs.ts";
import { Q2_K } from "../../ggml/types/q2_k.ts";
import { ggufFormat } from "../gguf.ts";
import { twoBitRules } from "../two_bit_rules.ts";

/** llama.cpp's 2-bit file with about 2.6 bits per weight. */
export const iq2_xs = ggufFormat({
  name: "iq2_xs",
  bits: "w2",
  fileType: 20,
  mainType: IQ2_XS,
  narrowestType: IQ2_XXS,
  ...twoBitRules(Q2_K),
});
