// Every graph operation from its definition, in f64 and plain loops.
import { type Matrix, range, sizeOf, spans } from "../../base/array.ts";
import type { Node } from "../../kernels/graph.ts";
import {
  attentionOperands,
  type Binary,
  type Quantizer,
  type Reduction,
  SMALLEST_SCALE,
  type Unary,
} from "../../kernels/operations.ts";

/** To the nearest whole number, ties to even. */
export function round(x: number): number {
  return Math.abs(x % 1) === 0.5 ? 2 * Math.round(x / 2) : Math.round(x);
}

export function clamp(x: number, low: number, high: number): number {
  return Math.min(high, Math.max(low, x));
}

/** Σ term(i) for i below `count`. */
export function sum(count: number, term: (i: number) => number): number {
  let total = 0;
  for (let i = 0; i < count; i++) total += term(i);
  return total;
}

/** An array of `shape` whose element at each index is `element(index)`. */
export function tabulate(shape: readonly number[], element: (index: number[]) => number): Matrix {
  const data = new Float64Array(sizeOf(shape));
  const index = shape.map(() => 0);
  for (let i = 0; i < data.length; i++) {
    data[i] = element(index);
    for (let axis = shape.length - 1; axis >= 0 && ++index[axis] === shape[axis]; axis--) index[axis] = 0;
  }
  return { data, shape };
}

/** One element, with NumPy's broadcasting. */
export function at({ data, shape }: Matrix, index: readonly number[]): number {
  const skipped = index.length - shape.length;
  return data[shape.reduce((flat, length, axis) => flat * length + (length === 1 ? 0 : index[skipped + axis]), 0)];
}

/** The vectors along the last axis. */
export function vectorsOf({ data, shape }: Matrix): number[][] {
  return spans(data.length, shape.at(-1)!).map(([start, end]) => [...data.subarray(start, end)]);
}

export function matmul(a: Matrix, b: Matrix, transposeA = false, transposeB = false): Matrix {
  const [m, k] = transposeA ? a.shape.slice(-2).reverse() : a.shape.slice(-2);
  const n = b.shape.at(transposeB ? -2 : -1)!;
  return tabulate([...a.shape.slice(0, -2), m, n], (index) => {
    const [batch, i, j] = [0, ...index].slice(-3);
    return sum(k, (l) =>
      a.data[batch * m * k + (transposeA ? l * m + i : i * k + l)] *
      b.data[batch * k * n + (transposeB ? j * k + l : l * n + j)]);
  });
}

/** The grid that the dynamic quantizer gives a vector. */
export function gridOf(
  x: number[],
  { bits, clip, clipStdDevs, symmetric }: Quantizer,
): { scale: number; zero: number; top: number } {
  if (symmetric) {
    const zero = 2 ** (bits - 1) - 1;
    return { scale: Math.max(clip * Math.max(...x.map(Math.abs)) / zero, SMALLEST_SCALE), zero, top: 2 * zero };
  }
  const mean = sum(x.length, (i) => x[i]) / x.length;
  const distance = clipStdDevs
    ? clipStdDevs * Math.sqrt(sum(x.length, (i) => (x[i] - mean) ** 2) / x.length)
    : Infinity;
  const low = Math.min(0, Math.max(clip * Math.min(...x), mean - distance));
  const high = Math.max(0, Math.min(clip * Math.max(...x), mean + distance));
  const top = 2 ** bits - 1;
  const scale = Math.max((high - low) / top, SMALLEST_SCALE);
  return { scale, zero: round(-low / scale), top };
}

/** The value of a node that is no input, from the values of its operands. */
export function evaluate({ operation, shape }: Node, operands: Matrix[]): Matrix {
  const [x, y, z] = operands;
  switch (operation.kind) {
    case "input":
      throw new RangeError("An input has no definition");
    case "scalar":
      return tabulate([], () => operation.value);
    case "unary":
      return { data: x.data.map(UNARY[operation.fn]), shape };
    case "binary":
      return tabulate(shape, (index) => BINARY[operation.fn](at(x, index), at(y, index)));
    case "reduce":
      return tabulate(shape, (index) => {
        const { axis, fn } = operation;
        return REDUCTION[fn](Array.from({ length: x.shape[axis] }, (_, i) => at(x, index.with(axis, i))));
      });
    case "reshape":
      return { data: x.data, shape };
    case "transpose":
      return tabulate(shape, (index) => at(x, index.map((_, axis) => index[operation.order.indexOf(axis)])));
    case "slice":
      return tabulate(shape, (index) => at(x, index.with(operation.axis, index[operation.axis] + operation.start)));
    case "concat":
      return tabulate(shape, (index) => {
        let part = 0;
        let i = index[operation.axis];
        while (i >= operands[part].shape[operation.axis]) i -= operands[part++].shape[operation.axis];
        return at(operands[part], index.with(operation.axis, i));
      });
    case "gather":
      return tabulate(shape, ([row, column]) => at(x, [y.data[row], column]));
    case "largest": {
      const byRank = (row: number[]) => [...row.keys()].sort((a, b) => row[b] - row[a] || a - b);
      return { data: new Float64Array(vectorsOf(x).flatMap((row) => byRank(row).slice(0, shape.at(-1)))), shape };
    }
    case "matmul":
      return matmul(x, y, operation.transposeA, operation.transposeB);
    case "norm":
      return mapVectors(x, (vector) => {
        const mean = operation.centred ? REDUCTION.sum(vector) / vector.length : 0;
        const variance = sum(vector.length, (i) => (vector[i] - mean) ** 2) / vector.length;
        return vector.map((value) => (value - mean) / Math.sqrt(variance + operation.epsilon));
      });
    case "rope":
      return tabulate(shape, ([token, head, channel]) => {
        const pairs = y.shape[1];
        if (channel >= 2 * pairs) return at(x, [token, head, channel]);
        const i = channel % pairs;
        const a = at(x, [token, head, i]);
        const b = at(x, [token, head, i + pairs]);
        const cos = at(y, [token, i]);
        const sin = at(z, [token, i]);
        return channel < pairs ? a * cos - b * sin : b * cos + a * sin;
      });
    case "attention":
      return attend(attentionOperands(operation, operands), operation.scale, operation.window ?? Infinity);
    case "hadamard":
      return hadamard(x, y ?? tabulate([1, 1], () => 1));
    case "quantize":
      return quantize(x, operation);
    case "integerMatmul": {
      const product = matmul(quantize(x, operation), y);
      return tabulate(shape, (index) => at(product, index) * at(z, index));
    }
  }
}

