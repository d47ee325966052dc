import process from "node:process";

/** The most memory that this process has held at once, native allocations included, in bytes. Needs no permission. */
export function peakMemory(): number {
  return process.resourceUsage().maxRSS * 1024;
}
