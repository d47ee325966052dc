import { integerFormat } from "../integers.ts";

/** 8-bit weights with a scale for each row, and 8-bit activations with one for each token. */
export const w8a8 = integerFormat({ name: "w8a8", groupSizes: [], preset: { tuning: "grouped", damping: 0.4 } });
