import { mapValues } from "../../base/records.ts";
import type { Tally } from "../../kernels/webgpu/counting.ts";

/** The work and time of a part of a run. Every field can be summed over parts. */
export interface Costs extends Tally {
  /** The bytes of hidden states that were spilled to disk. */
  readonly spooledBytes: number;
  /** The wall-clock time with a GPU that takes no time. It includes reading, writing and hashing files. */
  readonly hostSeconds: number;
  /** The CPU time of the process on all cores. A busy machine affects it far less than the wall-clock time. */
  readonly processorSeconds: number;
}

/** The costs of doing nothing. */
export const ZERO_COSTS: Costs = {
  multiplyAdds: 0,
  deviceBytes: 0,
  dispatches: 0,
  submissions: 0,
  buffersCreated: 0,
  uploads: 0,
  uploadedBytes: 0,
  readBacks: 0,
  downloadedBytes: 0,
  spooledBytes: 0,
  hostSeconds: 0,
  processorSeconds: 0,
};

/** Returns a + factor · b. Each field is clamped at 0, because a difference of two noisy times can be negative. */
export function addCosts(a: Costs, b: Costs, factor = 1): Costs {
  return mapValues<keyof Costs, number, number>(a, (value, name) => Math.max(0, value + factor * b[name]));
}

/** Sums the costs of several stages. */
export function totalCosts(stages: Readonly<Record<string, Costs>>): Costs {
  return Object.values(stages).reduce((sum, stage) => addCosts(sum, stage), ZERO_COSTS);
}
