import { integerFormat } from "../integers.ts";

/** 4-bit weights and activations, in equal groups. vLLM's int4 kernel takes no group below 64, and no experts. */
export const w4a4 = integerFormat({
  name: "w4a4",
  groupSizes: [128, 64],
  groupsActivations: true,
  skipsRoutedExperts: true,
  signsScales: true,
  preset: { online: "blocks", damping: 0.4 },
});
