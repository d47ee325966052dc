import { unsigned } from "../../../../formats/ggml.ts";
import { scalarType } from "../type.ts";

/** 5-bit codes with an f16 scale and an f16 offset. A block takes 24 bytes, or 6 bits per weight. */
export const Q5_1 = scalarType({
  name: "Q5_1",
  number: 7,
  blockSize: 32,
  groupSize: 32,
  levels: unsigned(5),
  hasOffsets: true,
  fields: ["scale", "offset", { of: "codes", bits: 1, fromBit: 4, run: 1 }, { of: "codes", bits: 4, run: 16 }],
  tried: "asStandIn",
});
