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
export function largest(gpu: Launcher, out: Storage, x: Storage, length: number, count: number): void {
  using rankStorage = gpu.floats(length);
  const ranks = { storage: rankStorage, strides: [1] };
  const workgroups = ([elements]: readonly number[]): number => Math.ceil(elements / THREADS);
  gpu.launch({
    axes: [{ length, step: THREADS }, { length, maxLength: MAX_COMPARISONS, sequential: true }],
    workgroups,
    cost: ELEMENT_COST * count / length,
    reads: { x: { storage: x, strides: [1] }, others: { storage: x, strides: [0, 1] } },
    writes: { ranks },
    integers: { count },
    code: `${entryPoint(THREADS)} {
      let index = vec4i(group * ${THREADS} + thread, 0, 0, 0);
      if (index.x >= p.size.x) { return; }
      let value = x[x_at(index)];
      var rank = select(0, i32(ranks[ranks_at(index)]), p.start.y > 0);
      for (var i = 0; i < p.size.y && rank < p.count; i++) {
        let other = others[others_at(vec4i(0, i, 0, 0))];
        rank += i32(other > value || (other == value && p.start.y + i < p.start.x + index.x));
      }
      ranks[ranks_at(index)] = f32(rank);
    }`,
  });
  gpu.launch({
    axes: [{ length, step: THREADS }],
    workgroups,
    cost: ELEMENT_COST,
    reads: { ranks },
    writes: { out: { storage: out, strides: [], vectorLength: count } },
    integers: { count },
    code: `${entryPoint(THREADS)} {
      let index = vec4i(group * ${THREADS} + thread, 0, 0, 0);
      if (index.x >= p.size.x) { return; }
      let rank = i32(ranks[ranks_at(index)]);
      if (rank < p.count) { out[out_at(index) + rank] = f32(p.start.x + index.x); }
    }`,
  });
}
