import { z } from "zod";

const SIZE = /^(\d+(?:\.\d+)?|\.\d+)(?:([KMGT])(?:i?B)?)?$/i;
const MESSAGE = "must be a size like 500M, 1.5GiB or 64G";

/** An amount of memory, written as for Slurm. */
export const size = z.union([z.string(), z.number()], MESSAGE).refine(isSize, MESSAGE);

/** Whether `value` is written as a size. */
export function isSize(value: string | number): boolean {
  return SIZE.test(`${value}`);
}

/**
 * The bytes of a size. Its units are powers of 1024, and a plain number counts MiB. The result is undefined if there is
 * no size, and also for 0, which to Slurm means all memory.
 */
export function bytesOf(value: string | number | null | undefined): number | undefined {
  const match = SIZE.exec(`${value}`);
  if (!match) return undefined;
  const [, amount, unit = "M"] = match;
  const exponent = "KMGT".indexOf(unit.toUpperCase()) + 1;
  const bytes = Math.ceil(Number(amount) * 1024 ** exponent);
  return bytes > 0 ? bytes : undefined;
}