/** By the series 2/√π · e^(−x²) · Σ 2ⁿ x^(2n+1) / (2n+1)!!, whose terms share one sign. */
function erf(x: number): number {
  if (Math.abs(x) > 6) return Math.sign(x);
  let total = 0;
  let term = x;
  for (let n = 1; n < 150; n++) {
    total += term;
    term = term * 2 * x * x / (2 * n + 1);
  }
  return 2 / Math.sqrt(Math.PI) * Math.exp(-x * x) * total;
}

export const UNARY: Record<Unary, (x: number) => number> = {
  neg: (x) => -x,
  abs: Math.abs,
  sign: Math.sign,
  round,
  binade: (x) => 2 ** Math.floor(Math.log2(Math.abs(x))),
  sqrt: Math.sqrt,
  exp: Math.exp,
  log: Math.log,
  erf,
  tanh: Math.tanh,
  sigmoid: (x) => 1 / (1 + Math.exp(-x)),
  silu: (x) => x / (1 + Math.exp(-x)),
  gelu: (x) => x / 2 * (1 + erf(x / Math.SQRT2)),
  geluTanh: (x) => x / 2 * (1 + Math.tanh(Math.sqrt(2 / Math.PI) * (x + 0.044715 * x ** 3))),
};

export const BINARY: Record<Binary, (a: number, b: number) => number> = {
  add: (a, b) => a + b,
  sub: (a, b) => a - b,
  mul: (a, b) => a * b,
  div: (a, b) => a / b,
  min: Math.min,
  max: Math.max,
  less: (a, b) => Number(a < b),
};

export const REDUCTION: Record<Reduction, (x: number[]) => number> = {
  sum: (x) => sum(x.length, (i) => x[i]),
  min: (x) => Math.min(...x),
  max: (x) => Math.max(...x),
  argmax: (x) => x.indexOf(Math.max(...x)),
  logSumExp: (x) => {
    const peak = Math.max(...x);
    return peak + Math.log(sum(x.length, (i) => Math.exp(x[i] - peak)));
  },
};

function mapVectors(x: Matrix, map: (vector: number[], index: number) => number[]): Matrix {
  return { data: new Float64Array(vectorsOf(x).flatMap(map)), shape: x.shape };
}

function quantize(x: Matrix, quantizer: Quantizer): Matrix {
  return mapVectors(x, (vector) => {
    const { scale, zero, top } = gridOf(vector, quantizer);
    return vector.map((value) => (clamp(round(value / scale) + zero, 0, top) - zero) * scale);
  });
}

function attend({ q, k, v, sinks, mask }, scale: number, window: number): Matrix {
  const [queries, heads, size] = q.shape;
  const [keys, kvHeads] = k.shape;
  const valueSize = v.shape[2];
  const rows = Array.from({ length: queries * heads }, (_, row) => {
    const query = q.data.subarray(row * size, (row + 1) * size);
    const token = Math.floor(row / heads);
    const kvHead = Math.floor(row % heads * kvHeads / heads);
    const position = token + keys - queries;
    const seen = [...Array(position + 1).keys()].filter((key) => key > position - window);
    const kvRows = seen.map((key) => key * kvHeads + kvHead);
    const scores = seen.map((key, s) =>
      scale * sum(size, (c) => query[c] * k.data[kvRows[s] * size + c]) + (mask ? at(mask, [token, key]) : 0)
    );
    const total = REDUCTION.logSumExp(sinks ? [...scores, sinks.data[row % heads]] : scores);
    const shares = scores.map((score) => Math.exp(score - total));
    return range(valueSize).map((c) => sum(seen.length, (s) => shares[s] * v.data[kvRows[s] * valueSize + c]));
  });
  return { data: Float64Array.from(rows.flat()), shape: [queries, heads, valueSize] };
}

/** (core ⊗ H / √p) x, where H[i, j] is −1 if i and j share an odd number of bits. */
function hadamard(x: Matrix, core: Matrix): Matrix {
  const m = core.shape[0];
  const p = x.shape.at(-1)! / m;
  const signs = new Int8Array(p).fill(1);
  for (let i = 1; i < p; i++) signs[i] = i & 1 ? -signs[i >> 1] : signs[i >> 1];
  return mapVectors(x, (vector) =>
    vector.map((_, j) => {
      const block = Math.floor(j / p);
      const column = j % p;
      const blockSum = (b: number) => sum(p, (i) => vector[b * p + i] * signs[i & column]);
      return sum(m, (b) => core.data[block * m + b] * blockSum(b)) / Math.sqrt(p);
    }));
}
