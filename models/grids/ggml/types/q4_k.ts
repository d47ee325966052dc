import { unsigned } from "../../../../formats/ggml.ts";
import { scalarType } from "../type.ts";
import { Q5_0 } from "./q5_0.ts";

/** 4-bit codes, with a 6-bit scale and offset for every 32 weights. A block takes 144 bytes, or 4.5 bits per weight. */
export const Q4_K = scalarType({
  name: "Q4_K",
  number: 12,
  blockSize: 256,
  groupSize: 32,
  levels: unsigned(4),
  subScales: unsigned(6),
  hasOffsets: true,
  fields: ["scale", "offset", "sixBitSubScales", { of: "codes", bits: 4, run: 32 }],
  standIn: Q5_0,
  tried: "always",
});
