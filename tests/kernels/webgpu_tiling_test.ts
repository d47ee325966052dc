import assert from "node:assert/strict";
import * as fc from "fast-check";
import { sizeOf } from "../../base/array.ts";
import { extentOf, tilesOf } from "../../kernels/webgpu/tiling.ts";
import { tabulate } from "./reference_graph.ts";

const between = (min: number, max: number) => fc.integer({ min, max });
const three = <Value>(value: fc.Arbitrary<Value>) => fc.array(value, { minLength: 3, maxLength: 3 });

Deno.test("tiles cover each index once, within the budget, and cut a sequential axis in order whatever the work", () => {
  const axes = three(fc.record({ length: between(1, 14), step: between(1, 5), maxLength: between(2, 20) }));
  const accesses = fc.array(fc.record({ strides: three(between(0, 60)), vectorLength: between(1, 20) }), {
    maxLength: 3,
  });
  const budget = fc.record({ elements: between(20, 900), workgroups: between(1, 30), work: between(1, 3000) });
  const property = fc.property(axes, accesses, budget, ([x, y, z], accesses, budget) => {
    const space = {
      axes: [x, y, { ...z, sequential: true }],
      workgroups: ([x, y]: readonly number[]) => Math.ceil(x / 3) * y,
      cost: 1,
    };
    const cutsAt = (work: number) => {
      const cuts = Array.from({ length: x.length * y.length }, () => [] as number[]);
      for (const { start, size } of tilesOf(space, accesses, { ...budget, work })) {
        for (const line of linesOf(start, size)) cuts[line].push(start[2]);
      }
      return cuts;
    };
    const linesOf = (start: readonly number[], size: readonly number[]) =>
      tabulate(size.slice(0, 2), ([i, j]) => (start[0] + i) * y.length + start[1] + j).data;
    assert.deepEqual(cutsAt(budget.work), cutsAt(Infinity));
    const reached = new Int32Array(x.length * y.length);
    for (const tile of tilesOf(space, accesses, budget)) {
      const { start, size } = tile;
      assert(accesses.every((access) => extentOf(access, tile).count <= budget.elements));
      assert(space.workgroups(size) <= budget.workgroups);
      assert(sizeOf(size) <= budget.work || (size[0] <= x.step && size[1] <= y.step));
      assert(size.every((length, axis) => length > 0 && length <= space.axes[axis].maxLength));
      for (const line of linesOf(start, size)) {
        assert.equal(reached[line], start[2]);
        reached[line] += size[2];
      }
    }
    assert(reached.every((length) => length === z.length));
  });
  fc.assert(property, { seed: 1, numRuns: 200 });
});
