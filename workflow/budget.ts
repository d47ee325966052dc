/** The memory that a run may use, in bytes. No result depends on it. */
export interface Budget {
  /** The limit for the whole process. */
  readonly memory: number;
  /** The limit on a GPU, or 0 on the CPU. It is lowered when the device runs out of memory. */
  deviceMemory: number;
  /** The total bytes of hidden states that fitted in neither memory, and were written to disk. */
  spooledBytes: number;
}

/** The budget of a run within these limits, on a device that has a memory of its own or not. */
export function budgetOf(
  { memory, deviceMemory }: Pick<Budget, "memory" | "deviceMemory">,
  { separateMemory }: { readonly separateMemory: boolean },
): Budget {
  return { memory, deviceMemory: separateMemory ? deviceMemory : 0, spooledBytes: 0 };
}
