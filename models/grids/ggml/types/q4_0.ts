import { signed } from "../../../../formats/ggml.ts";
import { scalarType } from "../type.ts";

/** 4-bit codes with an f16 scale. A block takes 18 bytes, or 4.5 bits per weight. */
export const Q4_0 = scalarType({
  name: "Q4_0",
  number: 2,
  blockSize: 32,
  groupSize: 32,
  levels: signed(4),
  fields: ["scale", { of: "codes", bits: 4, run: 16 }],
  tried: "asStandIn",
});
