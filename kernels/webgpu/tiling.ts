/**
 * Cuts a kernel's index space into tiles, each of which is one dispatch within the device's limits. That lets a tensor
 * be larger than a binding or a buffer. How a workgroup shares its work among threads is in candidates.ts.
 */
import { sizeOf } from "../../base/array.ts";
import { RunError } from "../../base/errors.ts";

/** One axis of the index space that a kernel runs over. */
export interface Axis {
  readonly length: number;
  /** Cuts fall on multiples of this, unless a tile has to be shorter than one step. */
  readonly step?: number;
  /** The longest tile that the kernel can take along this axis. */
  readonly maxLength?: number;
  /**
   * Whether the kernel loops over this axis, as over a sum. Each tile then continues from the previous tile's result.
   */
  readonly sequential?: boolean;
}

/**
 * Says which elements of an array a kernel touches. At index i of its space, it touches `vectorLength` consecutive
 * elements (by default 1), from position `offset` + i · `strides` on.
 */
export interface Access {
  readonly strides: readonly number[];
  readonly offset?: number;
  readonly vectorLength?: number;
}

/** A box of the index space. */
export interface Tile {
  readonly start: readonly number[];
  readonly size: readonly number[];
}

/** An index space, and what a tile of it costs. */
export interface Space {
  readonly axes: readonly Axis[];
  /** The number of workgroups that a tile of this size needs. */
  workgroups(size: readonly number[]): number;
  /** The time that each index takes, expressed in multiply-adds. */
  readonly cost: number;
}

/** The limits on one dispatch. */
export interface Budget {
  /** The elements in one binding. */
  readonly elements: number;
  readonly workgroups: number;
  /**
   * The multiply-adds. This limit comes from timings, so it must not change any result. It therefore never cuts a
   * sequential axis or inside a step, and a tile may exceed it.
   */
  readonly work: number;
}

/** The range of an array that a tile touches: `count` elements, from position `first` on. */
export function extentOf(access: Access, tile: Tile): { first: number; count: number } {
  let first = access.offset ?? 0;
  let count = access.vectorLength ?? 1;
  for (let axis = 0; axis < access.strides.length; axis++) {
    first += access.strides[axis] * tile.start[axis];
    count += access.strides[axis] * (tile.size[axis] - 1);
  }
  return { first, count };
}

/** Halves a space until every tile is within the budget. Along each axis, tiles come in ascending order. */
export function* tilesOf(space: Space, accesses: readonly Access[], budget: Budget): Generator<Tile> {
  const whole = { start: space.axes.map(() => 0), size: space.axes.map(({ length }) => length) };
  const stack: Tile[] = [whole];
  while (stack.length > 0) {
    const tile = stack.pop()!;
    const axis = axisToCut(space, accesses, budget, tile);
    if (axis < 0) {
      yield tile;
      continue;
    }
    const { start, size } = tile;
    const { step = 1 } = space.axes[axis];
    const unit = size[axis] > step ? step : 1;
    const half = Math.ceil(size[axis] / unit / 2) * unit;
    const firstHalf = { start, size: size.with(axis, half) };
    const secondHalf = { start: start.with(axis, start[axis] + half), size: size.with(axis, size[axis] - half) };
    stack.push(secondHalf, firstHalf);
  }
}

/** Finds the first limit that a tile exceeds, and returns the axis that adds most to it. Returns −1 for no cut. */
function axisToCut(space: Space, accesses: readonly Access[], budget: Budget, tile: Tile): number {
  const { axes } = space;
  const { size } = tile;
  /** The axis with the highest positive score among those longer than 1, or −1 if there is none. */
  const bestAxis = (scoreOf: (axis: number) => number): number => {
    const scores = size.map((length, axis) => (length > 1 ? scoreOf(axis) : 0));
    const highest = Math.max(...scores);
    return highest > 0 ? scores.indexOf(highest) : -1;
  };

  const tooLong = axes.findIndex(({ maxLength = Infinity }, axis) => size[axis] > maxLength);
  if (tooLong >= 0) return tooLong;

  for (const access of accesses) {
    if (extentOf(access, tile).count <= budget.elements) continue;
    const axis = bestAxis((axis) => (access.strides[axis] ?? 0) * (size[axis] - 1));
    if (axis >= 0) return axis;
    throw new RunError(
      `A vector of ${access.vectorLength} numbers is too long for this GPU, which binds ${budget.elements}. ` +
        "Use --device cpu.",
    );
  }

  const parallelSteps = (axis: number): number => (axes[axis].sequential ? 0 : size[axis] / (axes[axis].step ?? 1));
  if (space.workgroups(size) > budget.workgroups) return bestAxis(parallelSteps);
  if (sizeOf(size) * space.cost <= budget.work) return -1;
  return bestAxis((axis) => (parallelSteps(axis) > 1 ? parallelSteps(axis) : 0));
}
