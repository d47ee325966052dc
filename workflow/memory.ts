import process from "node:process";
import { libc } from "../base/libc.ts";
import type { Budget } from "./budget.ts";

/** The most memory that this process has held at once, native allocations included, in bytes. Needs no permission. */
export function peakMemory(): number {
  return process.resourceUsage().maxRSS * 1024;
}

/** Above this share of its budget, a process spends time to save memory. */
const NEAR_BUDGET = 0.5;

/** Whether this process holds that much. */
export function isNearBudget({ memory }: Pick<Budget, "memory">): boolean {
  return Deno.memoryUsage().rss >= NEAR_BUDGET * memory;
}

/** Near the budget, returns to the system the freed memory that glibc keeps between blocks still in use. */
export function shedMemory(budget: Pick<Budget, "memory">): void {
  if (isNearBudget(budget)) libc()?.malloc_trim(0n);
}

/** Settings of glibc's `mallopt`, each with the value that keeps freed memory and one that lets it go. */
const KEEPING = [
  { number: -4, keep: 0, usual: 65_536 }, // M_MMAP_MAX
  { number: -1, keep: -1, usual: 2 ** 26 }, // M_TRIM_THRESHOLD
];

/**
 * If `needed` bytes leave the budget far away, has glibc keep freed memory until the result is disposed. It otherwise
 * returns each large array to the system, and the next one waits for fresh pages.
 */
export function keepMemory({ memory }: Pick<Budget, "memory">, needed: number): Disposable | undefined {
  const allocator = needed < NEAR_BUDGET * memory ? libc() : null;
  if (!allocator) return undefined;
  for (const { number, keep } of KEEPING) allocator.mallopt(number, keep);
  return {
    [Symbol.dispose](): void {
      for (const { number, usual } of KEEPING) allocator.mallopt(number, usual);
      allocator.malloc_trim(0n);
    },
  };
}
