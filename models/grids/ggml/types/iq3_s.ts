import { codebookType } from "../type.ts";
import { IQ4_NL } from "./iq4_nl.ts";

/**
 * 512 codewords of 4 weights, at 3.4375 bits per weight. After d come the low bytes of the indices, the high bit of each
 * index, the signs, and the sub-scales.
 */
export const IQ3_S = codebookType({
  name: "IQ3_S",
  number: 21,
  blockBytes: 110,
  groupSize: 32,
  unit: 1,
  typicalLevel: 8.2,
  index: (n) => [{ at: 16 + 8 * n, bits: 8 }, { at: 8 * 66 + n, bits: 1 }],
  signs: (n) => ({ at: 8 * 74 + 8 * n, bits: 8 }),
  subScale: (n) => 8 * 106 + 4 * n,
  standIn: IQ4_NL,
});
