/**
 * Work on a matrix too large to copy or to move, done where it lies. The host reads its own memory in place, and
 * computes in f64; a device goes through bands of rows.
 */
import { diagonalOf, firstNonFinite, type NdArray, range, spans } from "../base/array.ts";
import { centre } from "../base/averages.ts";
import type { Backend } from "./backend.ts";
import type { Graph, Operand } from "./graph.ts";
import type { Tensor } from "./tensor.ts";
import { compute, evaluate } from "./transfer.ts";

/** The most numbers in a band. */
const BAND = 2 ** 25;

/** The numbers of a vector as a tensor, such as `Graph.gather` takes for its indices. */
export function uploadVector(backend: Backend, values: ArrayLike<number>): Tensor {
  return backend.upload({ data: Float32Array.from(values), shape: [values.length] });
}

/** The diagonal of a square matrix. */
export async function diagonalOn(backend: Backend, matrix: Tensor): Promise<number[]> {
  if (!backend.capabilities.separateMemory) return diagonalOf(await backend.view(matrix));
  const { diagonal } = await compute(backend, (graph, put) => {
    const parts = bandsOf(matrix).map(([start, end]) => {
      const square = graph.slice(backend.rows(matrix, start, end), 1, start, end);
      return graph.reduce("sum", graph.mul(square, onDiagonal(graph, put, [0, end - start], end - start)));
    });
    return { diagonal: graph.concat(parts, 0) };
  });
  return [...diagonal.data];
}

/** Adds `shift` to the diagonal of a square matrix. */
export async function addToDiagonal(backend: Backend, matrix: Tensor, shift: number): Promise<void> {
  const [size] = matrix.shape;
  if (backend.capabilities.separateMemory) {
    return await change(
      backend,
      matrix,
      (graph, put, band, rows) => graph.add(band, graph.mul(onDiagonal(graph, put, rows, size), shift)),
    );
  }
  const { data } = await backend.view(matrix);
  for (let i = 0; i < size; i++) data[i * size + i] += shift;
}

/** Turns `moment` into factor · moment − left rightᵀ. */
export async function centreOn(
  backend: Backend,
  moment: Tensor,
  left: Float32Array,
  right: Float32Array,
  factor: number,
): Promise<void> {
  if (!backend.capabilities.separateMemory) return void centre(await backend.view(moment), left, right, factor);
  await change(backend, moment, (graph, put, band, [start, end]) => {
    const column = put({ data: left.subarray(start, end), shape: [end - start, 1] });
    return graph.sub(graph.mul(band, factor), graph.mul(column, put({ data: right, shape: [right.length] })));
  });
}

/** Whether a matrix is free of NaN and infinity. */
export async function isFiniteOn(backend: Backend, matrix: Tensor): Promise<boolean> {
  const { data } = backend.capabilities.separateMemory
    ? (await compute(backend, (graph) => ({ sums: graph.reduce("sum", matrix) }))).sums
    : await backend.view(matrix);
  return firstNonFinite(data) < 0;
}

type Put = (array: NdArray) => Tensor;

function bandsOf({ shape: [rows, columns] }: Tensor): [number, number][] {
  return spans(rows, Math.ceil(BAND / columns));
}

/** Replaces each band by what `build` makes of it. */
async function change(
  backend: Backend,
  matrix: Tensor,
  build: (graph: Graph, put: Put, band: Tensor, rows: [number, number]) => Operand,
): Promise<void> {
  for (const rows of bandsOf(matrix)) {
    using uploads = new DisposableStack();
    const band = backend.rows(matrix, ...rows);
    using changed = await evaluate(
      backend,
      (graph) => build(graph, (array) => uploads.use(backend.upload(array)), band, rows),
    );
    await backend.copy(band, changed);
  }
}

/** Rows `start` to `end` of the identity of order `size`. */
function onDiagonal(graph: Graph, put: Put, [start, end]: [number, number], size: number): Operand {
  const numbers = Float32Array.from(range(size));
  const rows = put({ data: numbers.subarray(start, end), shape: [end - start, 1] });
  return graph.binary("less", graph.unary("abs", graph.sub(rows, put({ data: numbers, shape: [size] }))), 0.5);
}
