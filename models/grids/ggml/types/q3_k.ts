import { signed } from "../../../../formats/ggml.ts";
import { scalarType } from "../type.ts";
import { IQ4_NL } from "./iq4_nl.ts";

/** 3-bit codes, with a 6-bit scale for every 16 weights. A block takes 110 bytes, or 3.4375 bits per weight. */
export const Q3_K = scalarType({
  name: "Q3_K",
  number: 11,
  blockSize: 256,
  groupSize: 16,
  levels: signed(3),
  subScales: signed(6),
  fields: [
    { of: "codes", bits: 1, fromBit: 2, run: 32 },
    { of: "codes", bits: 2, run: 32 },
    { of: "subScales", bits: 4, run: 8 },
    { of: "subScales", bits: 2, fromBit: 4, run: 4 },
    "scale",
  ],
  standIn: IQ4_NL,
  tried: "always",
});
