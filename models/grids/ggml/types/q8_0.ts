import { scalarType } from "../type.ts";

/** 8-bit codes with an f16 scale. A block takes 34 bytes, or 8.5 bits per weight. */
export const Q8_0 = scalarType({
  name: "Q8_0",
  number: 8,
  blockSize: 32,
  groupSize: 32,
  // ggml never writes −128, because some of its products negate codes.
  levels: { low: -127, high: 127 },
  fields: ["scale", { of: "codes", bits: 8, run: 1 }],
  tried: "always",
});
