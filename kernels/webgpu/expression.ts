/** Element-wise functions, and the WGSL that evaluates a chain of them within one kernel. */
import type { Binary, Unary } from "../operations.ts";
import type { Kernel, View } from "./kernel.ts";

/** The WGSL expression of each function, in terms of the operands `x` and `y`. */
export const FORMULAS: Record<Unary | Binary, string> = {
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

/** In the place of an array, these stand for values that the kernel has computed itself, such as two products'. */
export const OWN_VALUES = ["own_values.x", "own_values.y"] as const;

/** One of `OWN_VALUES`. */
export type OwnValue = typeof OWN_VALUES[number];

/** A function of some arrays and numbers. Its variables are the inputs and then the formulas. The last is its value. */
export interface Expression<Array> {
  readonly inputs: readonly (Array | number)[];
  /** Each has `code` from `FORMULAS`, and the indices of the variables that are its `x` and `y`. */
  readonly formulas: readonly { readonly code: string; readonly operands: readonly number[] }[];
}

/** The expression whose value is its one input. */
export function copyOf<Array>(input: Array | number): Expression<Array> {
  return { inputs: [input], formulas: [] };
}

/**
 * The parts of a kernel that evaluates an expression, whose arrays `viewOf` shows. The code declares `evaluate(index)`,
 * or `evaluate(index, own_values)` with a `vec2f` if some of the inputs are `OWN_VALUES`.
 *
 * Each intermediate value is ORed with a parameter that is 0. A compiler then cannot contract two formulas into a fused
 * multiply-add, so a result has the same bytes whether or not its operands were computed in the same kernel.
 */
export function expressionKernel<Array>(
  { inputs, formulas }: Expression<Array | OwnValue>,
  viewOf: (array: Array) => View,
): Required<Pick<Kernel, "code" | "reads" | "floats" | "integers">> {
  const reads: Record<string, View> = {};
  const floats: Record<string, number> = {};
  let statements = "";
  for (const [i, input] of inputs.entries()) {
    if (isOwnValue(input)) {
      statements += `let v${i} = ${input};\n`;
      continue;
    }
    const isScalar = typeof input === "number";
    if (isScalar) floats[`scalar${i}`] = input;
    else reads[`array${i}`] = viewOf(input);
    statements += `let v${i} = ${isScalar ? `p.scalar${i}` : `array${i}[array${i}_at(index)]`};\n`;
  }
  for (const [i, { code, operands: [x, y = x] }] of formulas.entries()) {
    const name = `v${inputs.length + i}`;
    statements += `x = v${x}; y = v${y}; let ${name} = bitcast<f32>(bitcast<i32>(${code}) | p.zero);\n`;
  }
  const code = `${FUNCTIONS}
    fn evaluate(index: vec4i${inputs.some(isOwnValue) ? ", own_values: vec2f" : ""}) -> f32 {
      var x = 0f;
      var y = 0f;
      ${statements}
      return v${inputs.length + formulas.length - 1};
    }`;
  return { code, reads, floats, integers: { zero: 0 } };
}

function isOwnValue(input: unknown): input is OwnValue {
  return typeof input === "string";
}
