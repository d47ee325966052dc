import { sizeOf } from "../../base/array.ts";
import { type Expression, expressionKernel } from "./expression.ts";
import type { View } from "./kernel.ts";
import type { Launcher } from "./launcher.ts";
import type { Storage } from "./memory.ts";
import { ELEMENT_COST } from "./queue.ts";
import { entryPoint } from "./wgsl.ts";

const THREADS = 256;
const ELEMENTS_PER_WORKGROUP = 4 * THREADS;

/** Row-major strides. An axis of length 1 gets stride 0, so that it broadcasts. */
export function stridesOf(shape: readonly number[]): number[] {
  return shape.map((length, axis) => (length === 1 ? 0 : sizeOf(shape.slice(axis + 1))));
}

/**
 * Writes the value of an expression to `out` at each index of `shape`. With suitable strides and offsets this also
 * broadcasts, transposes, slices and joins.
 */
export function map(gpu: Launcher, expression: Expression<View>, shape: readonly number[], out: View): void {
  const inputViews = expression.inputs.filter((input) => typeof input !== "number");
  const { lengths, restride } = mergeAxes(shape, [out, ...inputViews]);
  const { code, ...parameters } = expressionKernel(expression, restride);
  gpu.launch({
    axes: lengths.map((length, axis) => ({
      length,
      // A shader sees only the last four axes.
      maxLength: axis < lengths.length - 4 ? 1 : undefined,
      step: axis === lengths.length - 1 ? THREADS : 1,
    })),
    workgroups: (size) => Math.ceil(sizeOf(size) / ELEMENTS_PER_WORKGROUP),
    cost: ELEMENT_COST,
    ...parameters,
    writes: { out: restride(out) },
    code: `${code}
      ${entryPoint(THREADS)} {
        let end = min((group + 1) * ${ELEMENTS_PER_WORKGROUP}, p.size.x * p.size.y * p.size.z * p.size.w);
        for (var flat = group * ${ELEMENTS_PER_WORKGROUP} + thread; flat < end; flat += ${THREADS}) {
          let index = unravel(flat, p.size);
          out[out_at(index)] = evaluate(index);
        }
      }`,
  });
}

/** Declares RoPE's formula for one channel. It says which product is fused, so that all kernels round alike. */
export const ROTATED = `
  fn rotated(value: f32, partner: f32, cosine: f32, sine: f32) -> f32 { return fma(value, cosine, partner * sine); }`;

/** Records `Graph.rope` on `x` `[tokens, heads, size]`, with `cos` and `sin` `[tokens, pairs]`. */
export function rope(
  gpu: Launcher,
  out: Storage,
  [x, cos, sin]: readonly Storage[],
  [tokens, heads, size]: readonly number[],
  pairs: number,
): void {
  const vectors = { strides: [heads * size, size], vectorLength: size };
  const angles = { strides: [pairs], vectorLength: pairs };
  gpu.launch({
    axes: [{ length: tokens }, { length: heads }],
    workgroups: (tile) => Math.ceil(sizeOf(tile) * size / THREADS),
    cost: size * ELEMENT_COST,
    reads: { x: { storage: x, ...vectors }, cosines: { storage: cos, ...angles }, sines: { storage: sin, ...angles } },
    writes: { out: { storage: out, ...vectors } },
    integers: { channels: size, pairs },
    code: `${ROTATED} ${entryPoint(THREADS)} {
      let index = unravel(group * ${THREADS} + thread, vec4i(p.size.xy, p.channels, 1));
      if (index.x >= p.size.x) { return; }
      let channel = index.z;
      var value = x[x_at(index) + channel];
      if (channel < 2 * p.pairs) {
        let in_second_half = channel >= p.pairs;
        let pair = channel - select(0, p.pairs, in_second_half);
        let partner = x[x_at(index) + pair + select(p.pairs, 0, in_second_half)];
        let signed_partner = select(-partner, partner, in_second_half);
        value = rotated(value, signed_partner, cosines[cosines_at(index) + pair], sines[sines_at(index) + pair]);
      }
      out[out_at(index) + channel] = value;
    }`,
  });
}

/**
 * Drops axes of length 1, and merges adjacent axes that are contiguous in every view. Returns the new lengths, and a
 * function that gives a view the strides for them.
 */
function mergeAxes(
  shape: readonly number[],
  views: readonly View[],
): { lengths: number[]; restride: (view: View) => View } {
  const merged: { length: number; innermost: number }[] = [];
  for (const [axis, length] of shape.entries()) {
    if (length === 1) continue;
    const previous = merged.at(-1);
    if (previous && views.every(({ strides }) => strides[previous.innermost] === strides[axis] * length)) {
      previous.length *= length;
      previous.innermost = axis;
    } else {
      merged.push({ length, innermost: axis });
    }
  }
  return {
    lengths: merged.map(({ length }) => length),
    restride: (view) => ({ ...view, strides: merged.map(({ innermost }) => view.strides[innermost]) }),
  };
}
