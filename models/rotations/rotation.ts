import { type Matrix, rowsOf, spans } from "../../base/array.ts";
import type { Random } from "../../base/random.ts";
import { addScaled, determinantSign, identity, multiply, scaleColumns, transpose } from "../../kernels/linalg/mod.ts";
import { applyHadamard, hadamardCore } from "./hadamard.ts";

/**
 * A rotation in the factored form R = (I + A (K − I) Aᵀ) R0, which is cheap to store and to apply. R0 multiplies by
 * random signs and then applies a Hadamard transform. The other factor applies a small rotation K within the span of A.
 * Without `basis` and `turn`, R is just R0. The fields' names are those of the stored arrays.
 */
export type Rotation = {
  /** R0's signs `[d]`, each ±1. */
  readonly signs: Matrix;
  /** The core of R0's Hadamard transform. It is absent if d is a power of two. */
  readonly core?: Matrix;
  /** The matrix A `[d, k]`, whose columns are orthonormal. */
  readonly basis?: Matrix;
  /** The rotation K `[k, k]`. */
  readonly turn?: Matrix;
};

/** Rows are rotated in batches of this many numbers, which bounds the memory for temporaries. */
const BATCH_ELEMENTS = 1 << 20;

/** Draws an R0: random signs and a Hadamard transform. The first sign is chosen so that the determinant is +1. */
export function randomHadamard(width: number, random: Random): Rotation {
  const { core } = hadamardCore(width);
  const signs = { data: new Float64Array(random.signs(width)), shape: [width] };
  const determinant = signs.data.reduce((product, sign) => product * sign, hadamardDeterminant(width, core));
  signs.data[0] *= determinant;
  return core ? { signs, core } : { signs };
}

/**
 * Returns the determinant, ±1, of a Hadamard transform. For a core of order m and Sylvester's H of order p, it is
 * det(core)ᵖ · det(H)ᵐ, and det(H) is negative only for p = 2.
 */
function hadamardDeterminant(width: number, core: Matrix | undefined): number {
  const m = core?.shape[0] ?? 1;
  if (core && m === width) return determinantSign(core);
  return width === 2 * m ? (-1) ** m : 1;
}

/** Returns R x for each row x of `rows` `[n, d]`, without forming R. */
export async function applyRotation({ signs, core, basis, turn }: Rotation, rows: Matrix): Promise<Matrix> {
  const width = signs.data.length;
  if (rows.shape.at(-1) !== width) throw new RangeError(`Cannot rotate [${rows.shape}] in ${width} dimensions`);
  const flat = { data: rows.data, shape: [rows.data.length / width, width] };
  const kMinusIdentity = turn ? addScaled(turn, identity(turn.shape[0]), -1) : undefined;
  const data = new Float64Array(rows.data.length);
  for (const [start, end] of spans(flat.shape[0], Math.ceil(BATCH_ELEMENTS / width))) {
    let batch = applyHadamard(scaleColumns(rowsOf(flat, start, end), signs.data), core);
    if (basis && kMinusIdentity) {
      const coordinates = await multiply(batch, basis);
      const change = await multiply(coordinates, kMinusIdentity, { transposeB: true });
      batch = addScaled(batch, await multiply(change, basis, { transposeB: true }), 1);
    }
    data.set(batch.data, start * width);
  }
  return { data, shape: rows.shape };
}

/** Returns R · columns, for `columns` `[d, n]`. */
export async function rotateColumns(rotation: Rotation, columns: Matrix): Promise<Matrix> {
  return transpose(await applyRotation(rotation, transpose(columns)));
}

/** Returns R as a dense matrix `[d, d]`. It is meant for small rotations, such as those of a head. */
export function denseRotation(rotation: Rotation): Promise<Matrix> {
  return rotateColumns(rotation, identity(rotation.signs.data.length));
}
