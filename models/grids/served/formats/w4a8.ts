import { integerFormat } from "../integers.ts";

/** 4-bit weights in groups, and 8-bit activations with a scale for each token. vLLM has no such kernel for experts. */
export const w4a8 = integerFormat({
  name: "w4a8",
  groupSizes: [128, 64, 32],
  skipsRoutedExperts: true,
  signsScales: true,
  preset: { online: "blocks" },
});
