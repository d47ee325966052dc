import { z } from "zod";

const SIZE = /^(\d+(?:\.\d+)?|\.\d+)(?:([KMGT])(?:i?B)?)?$/i;
const MESSAGE = "must be a size like 500M, 1.5GiB or 64G";

/** An amount of memory, written as for Slurm. */
export const size = z.union([z.string(), z.number()], MESSAGE).refine(isSize, MESSAGE);

/** Whether `value` is written as a size. */
export function isSize(value: string | number): boolean {
  return SIZE.test(`${value}`);
}

/** The bytes of a size, whose units are powers of 1024 and by default MiB. Undefined for none, and for 0: Slurm's "all". */
export function bytesOf(value: string | number | null | undefined): number | undefined {
  const [, amount, unit = "M"] = SIZE.exec(`${value}`) ?? [];
  return Math.ceil(Number(amount) * 1024 ** ("KMGT".indexOf(unit.toUpperCase()) + 1)) || undefined;
}
