// A team is the threads that share one vector. Short vectors get small teams, so that one workgroup takes many.
import { sizeOf } from "../../base/array.ts";
import type { Kernel } from "./kernel.ts";
import type { Storage } from "./memory.ts";
import { ELEMENT_COST } from "./queue.ts";
import { entryPoint } from "./wgsl.ts";

export const THREADS = 128;

/** A power of two that leaves each thread about 16 elements of a vector. */
export function teamFor(length: number): number {
  return Math.min(THREADS, 2 ** Math.max(0, Math.ceil(Math.log2(length / 16))));
}

/**
 * Declares `name(thread, value)`, which combines the `vec2f` values of a team of `p.team` threads, always in the same
 * order, by a `formula` of `a` and `b`. Every thread of the workgroup must call it, and each gets its team's result.
 */
export function teamReduction(name: string, formula: string): string {
  return `
    var<workgroup> ${name}_values: array<vec2f, ${THREADS}>;
    fn ${name}_pair(a: vec2f, b: vec2f) -> vec2f { return ${formula}; }
    fn ${name}(thread: i32, value: vec2f) -> vec2f {
      let lane = thread & (p.team - 1);
      workgroupBarrier();
      ${name}_values[thread] = value;
      for (var gap = p.team >> 1; gap > 0; gap >>= 1) {
        workgroupBarrier();
        if (lane < gap) { ${name}_values[thread] = ${name}_pair(${name}_values[thread], ${name}_values[thread + gap]); }
      }
      workgroupBarrier();
      return ${name}_values[thread - lane];
    }`;
}

/** A kernel that gives each vector along the last axis of `x` to a team. */
export interface VectorKernel extends Pick<Kernel, "writes" | "integers" | "floats"> {
  readonly x: Storage;
  readonly shape: readonly number[];
  /** How often the kernel reads each element. */
  readonly passes: number;
  /**
   * Runs with `index` for the views, `at` for the vector's position in `x`, `lane` for the thread's place in its team,
   * and `width`, which is 0 for a team without a vector. It may call `team_sum`, `team_add` for two sums, and
   * `team_range` for the least and the greatest of the vector and 0.
   */
  readonly body: string;
}

/** Loops over the elements `i` that fall to a thread in the `body` of a `VectorKernel`. */
export const EACH_ELEMENT = "for (var i = lane; i < width; i += p.team)";

export function vectorKernel({ x, shape, passes, body, writes, integers, floats }: VectorKernel): Kernel {
  const width = shape.at(-1)!;
  const team = teamFor(width);
  return {
    axes: [{ length: sizeOf(shape) / width, step: THREADS / team }],
    groups: ([vectors]) => Math.ceil(vectors * team / THREADS),
    cost: passes * width * ELEMENT_COST,
    reads: { x: { storage: x, strides: [width], reach: width } },
    writes,
    integers: { width, team, ...integers },
    floats,
    code: `${teamReduction("team_add", "a + b")} ${teamReduction("team_widen", "vec2f(min(a.x, b.x), max(a.y, b.y))")}
      fn team_sum(thread: i32, value: f32) -> f32 { return team_add(thread, vec2f(value)).x; }
      fn team_range(thread: i32, at: i32, width: i32) -> vec2f {
        let lane = thread & (p.team - 1);
        var range = vec2f();
        ${EACH_ELEMENT} { range = team_widen_pair(range, vec2f(x[at + i])); }
        return team_widen(thread, range);
      }
      ${entryPoint(THREADS)} {
        let index = vec4i((group * ${THREADS} + thread) / p.team, 0, 0, 0);
        let lane = thread & (p.team - 1);
        let width = select(0, p.width, index.x < p.size.x);
        let at = x_at(index);
        ${body}
      }`,
  };
}
