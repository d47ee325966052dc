import { unsigned } from "../../../../formats/ggml.ts";
import { scalarType } from "../type.ts";
import { Q5_1 } from "./q5_1.ts";

/** 5-bit codes, with a 6-bit scale and offset for every 32 weights. A block takes 176 bytes, or 5.5 bits per weight. */
export const Q5_K = scalarType({
  name: "Q5_K",
  number: 13,
  blockSize: 256,
  groupSize: 32,
  levels: unsigned(5),
  subScales: unsigned(6),
  hasOffsets: true,
  fields: ["scale", "offset", "sixBitSubScales", { of: "codes", bits: 1, fromBit: 4, run: 32 }, {
    of: "codes",
    bits: 4,
    run: 32,
  }],
  standIn: Q5_1,
  tried: "always",
});
