import { codebookType } from "../type.ts";
import { IQ4_NL } from "./iq4_nl.ts";

/**
 * 256 codewords of 8 weights, at 2.0625 bits per weight. After d, each group of 32 weights has 64 bits: four indices,
 * four times 7 signs, and its sub-scale.
 */
export const IQ2_XXS = codebookType({
  name: "IQ2_XXS",
  number: 16,
  blockBytes: 66,
  groupSize: 32,
  unit: 1 / 8,
  typicalLevel: 29,
  index: (n) => [{ at: 16 + 64 * (n >> 2) + 8 * (n % 4), bits: 8 }],
  signs: (n) => ({ at: 48 + 64 * (n >> 2) + 7 * (n % 4), bits: 7 }),
  subScale: (n) => 76 + 64 * n,
  standIn: IQ4_NL,
});
