import { sizeOf } from "../../base/array.ts";
import type { Launcher } from "./launcher.ts";
import type { Storage } from "./memory.ts";
import { ELEMENT_COST } from "./queue.ts";
import { entryPoint } from "./wgsl.ts";

const THREADS = 256;

/** The comparisons that a thread makes in one dispatch. llvmpipe silently ends its loops after 65,535 iterations. */
const MAX_COMPARISONS = 2 ** 15;

/**
 * Records `Graph.gather`. If `x` is larger than a binding, each dispatch copies the rows that lie in its part of `x`.
 */
export function gather(
  gpu: Launcher,
  out: Storage,
  [x, indices]: readonly Storage[],
  [rows, width]: readonly number[],
  count: number,
): void {
  gpu.launch({
    axes: [{ length: count }, { length: width, step: THREADS }, { length: rows, sequential: true }],
    workgroups: ([count, width]) => Math.ceil(count * width / THREADS),
    cost: ELEMENT_COST / rows,
    reads: { x: { storage: x, strides: [0, 1, width] }, indices: { storage: indices, strides: [1] } },
    writes: { out: { storage: out, strides: [width, 1] } },
    code: `${entryPoint(THREADS)} {
      var index = unravel(group * ${THREADS} + thread, vec4i(p.size.xy, 1, 1));
      if (index.x >= p.size.x) { return; }
      index.z = i32(indices[indices_at(index)]) - p.start.z;
      if (index.z >= 0 && index.z < p.size.z) { out[out_at(index)] = x[x_at(index)]; }
    }`,
  });
}

/**
 * Records `Graph.largest`, a top-k. The first kernel ranks each element by counting those that outrank it, and stops
 * counting at `count`, which most elements soon reach. The second writes the index of each top element at its rank.
 */
export function largest(gpu: Launcher, out: Storage, x: Storage, shape: readonly number[], count: number): void {
  const length = shape.at(-1)!;
  const rows = sizeOf(shape) / length;
  using rankStorage = gpu.floats(rows * length);
  const ranks = { storage: rankStorage, strides: [length, 1] };
  const elementAxes = [{ length: rows }, { length, step: THREADS }];
  const workgroups = ([rows, elements]: readonly number[]): number => Math.ceil(rows * elements / THREADS);
  const findElement = `
    let index = unravel(group * ${THREADS} + thread, vec4i(p.size.xy, 1, 1));
    if (index.x >= p.size.x) { return; }`;
  gpu.launch({
    axes: [...elementAxes, { length, maxLength: MAX_COMPARISONS, sequential: true }],
    workgroups,
    cost: ELEMENT_COST * count / length,
    reads: { x: { storage: x, strides: [length, 1] }, others: { storage: x, strides: [length, 0, 1] } },
    writes: { ranks },
    integers: { count },
    code: `${entryPoint(THREADS)} {
      ${findElement}
      let value = x[x_at(index)];
      var rank = select(0, i32(ranks[ranks_at(index)]), p.start.z > 0);
      for (var i = 0; i < p.size.z && rank < p.count; i++) {
        let other = others[others_at(index) + i];
        rank += i32(other > value || (other == value && p.start.z + i < p.start.y + index.y));
      }
      ranks[ranks_at(index)] = f32(rank);
    }`,
  });
  gpu.launch({
    axes: elementAxes,
    workgroups,
    cost: ELEMENT_COST,
    reads: { ranks },
    writes: { out: { storage: out, strides: [count], vectorLength: count } },
    integers: { count },
    code: `${entryPoint(THREADS)} {
      ${findElement}
      let rank = i32(ranks[ranks_at(index)]);
      if (rank < p.count) { out[out_at(index) + rank] = f32(p.start.y + index.y); }
    }`,
  });
}
