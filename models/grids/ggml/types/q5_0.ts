import { signed } from "../../../../formats/ggml.ts";
import { scalarType } from "../type.ts";

/** 5-bit codes with an f16 scale. A block takes 22 bytes, or 5.5 bits per weight. */
export const Q5_0 = scalarType({
  name: "Q5_0",
  number: 6,
  blockSize: 32,
  groupSize: 32,
  levels: signed(5),
  fields: ["scale", { of: "codes", bits: 1, fromBit: 4, run: 1 }, { of: "codes", bits: 4, run: 16 }],
  tried: "asStandIn",
});
