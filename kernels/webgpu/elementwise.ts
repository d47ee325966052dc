import { sizeOf } from "../../base/array.ts";
import type { Binary, Unary } from "../operations.ts";
import type { View } from "./kernel.ts";
import type { Launcher } from "./launcher.ts";
import type { Storage } from "./memory.ts";
import { ELEMENT_COST } from "./queue.ts";
import { entryPoint } from "./wgsl.ts";

const THREADS = 256;
const ELEMENTS_PER_WORKGROUP = 4 * THREADS;

/** The WGSL expression of each function, in terms of the operands `x` and `y`. */
export const FORMULAS: Record<Unary | Binary | "copy", string> = {
  copy: "x",
  neg: "-x",
  abs: "abs(x)",
  sign: "sign(x)",
  round: "round(x)",
  binade: "bitcast<f32>(bitcast<u32>(x) & 0x7f800000u)",
  sqrt: "sqrt(x)",
  exp: "exp(x)",
  log: "log(x)",
  erf: "sign(x) * (1 - erfc(abs(x)))",
  // Some drivers' tanh overflows.
  tanh: "tanh(clamp(x, -15, 15))",
  sigmoid: "sigmoid(x)",
  silu: "x * sigmoid(x)",
  gelu: `max(x, 0) - abs(x) * erfc(abs(x) * ${Math.SQRT1_2}) / 2`,
  geluTanh: `x * sigmoid(${2 * Math.sqrt(2 / Math.PI)} * (x + 0.044715 * x * x * x))`,
  add: "x + y",
  sub: "x - y",
  mul: "x * y",
  div: "x / y",
  min: "min(x, y)",
  max: "max(x, y)",
  less: "f32(x < y)",
};

// erfc is formula 7.1.26 of Abramowitz and Stegun, for x ≥ 0.
const FUNCTIONS = `
  fn sigmoid(x: f32) -> f32 {
    let small = exp(-abs(x));
    return select(small, 1, x >= 0) / (1 + small);
  }
  fn erfc(x: f32) -> f32 {
    let t = 1 / (1 + 0.3275911 * x);
    let series = 0.254829592 + t * (-0.284496736 + t * (1.421413741 + t * (-1.453152027 + t * 1.061405429)));
    return t * series * exp(-x * x);
  }`;

/** Row-major strides. An axis of length 1 gets stride 0, so that it broadcasts. */
export function stridesOf(shape: readonly number[]): number[] {
  return shape.map((length, axis) => (length === 1 ? 0 : sizeOf(shape.slice(axis + 1))));
}

/**
 * Writes `formula` of one or two operands to `out` at each index of `shape`. With suitable strides and offsets this
 * also broadcasts, transposes, slices and joins.
 */
export function map(
  gpu: Launcher,
  formula: string,
  shape: readonly number[],
  out: View,
  operands: readonly (View | number)[],
): void {
  const operandViews = operands.filter((operand) => typeof operand !== "number");
  const { lengths, restride } = mergeAxes(shape, [out, ...operandViews]);
  const reads: Record<string, View> = {};
  const floats: Record<string, number> = {};
  const loads: string[] = [];
  for (const [i, operand] of operands.entries()) {
    const name = i === 0 ? "x" : "y";
    if (typeof operand === "number") {
      floats[name] = operand;
      loads.push(`let ${name} = p.${name};`);
    } else {
      reads[`${name}s`] = restride(operand);
      loads.push(`let ${name} = ${name}s[${name}s_at(index)];`);
    }
  }
  gpu.launch({
    axes: lengths.map((length, axis) => ({
      length,
      // A shader sees only the last four axes.
      maxLength: axis < lengths.length - 4 ? 1 : undefined,
      step: axis === lengths.length - 1 ? THREADS : 1,
    })),
    workgroups: (size) => Math.ceil(sizeOf(size) / ELEMENTS_PER_WORKGROUP),
    cost: ELEMENT_COST,
    reads,
    writes: { out: restride(out) },
    floats,
    code: `${FUNCTIONS}
      ${entryPoint(THREADS)} {
        let end = min((group + 1) * ${ELEMENTS_PER_WORKGROUP}, p.size.x * p.size.y * p.size.z * p.size.w);
        for (var flat = group * ${ELEMENTS_PER_WORKGROUP} + thread; flat < end; flat += ${THREADS}) {
          let index = unravel(flat, p.size);
          ${loads.join(" ")}
          out[out_at(index)] = ${formula};
        }
      }`,
  });
}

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
    code: `${entryPoint(THREADS)} {
      let index = unravel(group * ${THREADS} + thread, vec4i(p.size.xy, p.channels, 1));
      if (index.x >= p.size.x) { return; }
      let channel = index.z;
      var value = x[x_at(index) + channel];
      if (channel < 2 * p.pairs) {
        let in_second_half = channel >= p.pairs;
        let pair = channel - select(0, p.pairs, in_second_half);
        let partner = x[x_at(index) + pair + select(p.pairs, 0, in_second_half)];
        value = value * cosines[cosines_at(index) + pair] +
          select(-partner, partner, in_second_half) * sines[sines_at(index) + pair];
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
