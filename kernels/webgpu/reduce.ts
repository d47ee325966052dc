import { sizeOf } from "../../base/array.ts";
import type { Reduction } from "../operations.ts";
import { type Expression, expressionKernel } from "./expression.ts";
import type { Launcher } from "./launcher.ts";
import type { Storage } from "./memory.ts";
import { ELEMENT_COST } from "./queue.ts";
import { teamReduction, teamSizeFor, THREADS } from "./teams.ts";
import { entryPoint } from "./wgsl.ts";

/** A reduction as WGSL expressions. Its state is a pair of numbers, because arg-max and log-sum-exp need two. */
interface Fold {
  /** The state of one `value` at index `position`. */
  readonly element: string;
  /** A state that changes nothing when it is combined, given the first `value` and its `position`. */
  readonly identity: string;
  /** The combination of the states `a` and `b`. */
  readonly combine: string;
  /** The result, given the final state `total`. */
  readonly result: string;
}

/** For a minimum or a maximum, the first element serves as the identity. */
const EXTREMUM = { element: "vec2f(value, position)", identity: "vec2f(value, position)", result: "total.x" };

const FOLDS: Record<Reduction, Fold> = {
  sum: { element: "vec2f(value, 0)", identity: "vec2f()", combine: "a + b", result: "total.x" },
  min: { ...EXTREMUM, combine: "min(a, b)" },
  max: { ...EXTREMUM, combine: "max(a, b)" },
  argmax: { ...EXTREMUM, combine: "select(a, b, b.x > a.x || (b.x == a.x && b.y < a.y))", result: "total.y" },
  // The state is the maximum, and the sum of exp(value − maximum).
  logSumExp: {
    element: "vec2f(value, 1)",
    identity: "vec2f(LOWEST, 0)",
    combine: "vec2f(max(a.x, b.x), select(a.y, b.y, b.x > a.x) + select(b.y, a.y, b.x > a.x) * exp(-abs(a.x - b.x)))",
    result: "total.x + log(total.y)",
  },
};

/** The elements that a thread reduces in one dispatch. */
const MAX_ELEMENTS_PER_THREAD = 1024;

/**
 * Records `Graph.reduce` of an expression whose arrays all have this `shape`. If the axis takes several dispatches,
 * `state` carries each output's pair between them.
 */
export function reduce(
  gpu: Launcher,
  out: Storage,
  x: Expression<Storage>,
  shape: readonly number[],
  { fn, axis }: { fn: Reduction; axis: number },
): void {
  const outer = sizeOf(shape.slice(0, axis));
  const length = shape[axis];
  const inner = sizeOf(shape.slice(axis + 1));
  // Along an axis with a long stride, small teams keep reads coalesced: adjacent threads then work on adjacent outputs.
  const team = Math.min(teamSizeFor(length), inner < 32 ? THREADS : 4);
  const { element, identity, combine, result } = FOLDS[fn];
  const values = expressionKernel(x, (storage) => ({ storage, strides: [length * inner, 1, inner] }));
  using state = gpu.floats(2 * outer * inner);
  gpu.launch({
    axes: [{ length: outer }, { length: inner }, {
      length,
      maxLength: MAX_ELEMENTS_PER_THREAD * team,
      sequential: true,
    }],
    workgroups: ([outer, inner]) => Math.ceil(outer * inner * team / THREADS),
    cost: ELEMENT_COST,
    reads: values.reads,
    writes: {
      out: { storage: out, strides: [inner, 1] },
      state: { storage: state, strides: [2 * inner, 2], vectorLength: 2 },
    },
    integers: { team, ...values.integers },
    floats: values.floats,
    code: `${values.code} ${teamReduction("fold", combine)}
      fn element(value: f32, position: f32) -> vec2f { return ${element}; }
      fn identity(value: f32, position: f32) -> vec2f { return ${identity}; }
      ${entryPoint(THREADS)} {
        let index = unravel((group * ${THREADS} + thread) / p.team, vec4i(p.size.xy, 1, 1));
        let lane = thread & (p.team - 1);
        let length = select(0, p.size.z, index.x < p.size.x);
        var partial = vec2f();
        if (length > 0) { partial = identity(evaluate(index), f32(p.start.z)); }
        for (var i = lane; i < length; i += p.team) {
          partial = fold_pair(partial, element(evaluate(index + vec4i(0, 0, i, 0)), f32(p.start.z + i)));
        }
        var total = fold(thread, partial);
        if (lane > 0 || length == 0) { return; }
        let state_position = state_at(index);
        if (p.start.z > 0) { total = fold_pair(vec2f(state[state_position], state[state_position + 1]), total); }
        state[state_position] = total.x;
        state[state_position + 1] = total.y;
        out[out_at(index)] = ${result};
      }`,
  });
}
