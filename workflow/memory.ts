import process from "node:process";
import { libc } from "../base/libc.ts";
import type { Budget } from "./budget.ts";

/** The most memory that this process has held at once, native allocations included, in bytes. Needs no permission. */
export function peakMemory(): number {
  return process.resourceUsage().maxRSS * 1024;
}

/** Above this share of its budget, a process spends time to save memory. */
const NEAR_BUDGET = 0.5;

/** Near the budget, returns to the system the freed memory that glibc keeps between blocks still in use. */
export function shedMemory(budget: Pick<Budget, "memory">): void {
  if (Deno.memoryUsage().rss >= NEAR_BUDGET * budget.memory) libc()?.malloc_trim(0n);
}

/** Settings of glibc's `mallopt`, and the most that it raises them to by itself. */
const [M_TRIM_THRESHOLD, M_MMAP_THRESHOLD] = [-1, -3];
const [USUAL_TRIM, LARGEST_KEPT] = [2 ** 26, 2 ** 25];

/**
 * If `needed` bytes leave the budget far away, has glibc keep freed memory until the result is disposed, so that the next
 * array need not wait for fresh pages. Larger arrays than `LARGEST_KEPT` would leave gaps that nothing fits.
 */
export function keepMemory({ memory }: Pick<Budget, "memory">, needed: number): Disposable | undefined {
  const allocator = needed < NEAR_BUDGET * memory ? libc() : null;
  if (!allocator) return undefined;
  allocator.mallopt(M_MMAP_THRESHOLD, LARGEST_KEPT);
  allocator.mallopt(M_TRIM_THRESHOLD, -1);
  return {
    [Symbol.dispose](): void {
      allocator.mallopt(M_TRIM_THRESHOLD, USUAL_TRIM);
      allocator.malloc_trim(0n);
    },
  };
}
