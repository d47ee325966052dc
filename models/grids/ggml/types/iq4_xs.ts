import { signed } from "../../../../formats/ggml.ts";
import { scalarType } from "../type.ts";
import { IQ4_LEVELS, IQ4_NL } from "./iq4_nl.ts";

/** IQ4_NL's levels, with a 6-bit scale for every 32 weights. A block takes 136 bytes, or 4.25 bits per weight. */
export const IQ4_XS = scalarType({
  name: "IQ4_XS",
  number: 23,
  blockSize: 256,
  groupSize: 32,
  levels: IQ4_LEVELS,
  subScales: signed(6),
  fields: ["scale", { of: "subScales", bits: 2, fromBit: 4, run: 1 }, { of: "subScales", bits: 4, run: 1 }, {
    of: "codes",
    bits: 4,
    run: 16,
  }],
  standIn: IQ4_NL,
  tried: "always",
});
