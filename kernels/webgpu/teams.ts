/**
 * Helpers for kernels that reduce vectors. A "team" is the threads of a workgroup that share one vector. A short vector
 * gets a small team, so that one workgroup takes many vectors. Teams work through shared memory. Subgroup operations
 * would add in an order that depends on the device, and gain little where memory is the limit.
 */
import { sizeOf } from "../../base/array.ts";
import type { Kernel } from "./kernel.ts";
import type { Storage } from "./memory.ts";
import { ELEMENT_COST } from "./queue.ts";
import { entryPoint } from "./wgsl.ts";

export const THREADS = 128;

/** The team size for vectors of this length. It is a power of two that gives each thread about 16 elements. */
export function teamSizeFor(length: number): number {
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
   * WGSL statements, which can use these names:
   *
   * - `index` is the vector's index for the views, and `at` is its position in `x`.
   * - `lane` is the thread's number in its team.
   * - `width` is the vector's length, or 0 for a team past the last vector.
   * - `team_sum(thread, value)` sums an f32 over the team, and `team_add(thread, pair)` a `vec2f`.
   * - `team_range(thread, at, width)` is the vector's minimum and maximum, widened to include 0.
   */
  readonly body: string;
}

/** The head of a loop over a thread's elements `i` of its vector, for the `body` of a `VectorKernel`. */
export const EACH_ELEMENT = "for (var i = lane; i < width; i += p.team)";

/** Completes a `VectorKernel` to a kernel that can be launched. */
export function vectorKernel({ x, shape, passes, body, writes, integers, floats }: VectorKernel): Kernel {
  const width = shape.at(-1)!;
  const team = teamSizeFor(width);
  return {
    axes: [{ length: sizeOf(shape) / width, step: THREADS / team }],
    workgroups: ([vectors]) => Math.ceil(vectors * team / THREADS),
    cost: passes * width * ELEMENT_COST,
    reads: { x: { storage: x, strides: [width], vectorLength: width } },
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
