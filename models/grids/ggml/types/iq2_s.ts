import { codebookType } from "../type.ts";
import { IQ4_NL } from "./iq4_nl.ts";

/**
 * 1024 codewords of 8 weights, at 2.5625 bits per weight. After d come the low bytes of the indices, the signs, the two
 * high bits of each index, and the sub-scales.
 */
export const IQ2_S = codebookType({
  name: "IQ2_S",
  number: 22,
  blockBytes: 82,
  groupSize: 16,
  unit: 1 / 8,
  typicalLevel: 29,
  index: (n) => [{ at: 16 + 8 * n, bits: 8 }, { at: 8 * 66 + 2 * n, bits: 2 }],
  signs: (n) => ({ at: 8 * 34 + 8 * n, bits: 8 }),
  subScale: (n) => 8 * 74 + 4 * n,
  standIn: IQ4_NL,
});
