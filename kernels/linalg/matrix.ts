import type { Matrix } from "../../base/array.ts";
import { copyOut, products } from "./workspace.ts";

/** A matrix of zeros. */
export function zeros(rows: number, columns: number): Matrix {
  return { data: new Float64Array(rows * columns), shape: [rows, columns] };
}

/** The identity of order n. */
export function identity(n: number): Matrix {
  const result = zeros(n, n);
  for (let i = 0; i < n; i++) result.data[i * n + i] = 1;
  return result;
}

/** aᵀ. */
export function transpose(a: Matrix): Matrix {
  const [rows, columns] = a.shape;
  const [source, target] = products.arrays(a, a.data.length);
  products.call.transpose(target.byteOffset, source.byteOffset, rows, columns);
  return copyOut(target, columns, rows);
}

/** a + factor · b. */
export function addScaled(a: Matrix, b: Matrix, factor: number): Matrix {
  if (`${a.shape}` !== `${b.shape}`) throw new RangeError(`Cannot add [${a.shape}] and [${b.shape}]`);
  const [sum, term] = products.arrays(a, b);
  products.call.addScaled(sum.byteOffset, term.byteOffset, factor, sum.length);
  return { data: sum.slice(), shape: a.shape };
}

/** a · diag(factors). */
export function scaleColumns(a: Matrix, factors: Float64Array): Matrix {
  const [result, row] = products.arrays(a, { data: factors, shape: [factors.length] });
  products.call.scaleColumns(result.byteOffset, row.byteOffset, a.data.length / factors.length, factors.length);
  return { data: result.slice(), shape: a.shape };
}

/** A copy of columns `start` to `end`. */
export function columnsOf(a: Matrix, start: number, end: number): Matrix {
  const [rows, columns] = a.shape;
  const result = zeros(rows, end - start);
  for (let i = 0; i < rows; i++) {
    result.data.set(a.data.subarray(i * columns + start, i * columns + end), i * (end - start));
  }
  return result;
}

/** The columns of `left` followed by those of `right`. */
export function joinColumns(left: Matrix, right: Matrix): Matrix {
  const [rows, leftWidth] = left.shape;
  const rightWidth = right.shape[1];
  const width = leftWidth + rightWidth;
  const result = zeros(rows, width);
  for (let i = 0; i < rows; i++) {
    result.data.set(left.data.subarray(i * leftWidth, (i + 1) * leftWidth), i * width);
    result.data.set(right.data.subarray(i * rightWidth, (i + 1) * rightWidth), i * width + leftWidth);
  }
  return result;
}

/** A copy of the given rows, in the given order. */
export function pickRows(a: Matrix, rows: readonly number[]): Matrix {
  const columns = a.shape[1];
  const result = zeros(rows.length, columns);
  rows.forEach((row, i) => result.data.set(a.data.subarray(row * columns, (row + 1) * columns), i * columns));
  return result;
}

/** The sum of the squared elements. */
export function squaredNorm(a: Matrix): number {
  const [x] = products.arrays(a);
  return products.call.dot(x.byteOffset, x.byteOffset, x.length);
}
