// A back end in f64 and plain loops, against which the real ones are checked.
import { type Matrix, range, rowsOf, toF32 } from "../../base/array.ts";
import { type Backend, type IntegerLevels, SHRINK } from "../../kernels/backend.ts";
import type { Node } from "../../kernels/graph.ts";
import { type Levels, listLevels } from "../../kernels/levels.ts";
import { bundle, type Tensor } from "../../kernels/tensor.ts";
import { trace } from "../../kernels/trace.ts";
import { at, clamp, evaluate, matmul, round, sum, tabulate, vectorsOf } from "./reference_graph.ts";

/** Every scale and zero that `fitScales` tries on a row, largest first, each with its loss. */
export function candidatesOf(
  row: number[],
  { bits, symmetric, squared }: IntegerLevels,
): { scale: number; zero: number; loss: number }[] {
  const low = Math.min(0, ...row);
  const high = Math.max(0, ...row);
  const h = 2 ** (bits - 1);
  if (low === high) return [{ scale: 1, zero: 0, loss: 0 }];
  return Array.from({ length: SHRINK.count }, (_, i) => {
    const f = 1 - i * SHRINK.step;
    const scale = f * (symmetric ? Math.max(-low, high) / (h - 1) : (high - low) / (2 * h - 1));
    const zero = symmetric ? 0 : round(-f * low / scale) - h;
    const rounded = row.map((value) => (clamp(round(value / scale) + zero, -h, h - 1) - zero) * scale);
    return { scale, zero, loss: sum(row.length, (j) => Math.abs(row[j] - rounded[j]) ** (squared ? 2 : 2.4)) };
  });
}

