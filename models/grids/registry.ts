/** Finds the grid of a stored weight. */
import type { NdArray, TypedArray } from "../../base/array.ts";
import { RunError } from "../../base/errors.ts";
import type { Grid, NamedGrid, QuantizedWeight } from "./grid.ts";
import { IntegerGrid } from "./integer.ts";
import { SERVED_FORMATS } from "./served.ts";

/** The grids of every served format and of its types, apart from integer grids. */
const NAMED_GRIDS = SERVED_FORMATS
  .flatMap(({ grid, tensorTypes }) => tensorTypes?.types.map((type): Grid => type.grid()) ?? grid ?? [])
  .filter(isNamed);

/** Restores a weight from the arrays that its grid's `pack` stored. */
export function unpackWeight(stored: Record<string, NdArray<TypedArray>>): QuantizedWeight {
  // The array `format` holds a grid's name as text, or an integer grid's bits and group size.
  const format = stored.format.data;
  if (!(format instanceof Uint8Array)) return IntegerGrid.unpack(stored);
  const name = new TextDecoder().decode(format);
  const grid = NAMED_GRIDS.find((grid) => grid.name === name);
  if (!grid) throw new RunError(`The store holds weights on the grid ${name}, which this release does not have.`);
  return grid.unpack(stored);
}

function isNamed(grid: Grid): grid is NamedGrid {
  return "name" in grid;
}
