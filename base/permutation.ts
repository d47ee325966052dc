import { range } from "./array.ts";

/** For an `order` that lists each index once, gives the position at which it lists each index. */
export function inversePermutation(order: readonly number[]): number[] {
  const positions = new Array<number>(order.length);
  for (const [position, index] of order.entries()) positions[index] = position;
  return positions;
}

/** Cuts the indices below `length` into equal runs, one for each entry of `order`, and lists the runs in that order. */
export function runsIn(order: readonly number[], length: number): number[] {
  const size = length / order.length;
  return order.flatMap((run) => range(size).map((i) => run * size + i));
}
