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
 * Completes a rotation that is prescribed only on a subspace. It returns the rotation R nearest to R0 = `initial` for
 * which R Q_U = V, where Q_U = `basis` and V = `frame` are both `[d, r]` with orthonormal columns. R differs from R0
 * only on the span of R0 Q_U and V, so it costs O(d r²) to find.
 *
 * If r = d, V leaves no freedom, and V Q_Uᵀ may be a reflection. Two rows of V are then exchanged. That makes it a
 * rotation, and the order of the coordinates matters neither to the objective nor to a quantizer.
 */
export async function complete(initial: Rotation, basis: Matrix, frame: Matrix): Promise<Rotation> {
  if (initial.turn) throw new RangeError("Cannot complete from a rotation that is already completed");
  const [width, rank] = basis.shape;
  if (rank === 0 || width === 1) return initial;
  const rotatedBasis = await rotateColumns(initial, basis);
  if (rank === width) {
    const orthogonal = await multiply(frame, rotatedBasis, { transposeB: true });
    const rotation = determinantSign(orthogonal) > 0 ? orthogonal : exchangeRows(orthogonal);
    return { ...initial, basis: identity(width), turn: rotation };
  }
  // Householder QR gives orthonormal columns even where V and R0 Q_U overlap. In that basis, R0 Q_U is [I; 0].
  const { q: span, r: coordinates } = qr(joinColumns(rotatedBasis, frame));
  const frameInSpan = columnsOf(coordinates, rank, 2 * rank);
  return { ...initial, basis: span, turn: await nearestRotation(frameInSpan) };
}

/** Returns the rotation `[k, k]` that is nearest to the identity and has these `firstColumns` `[k, r]`, for r < k. */
async function nearestRotation(firstColumns: Matrix): Promise<Matrix> {
  const [k, r] = firstColumns.shape;
  const complement = columnsOf(qr(joinColumns(firstColumns, identity(k))).q, r, k);
  // The other columns are complement · P for an orthogonal P. The nearest rotation has the largest trace, and so P is
  // the transposed polar factor of the complement's last k − r rows.
  const lastRows = { data: complement.data.subarray(r * (k - r)), shape: [k - r, k - r] };
  const { left, right } = await svd(lastRows);
  const directions = await multiply(complement, right);
  const assemble = async (columns: Matrix): Promise<Matrix> =>
    joinColumns(firstColumns, await multiply(columns, left, { transposeB: true }));
  const orthogonal = await assemble(directions);
  if (determinantSign(orthogonal) > 0) return orthogonal;
  // That was a reflection. Reversing the direction with the smallest singular value costs the trace least.
  const signs = new Float64Array(k - r).fill(1);
  signs[k - r - 1] = -1;
  return assemble(scaleColumns(directions, signs));
}

/** Exchanges two rows of a square matrix, choosing the pair that leaves it the largest trace. */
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
