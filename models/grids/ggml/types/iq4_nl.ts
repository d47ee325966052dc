import { scalarType } from "../type.ts";

/** ggml's `kvalues_iq4nl`. The levels lie closer together near zero, where most weights are. */
export const IQ4_LEVELS = { table: [-127, -104, -83, -65, -49, -35, -22, -10, 1, 13, 25, 38, 53, 69, 89, 113] };

/** 4-bit codes for uneven levels, with an f16 scale. A block takes 18 bytes, or 4.5 bits per weight. */
export const IQ4_NL = scalarType({
  name: "IQ4_NL",
  number: 20,
  blockSize: 32,
  groupSize: 32,
  levels: IQ4_LEVELS,
  fields: ["scale", { of: "codes", bits: 4, run: 16 }],
  tried: "always",
});
