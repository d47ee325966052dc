import type { Matrix } from "../../base/array.ts";
import {
  columnsOf,
  determinantSign,
  identity,
  joinColumns,
  multiply,
  pickRows,
  qr,
  scaleColumns,
  svd,
} from "../../kernels/linalg/mod.ts";
import { rotateColumns, type Rotation } from "./rotation.ts";

/**
 * The rotation R nearest to R0 = `initial` with R Q_U = V, for Q_U = `basis` and V = `frame`, both `[d, r]` with
 * orthonormal columns. It differs from R0 only on the span of R0 Q_U and V, and costs O(d r²).
 *
 * With r = d, V leaves no freedom, and V Q_Uᵀ may be a reflection. Then R Q_U is V with two rows exchanged: that is a
 * rotation, and the order of the coordinates matters neither to the objective nor to a quantizer.
 */
export async function complete(initial: Rotation, basis: Matrix, frame: Matrix): Promise<Rotation> {
  if (initial.turn) throw new RangeError("Cannot complete from a rotation that is already completed");
  const [width, rank] = basis.shape;
  if (rank === 0 || width === 1) return initial;
  const start = await rotateColumns(initial, basis);
  if (rank === width) {
    const turn = await multiply(frame, start, { transposeB: true });
    return { ...initial, basis: identity(width), turn: determinantSign(turn) > 0 ? turn : exchangeRows(turn) };
  }
  // Householder's columns are orthonormal even where V and R0 Q_U coincide. In them, R0 Q_U is [I; 0].
  const { q: span, r: coordinates } = qr(joinColumns(start, frame));
  return { ...initial, basis: span, turn: await nearestTurn(columnsOf(coordinates, rank, 2 * rank)) };
}

/** The rotation `[k, k]` nearest to the identity whose first r < k columns are `first`. */
async function nearestTurn(first: Matrix): Promise<Matrix> {
  const [k, r] = first.shape;
  const complement = columnsOf(qr(joinColumns(first, identity(k))).q, r, k);
  // The other columns are complement · P for an orthogonal P; the trace is largest for P = polar(block)ᵀ.
  const block = { data: complement.data.subarray(r * (k - r)), shape: [k - r, k - r] };
  const { left, right } = await svd(block);
  const directions = await multiply(complement, right);
  const assemble = async (columns: Matrix): Promise<Matrix> =>
    joinColumns(first, await multiply(columns, left, { transposeB: true }));
  const turn = await assemble(directions);
  if (determinantSign(turn) > 0) return turn;
  // Reversing the direction with the least singular value loses the least of the trace.
  return assemble(scaleColumns(directions, new Float64Array(k - r).fill(1).fill(-1, -1)));
}

/** Exchanges the two rows of a square matrix that leave it the largest trace. */
function exchangeRows(a: Matrix): Matrix {
  const n = a.shape[0];
  let best = { i: 0, j: 1, gain: -Infinity };
  for (let i = 0; i < n; i++) {
    for (let j = i + 1; j < n; j++) {
      const gain = a.data[i * n + j] + a.data[j * n + i] - a.data[i * n + i] - a.data[j * n + j];
      if (gain > best.gain) best = { i, j, gain };
    }
  }
  const order = Array.from({ length: n }, (_, row) => row);
  return pickRows(a, order.with(best.i, best.j).with(best.j, best.i));
}
