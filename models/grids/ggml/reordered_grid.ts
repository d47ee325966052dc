import { inversePermutation } from "../../../base/permutation.ts";
import { runsIn } from "../../../base/permutation.ts";
import { uploadVector } from "../../../kernels/matrices.ts";
import { evaluate } from "../../../kernels/transfer.ts";
import type { NamedGrid } from "../grid.ts";
import { movedScales } from "../head_order.ts";

/**
 * The `grid` for a weight whose inputs a file holds as runs in another `order`. The scales are searched in the file's
 * order, so that its blocks can store them, and are then moved back to the order of the weight. They cannot be chosen
 * block by block, so the result has no `fitBlock`.
 */
export function reorderedGrid(grid: NamedGrid, order: readonly number[]): NamedGrid {
  const { name, options, bits, runLength } = grid;
  return {
    name,
    options,
    bits,
    runLength,
    async fit(backend, weight, { importance } = {}) {
      const inputs = runsIn(order, weight.shape[1]);
      using indices = uploadVector(backend, inputs);
      using moved = await evaluate(backend, (graph) => graph.transpose(graph.gather(graph.transpose(weight), indices)));
      const movedImportance = importance ? inputs.map((input) => importance[input]) : undefined;
      return movedScales(await grid.fit(backend, moved, { importance: movedImportance }), inversePermutation(order));
    },
    scaleBits: grid.scaleBits.bind(grid),
    round: grid.round.bind(grid),
    rounder: grid.rounder.bind(grid),
    values: grid.values.bind(grid),
    pack: grid.pack.bind(grid),
    unpack: grid.unpack.bind(grid),
  };
}
