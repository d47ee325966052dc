/** For an `order` that lists each index once, gives the position at which it lists each index. */
export function inversePermutation(order: readonly number[]): number[] {
  const positions = new Array<number>(order.length);
  for (const [position, index] of order.entries()) positions[index] = position;
  return positions;
}
