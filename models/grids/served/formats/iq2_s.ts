import { IQ2_XS } from "../../ggml/types/iq2_xs.ts";
import { IQ2_XXS } from "../../ggml/types/iq2_xxs.ts";
import { IQ3_S } from "../../ggml/types/iq3_s.ts";
import { ggufFormat } from "../gguf.ts";
import { twoBitRules } from "../two_bit_rules.ts";

/** llama.cpp's 2-bit file with about 2.75 bits per weight. Despite its name, its main type is IQ2_XS. */
export const iq2_s = ggufFormat({
  name: "iq2_s",
  bits: "w2",
  fileType: 28,
  mainType: IQ2_XS,
  narrowestType: IQ2_XXS,
  ...twoBitRules(IQ3_S, IQ3_S),
});
