/**
 * The folded balance for the served formats, whose grids have a scale for each small group of inputs. No Hadamard
 * transform spreads the outliers there, so a group's largest value sets the rounding noise of all its other values.
 */
import { range } from "../../../base/array.ts";
import { diagonalBalance } from "./closed_forms.ts";

/** The smallest group of any grid. The other grids have groups of twice this size. */
const GROUP_SIZE = 16;
/**
 * The mean fourth power, raised to this, stands in for a channel's mean square. An exponent of 0.5 would give it the
 * units of a square. A group's largest value is rounded almost exactly, so the inputs are evened out a little less.
 */
const FOURTH_POWER_EXPONENT = 0.44;

/**
 * Gives the diagonal for inputs with these mean fourth powers, against a weight with these column energies. Fourth
 * powers tell better than squares how often a channel is the largest in its group.
 */
export function groupedBalance(meanFourthPowers: ArrayLike<number>, columnEnergies: ArrayLike<number>): Float64Array {
  const magnitudes = Float64Array.from(meanFourthPowers, (fourthPower) => fourthPower ** FOURTH_POWER_EXPONENT);
  return diagonalBalance(magnitudes, columnEnergies);
}

/** Gives a diagonal that shrinks only the outliers, by adding some `medians` of the mean squares to each of them. */
export function outlierBalance(
  meanSquares: ArrayLike<number>,
  columnEnergies: ArrayLike<number>,
  medians: number,
): Float64Array {
  const values = Float64Array.from(meanSquares);
  const median = values.toSorted()[values.length >> 1];
  return diagonalBalance(values.map((meanSquare) => meanSquare + medians * median), columnEnergies);
}

/**
 * Gives an order of the channels in which all groups have about the same sum of `costs`. After the balance, a group's
 * loss is about the square of a sum over its channels, so the total is least if the costly channels are spread evenly.
 * If the width is no multiple of the group size, the cheapest channels are left over and come last.
 */
export function evenOrder(costs: ArrayLike<number>): number[] {
  const byFallingCost = range(costs.length).sort((a, b) => costs[b] - costs[a]);
  const groupCount = Math.floor(costs.length / GROUP_SIZE);
  const order: number[] = [];
  for (let position = 0; position < groupCount; position++) {
    // The groups are laid out as first, last, second, second last and so on, so that pairs of groups are even too.
    const group = position % 2 === 0 ? position / 2 : groupCount - (position + 1) / 2;
    // The channels are dealt to the groups like cards, with the direction reversed in every round.
    for (let round = 0; round < GROUP_SIZE; round++) {
      const indexInRound = round % 2 === 0 ? group : groupCount - 1 - group;
      order.push(byFallingCost[round * groupCount + indexInRound]);
    }
  }
  return [...order, ...byFallingCost.slice(order.length)];
}
