import { unsigned } from "../../../../formats/ggml.ts";
import { scalarType } from "../type.ts";

/** 4-bit codes with an f16 scale and an f16 offset. A block takes 20 bytes, or 5 bits per weight. */
export const Q4_1 = scalarType({
  name: "Q4_1",
  number: 3,
  blockSize: 32,
  groupSize: 32,
  levels: unsigned(4),
  hasOffsets: true,
  fields: ["scale", "offset", { of: "codes", bits: 4, run: 16 }],
  tried: "asStandIn",
});
