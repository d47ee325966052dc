import { signed } from "../../../../formats/ggml.ts";
import { scalarType } from "../type.ts";
import { Q8_0 } from "./q8_0.ts";

/** 6-bit codes, with an 8-bit scale for every 16 weights. A block takes 210 bytes, or 6.5625 bits per weight. */
export const Q6_K = scalarType({
  name: "Q6_K",
  number: 14,
  blockSize: 256,
  groupSize: 16,
  levels: signed(6),
  subScales: signed(8),
  fields: [{ of: "codes", bits: 4, run: 64 }, { of: "codes", bits: 2, fromBit: 4, run: 32 }, {
    of: "subScales",
    bits: 8,
    run: 1,
  }, "scale"],
  standIn: Q8_0,
  tried: "always",
});
