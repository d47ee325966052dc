import { type Matrix, type NdArray, toF32 } from "../../base/array.ts";
import { Random } from "../../base/random.ts";
import { identity, multiplyKronecker, qr } from "../../kernels/linalg/mod.ts";

/**
 * A fast Hadamard transform needs a power of two. For a width m · 2ᵏ, the transform is the Kronecker product of a small
 * dense `core` of order m and Sylvester's Hadamard matrix of order 2ᵏ.
 */
export interface HadamardCore {
  /** An orthogonal matrix `[m, m]`, or undefined if the width is a power of two. */
  readonly core: Matrix | undefined;
  /** Whether the transform is a true Hadamard matrix, all of whose entries have the same magnitude. */
  readonly exact: boolean;
}

/** A core costs its order in multiplications per element, so above this order a small random core is used instead. */
const LARGEST_PALEY_ORDER = 2048;

const cores = new Map<number, HadamardCore>();

/**
 * Returns the core for a width. It is the smallest of Paley's Hadamard matrices that fits, or else a fixed random
 * orthogonal matrix. The result is cached and shared, so callers must not change it.
 */
export function hadamardCore(width: number): HadamardCore {
  if (!Number.isInteger(width) || width < 1) throw new RangeError(`Cannot build a transform of width ${width}`);
  if (!cores.has(width)) cores.set(width, buildCore(width));
  return cores.get(width)!;
}

/** Applies the transform with this core, or its inverse, to each vector along the last axis. */
export function applyHadamard(rows: Matrix, core: Matrix | undefined, options: { inverse?: boolean } = {}): Matrix {
  return multiplyKronecker(rows, core, options.inverse ?? false);
}

/** Sylvester's matrix of a `size` that is a power of two, scaled to be orthogonal. It is its own inverse. */
export function sylvesterMatrix(size: number): NdArray {
  return toF32(applyHadamard(identity(size), undefined));
}

function buildCore(width: number): HadamardCore {
  const oddPart = width / (width & -width);
  if (oddPart === 1) return { core: undefined, exact: true };
  for (let order = 4 * oddPart; width % order === 0 && order <= LARGEST_PALEY_ORDER; order *= 2) {
    const entry = paleyEntries(order);
    if (!entry) continue;
    const data = new Float64Array(order * order).map((_, i) =>
      entry(Math.floor(i / order), i % order) / Math.sqrt(order)
    );
    return { core: { data, shape: [order, order] }, exact: true };
  }
  const normals = new Random(oddPart, "hadamard core").normals(oddPart * oddPart);
  return { core: qr({ data: new Float64Array(normals), shape: [oddPart, oddPart] }).q, exact: false };
}

type Entries = (row: number, column: number) => number;

/** Returns the ±1 entries of Paley's Hadamard matrix of this order, a multiple of 4, or undefined if there is none. */
function paleyEntries(order: number): Entries | undefined {
  // Paley's first construction is I + C, for a skew conference matrix C.
  const skew = conferenceEntries(order - 1);
  if (skew) return (i, j) => (i === j ? 1 : skew(i, j));
  // His second is C ⊗ [1 1; 1 −1] + I ⊗ [1 −1; −1 −1], for a symmetric one.
  const symmetric = order % 8 === 4 ? conferenceEntries(order / 2 - 1) : undefined;
  if (!symmetric) return undefined;
  return (i, j) => {
    if (i >> 1 === j >> 1) return (i | j) & 1 ? -1 : 1;
    return symmetric(i >> 1, j >> 1) * (i & j & 1 ? -1 : 1);
  };
}

/**
 * Returns the off-diagonal entries of the conference matrix of order q + 1, or undefined unless q is a power of an odd
 * prime p. The matrix is skew for q ≡ 3 (mod 4) and symmetric for q ≡ 1. An element of the finite field GF(q) is a
 * polynomial, represented by the integer whose digits in base p are its coefficients.
 */
function conferenceEntries(q: number): Entries | undefined {
  let p = 3;
  while (q % p !== 0) p += 2;
  if (p ** Math.round(Math.log(q) / Math.log(p)) !== q) return undefined;
  const character = quadraticCharacter(p, q);
  return (i, j) => {
    if (i === 0) return 1;
    return j === 0 ? character[p - 1] : character[subtractMultiple(i - 1, j - 1, 1, p)];
  };
}

/**
 * Returns a table with +1 for each square in GF(q), and −1 for each other element but zero. The squares are the even
 * powers of a generator.
 */
function quadraticCharacter(p: number, q: number): Int8Array {
  // This tries the moduli xᵏ + tail until the powers of x run through all non-zero elements. One of them always does.
  for (let tail = 1;; tail++) {
    const character = new Int8Array(q);
    let power = 1;
    let exponent = 0;
    while (power !== 0 && character[power] === 0) {
      character[power] = exponent % 2 === 0 ? 1 : -1;
      exponent++;
      // Multiplying by x shifts the coefficients. The one that overflows is reduced by the modulus.
      const overflow = Math.floor(power * p / q);
      power = subtractMultiple(power * p % q, tail, overflow, p);
    }
    if (exponent === q - 1 && power === 1) return character;
  }
}

/** Computes a − factor · b for two polynomials, coefficient by coefficient modulo p. */
function subtractMultiple(a: number, b: number, factor: number, p: number): number {
  let result = 0;
  for (let place = 1; place <= a || place <= b; place *= p) {
    result += (Math.floor(a / place) + (p - factor) * Math.floor(b / place)) % p * place;
  }
  return result;
}
