import process from "node:process";
import { setFlagsFromString } from "node:v8";
import { runInNewContext } from "node:vm";
import { libc } from "../base/libc.ts";
import type { Budget } from "./budget.ts";

/** The most memory that this process has held at once, native allocations included, in bytes. Needs no permission. */
export function peakMemory(): number {
  return process.resourceUsage().maxRSS * 1024;
}

/** Above this share of its budget, a process spends time to save memory. */
const NEAR_BUDGET = 0.5;

/** If the process is near its budget, returns to the system the freed memory that glibc still holds. */
export function releaseFreedMemory(budget: Pick<Budget, "memory">): void {
  if (Deno.memoryUsage().rss >= NEAR_BUDGET * budget.memory) libc()?.malloc_trim(0n);
}

/**
 * Like `releaseFreedMemory`, after collecting JavaScript's garbage, which takes up to a second. V8 knows nothing of the
 * budget, and would keep the 100 MiB or more that reading a large tokenizer leaves behind.
 */
export function collectGarbage(budget: Pick<Budget, "memory">): void {
  if (Deno.memoryUsage().rss < NEAR_BUDGET * budget.memory) return;
  setFlagsFromString("--expose-gc");
  runInNewContext("gc")();
  libc()?.malloc_trim(0n);
}

/** The numbers of two parameters of glibc's `mallopt`. */
const M_TRIM_THRESHOLD = -1;
const M_MMAP_THRESHOLD = -3;

/** The highest values to which glibc raises these two thresholds by itself. */
const MAX_TRIM_THRESHOLD = 2 ** 26;
const MAX_MMAP_THRESHOLD = 2 ** 25;

/**
 * Has glibc keep freed memory until the result is disposed, so that new arrays need not wait for fresh pages. It does
 * nothing if `needed` bytes come near the budget. Arrays above `MAX_MMAP_THRESHOLD` are still returned to the system,
 * because keeping them would fragment the heap.
 */
export function keepMemory({ memory }: Pick<Budget, "memory">, needed: number): Disposable | undefined {
  const allocator = needed < NEAR_BUDGET * memory ? libc() : null;
  if (!allocator) return undefined;
  allocator.mallopt(M_MMAP_THRESHOLD, MAX_MMAP_THRESHOLD);
  allocator.mallopt(M_TRIM_THRESHOLD, -1);
  return {
    [Symbol.dispose](): void {
      allocator.mallopt(M_TRIM_THRESHOLD, MAX_TRIM_THRESHOLD);
      allocator.malloc_trim(0n);
    },
  };
}