export const referenceBackend: Backend = {
  name: "cpu",
  capabilities: { separateMemory: false, slowReadBacks: false, fastInt8: false },
  upload: ({ data, shape }) => tensorOf({ data: new Float64Array(data), shape }, data instanceof Int8Array),
  zeros: (shape) => tensorOf(tabulate(shape, () => 0)),
  download: (tensor) => Promise.resolve(toF32(valueOf(tensor))),
  view: (tensor) => referenceBackend.download(tensor),
  rows: (tensor, start, end) => tensorOf(rowsOf(valueOf(tensor), start, end)),
  copy: (target, source) => Promise.resolve(valueOf(target).data.set(valueOf(source).data)),

  run(build) {
    const { nodes, inputs, outputs } = trace(build);
    const values = new Map<Node, Matrix>();
    for (const node of nodes) {
      const input = inputs.get(node);
      values.set(node, input ? valueOf(input) : evaluate(node, node.operands.map((operand) => values.get(operand)!)));
    }
    const tensors = [...outputs].map(([name, node]) => [name, tensorOf(structuredClone(values.get(node)!))]);
    return Promise.resolve(bundle(Object.fromEntries(tensors)));
  },

  gemm(out, a, b, { transposeA, transposeB, alpha = 1, beta = 0 } = {}) {
    const { data } = valueOf(out);
    const product = matmul(valueOf(a), valueOf(b), transposeA, transposeB);
    data.set(product.data.map((value, i) => alpha * value + (beta === 0 ? 0 : beta * data[i])));
    return Promise.resolve();
  },

  probe(rows, count, directions, records) {
    const products = vectorsOf(matmul(valueOf(directions), valueOf(rows), false, true));
    const sizes = products.map((row) => row.slice(0, count).map(Math.abs));
    const scores = tabulate(records.shape, ([i]) => Math.max(...sizes[i]));
    const winners = tabulate(
      records.shape,
      ([i]) => scores.data[i] > valueOf(records).data[i] ? sizes[i].indexOf(scores.data[i]) : -1,
    );
    return Promise.resolve(bundle({ scores: tensorOf(scores), winners: tensorOf(winners) }));
  },

  fitScales(weight, grid) {
    const best = vectorsOf(valueOf(weight)).map((row) => candidatesOf(row, grid).sort((a, b) => a.loss - b.loss)[0]);
    const column = (field: "scale" | "zero") => tensorOf(tabulate([best.length, 1], ([i]) => best[i][field]));
    return Promise.resolve(bundle({ scales: column("scale"), zeros: column("zero") }));
  },

  fitLevels({ levels, refine, ...given }) {
    const [weight, importance, scales] = [given.weight, given.importance, given.scales].map(valueOf);
    const [groups, trials] = scales.shape;
    const size = weight.data.length / groups;
    const best = range(groups).map((group) => {
      const xs = weight.data.subarray(group * size, (group + 1) * size);
      const total = (f: (x: number, i: number) => number) =>
        sum(size, (i) => importance.data[(group * size + i) % importance.data.length] * f(xs[i], i));
      return range(trials).map((trial) => {
        let scale = at(scales, [group, trial]);
        let offset = given.offsets ? at(valueOf(given.offsets), [group, trial]) : 0;
        const ls = xs.map((x) => nearestOf(levels, x + offset, scale).level);
        if (refine) {
          const [w, l, ll] = [0, 1, 2].map((power) => total((_, i) => ls[i] ** power));
          const [x, xl] = [0, 1].map((power) => total((x, i) => x * ls[i] ** power));
          const det = w * ll - l * l;
          const free = (l * xl - ll * x) / (w * ll - l * l);
          if (given.offsets && det > 1e-4 * w * ll && free >= 0) offset = free;
          if (ll > 0) scale = (xl + offset * l) / ll;
        }
        return { scale, offset, loss: total((x, i) => (x + offset - ls[i] * scale) ** 2) };
      }).sort((a, b) => a.loss - b.loss)[0];
    });
    const column = (field: "scale" | "offset") => tensorOf(tabulate([groups, 1], ([i]) => best[i][field]));
    return Promise.resolve(bundle({ scales: column("scale"), offsets: column("offset") }));
  },

  roundColumns(run) {
    const [shifts, bits] = "levels" in run ? [run.offsets, 0] : [run.zeros, run.bits];
    const [targets, weights, feedback, scales, zeros] = [run.targets, run.weights, run.feedback, run.scales, shifts]
      .map(valueOf);
    const [columns, outputs] = targets.shape;
    const h = 2 ** (bits - 1);
    const errors = tabulate(targets.shape, () => 0);
    const codes = tabulate(targets.shape, (index) => {
      const [j, o] = index;
      const scale = at(scales, index);
      const zero = at(zeros, index);
      const value = at(targets, index) + sum(j, (i) => feedback.data[j * columns + i] * errors.data[i * outputs + o]);
      if ("levels" in run) {
        const { level, code } = nearestOf(run.levels, value + zero, scale);
        errors.data[j * outputs + o] = at(weights, index) - (level * scale - zero);
        return code;
      }
      const code = clamp(round(value / scale) + zero, -h, h - 1);
      errors.data[j * outputs + o] = at(weights, index) - (code - zero) * scale;
      return code;
    });
    return Promise.resolve(bundle({ codes: tensorOf(codes), errors: tensorOf(errors) }));
  },

  [Symbol.asyncDispose]: () => Promise.resolve(),
};

const listed = new Map<Levels, readonly number[]>();

function nearestOf(levels: Levels, x: number, scale: number): { level: number; code: number } {
  const list = listed.getOrInsertComputed(levels, listLevels);
  const wanted = scale === 0 ? 0 : x / scale;
  const rank = list.findIndex((level, i) => !(wanted >= (level + list[i + 1]) / 2));
  return { level: list[rank], code: rank - (list.length >> 1) };
}

function tensorOf(value: Matrix, integer = false): Tensor & Matrix {
  return { ...value, dtype: integer ? "i8" : "f32", [Symbol.dispose]() {} };
}

function valueOf(tensor: Tensor): Matrix {
  const { data, shape } = tensor as Tensor & Matrix;
  return { data, shape };
}
