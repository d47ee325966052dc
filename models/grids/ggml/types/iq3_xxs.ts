import { codebookType } from "../type.ts";
import { IQ4_NL } from "./iq4_nl.ts";

/**
 * 256 codewords of 4 weights, at 3.0625 bits per weight. After d and the indices, each group of 32 weights has 32 bits:
 * four times 7 signs, and its sub-scale.
 */
export const IQ3_XXS = codebookType({
  name: "IQ3_XXS",
  number: 18,
  blockBytes: 98,
  groupSize: 32,
  unit: 1 / 4,
  typicalLevel: 34,
  index: (n) => [{ at: 16 + 8 * n, bits: 8 }],
  signs: (n) => ({ at: 8 * 66 + 32 * (n >> 2) + 7 * (n % 4), bits: 7 }),
  subScale: (n) => 8 * 66 + 32 * n + 28,
  standIn: IQ4_NL,
});
