/**
 * The folded balance for grids with a scale for each few inputs. Nothing mixes the channels there, so a group's noise
 * follows its largest member, and falls on all the others.
 */
import { range } from "../../../base/array.ts";
import { diagonalBalance } from "./closed_forms.ts";

/** The smallest group of any grid. The others have twice as many. */
const GROUP = 16;
/** A group's largest value is rounded almost exactly, so the inputs are evened out a little less than by the power ¼. */
const DAMPED = 0.88;

/** The diagonal for inputs with these mean `fourths`, which tell better than squares how often each is its group's largest. */
export function groupedBalance(fourths: ArrayLike<number>, gram: ArrayLike<number>): Float64Array {
  return diagonalBalance(Float64Array.from(fourths, (fourth) => fourth ** (DAMPED / 2)), gram);
}

/**
 * An order of the channels in which groups have about equal sums of `costs`. Balanced, a group loses the square of that
 * sum. Channels that fill no group come last.
 */
export function evenOrder(costs: ArrayLike<number>): number[] {
  const ranked = range(costs.length).sort((a, b) => costs[b] - costs[a]);
  const count = Math.floor(costs.length / GROUP);
  // The channels are dealt back and forth, so the first groups are the costliest, and each is paired with one of the last.
  const dealt = range(count).flatMap((place) => {
    const group = place % 2 === 0 ? place / 2 : count - (place + 1) / 2;
    return range(GROUP).map((round) => ranked[round * count + (round % 2 === 0 ? group : count - 1 - group)]);
  });
  return [...dealt, ...ranked.slice(dealt.length)];
}
