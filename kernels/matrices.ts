/**
 * Operations on a matrix that is too large to copy or to download, such as a Hessian. In host memory it is changed in
 * place, with f64 arithmetic. In a device's memory it is processed in bands of rows, to keep temporaries small.
 */
import { diagonalOf, firstNonFinite, type NdArray, range, spans } from "../base/array.ts";
import { centre } from "../base/averages.ts";
import type { Backend } from "./backend.ts";
import type { Graph, Operand } from "./graph.ts";
import type { Tensor } from "./tensor.ts";
import { compute, evaluate } from "./transfer.ts";

/** The number of elements in a band, which makes each temporary about 128 MiB. */
const BAND_ELEMENTS = 2 ** 25;

/** Uploads an array as an input of the graph that is being built. */
type Upload = (array: NdArray) => Tensor;

type RowRange = [start: number, end: number];

/** Uploads numbers as an f32 vector, for example the indices for `Graph.gather`. */
export function uploadVector(backend: Backend, values: ArrayLike<number>): Tensor {
  return backend.upload({ data: new Float32Array(values), shape: [values.length] });
}

/** The diagonal of a square matrix. */
export async function diagonalOn(backend: Backend, matrix: Tensor): Promise<number[]> {
  if (!backend.capabilities.separateMemory) return diagonalOf(await backend.view(matrix));
  const { diagonal } = await compute(backend, (graph, upload) => {
    const parts = bandsOf(matrix).map(([start, end]) => {
      const square = graph.slice(backend.rows(matrix, start, end), 1, start, end);
      const identity = identityRows(graph, upload, [0, end - start], end - start);
      return graph.reduce("sum", graph.mul(square, identity));
    });
    return { diagonal: graph.concat(parts, 0) };
  });
  return [...diagonal.data];
}

/** Adds `shifts` to the diagonal of a square matrix. */
export async function addToDiagonal(backend: Backend, matrix: Tensor, shifts: readonly number[]): Promise<void> {
  const [size] = matrix.shape;
  if (!backend.capabilities.separateMemory) {
    const { data } = await backend.view(matrix);
    for (let i = 0; i < size; i++) data[i * size + i] += shifts[i];
    return;
  }
  await updateBands(backend, matrix, (graph, upload, band, rows) => {
    const identity = identityRows(graph, upload, rows, size);
    return graph.add(band, graph.mul(identity, upload({ data: Float32Array.from(shifts), shape: [size] })));
  });
}

/** Overwrites `moment` with factor · moment − left rightᵀ. Given the means, that makes a second moment a covariance. */
export async function centreOn(
  backend: Backend,
  moment: Tensor,
  left: Float32Array,
  right: Float32Array,
  factor: number,
): Promise<void> {
  if (!backend.capabilities.separateMemory) {
    centre(await backend.view(moment), left, right, factor);
    return;
  }
  await updateBands(backend, moment, (graph, upload, band, [start, end]) => {
    const column = upload({ data: left.subarray(start, end), shape: [end - start, 1] });
    const row = upload({ data: right, shape: [right.length] });
    return graph.sub(graph.mul(band, factor), graph.mul(column, row));
  });
}

/** Whether a matrix is free of NaN and infinity. */
export async function isFiniteOn(backend: Backend, matrix: Tensor): Promise<boolean> {
  if (!backend.capabilities.separateMemory) {
    const { data } = await backend.view(matrix);
    return firstNonFinite(data) < 0;
  }
  // A NaN or an infinity shows in the sum of its row, so only the sums are downloaded.
  const { sums } = await compute(backend, (graph) => ({ sums: graph.reduce("sum", matrix) }));
  return firstNonFinite(sums.data) < 0;
}

function bandsOf(matrix: Tensor): RowRange[] {
  const [rows, columns] = matrix.shape;
  return spans(rows, Math.ceil(BAND_ELEMENTS / columns));
}

/** Overwrites each band of the matrix with the result of the graph that `build` makes for it. */
async function updateBands(
  backend: Backend,
  matrix: Tensor,
  build: (graph: Graph, upload: Upload, band: Tensor, rows: RowRange) => Operand,
): Promise<void> {
  for (const rows of bandsOf(matrix)) {
    using uploads = new DisposableStack();
    const upload: Upload = (array) => uploads.use(backend.upload(array));
    const band = backend.rows(matrix, ...rows);
    using updated = await evaluate(backend, (graph) => build(graph, upload, band, rows));
    await backend.copy(band, updated);
  }
}

/** Builds rows `start` to `end` of the identity of order `size`, by comparing row and column indices. */
function identityRows(graph: Graph, upload: Upload, [start, end]: RowRange, size: number): Operand {
  const indices = Float32Array.from(range(size));
  const rowIndices = upload({ data: indices.subarray(start, end), shape: [end - start, 1] });
  const columnIndices = upload({ data: indices, shape: [size] });
  const distance = graph.unary("abs", graph.sub(rowIndices, columnIndices));
  return graph.binary("less", distance, 0.5);
}
