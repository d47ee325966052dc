import { codebookType } from "../type.ts";
import { IQ4_NL } from "./iq4_nl.ts";

/**
 * 512 codewords of 8 weights, at 2.3125 bits per weight. After d, each run has 16 bits for its index and 7 signs. The
 * sub-scales come last.
 */
export const IQ2_XS = codebookType({
  name: "IQ2_XS",
  number: 17,
  blockBytes: 74,
  groupSize: 16,
  unit: 1 / 8,
  typicalLevel: 29,
  index: (n) => [{ at: 16 + 16 * n, bits: 9 }],
  signs: (n) => ({ at: 25 + 16 * n, bits: 7 }),
  subScale: (n) => 8 * 66 + 4 * n,
  standIn: IQ4_NL,
});
