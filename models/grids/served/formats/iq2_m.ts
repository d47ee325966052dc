import { IQ2_S } from "../../ggml/types/iq2_s.ts";
import { IQ2_XXS } from "../../ggml/types/iq2_xxs.ts";
import { IQ3_S } from "../../ggml/types/iq3_s.ts";
import { ggufFormat } from "../gguf.ts";
import { twoBitRules } from "../two_bit_rules.ts";

/** llama.cpp's largest 2-bit file with a codebook, with about 2.9 bits per weight. */
export const iq2_m = ggufFormat({
  name: "iq2_m",
  bits: "w2",
  fileType: 29,
  mainType: IQ2_S,
  narrowestType: IQ2_XXS,
  ...twoBitRules(IQ3_S, IQ3_S),
});
