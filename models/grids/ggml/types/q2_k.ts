import { unsigned } from "../../../../formats/ggml.ts";
import { scalarType } from "../type.ts";
import { IQ4_NL } from "./iq4_nl.ts";

/**
 * 2-bit codes, with a 4-bit scale and offset for every 16 weights. A block takes 84 bytes, or 2.625 bits per weight.
 */
export const Q2_K = scalarType({
  name: "Q2_K",
  number: 10,
  blockSize: 256,
  groupSize: 16,
  levels: unsigned(2),
  subScales: unsigned(4),
  hasOffsets: true,
  fields: [{ of: "subScales", bits: 4, run: 16 }, { of: "codes", bits: 2, run: 32 }, "scale", "offset"],
  standIn: IQ4_NL,
  tried: "always",
});
