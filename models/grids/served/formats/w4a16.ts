import { integerFormat } from "../integers.ts";

/** 4-bit weights in the groups that vLLM's Marlin kernel takes. The activations are not quantized. */
export const w4a16 = integerFormat({ name: "w4a16", groupSizes: [128, 64, 32] });
