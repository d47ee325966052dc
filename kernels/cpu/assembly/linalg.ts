// Factorizations in f64, in AssemblyScript. A `usize` parameter is the address of a row-major array. All functions work
// along rows, so that every inner loop reads contiguous memory.
import { addProduct, addScaled, at, dot, rotate, scale, transpose } from "./linalg_products";

const EPSILON: f64 = 2.220446049250313e-16;
// QR works on this many rows at a time, which stay in the cache while the reflectors are applied to them.
const PANEL = 4;
// Cholesky works on this many rows at a time, so that most of its work is matrix products.
const BLOCK = 16;

// Overwrites x by v such that (I − v vᵀ) x = β e₁, and returns β. A vector too small to square counts as zero.
function makeReflector(x: usize, length: i32): f64 {
  const square = dot(x, x, length);
  const head = load<f64>(x);
  if (square < 1e-280) {
    memory.fill(x, 0, at(0, length));
    return 0;
  }
  const beta = -copysign(sqrt(square), head);
  store<f64>(x, head - beta);
  scale(x, 1 / sqrt(square - head * beta), length);
  return beta;
}

// Applies reflector j, which starts on the diagonal of `reflectors`, to a row.
function reflect(row: usize, reflectors: usize, j: i32, stride: i32, length: i32): void {
  const v = at(reflectors, j * stride + j);
  addScaled(at(row, j), v, -dot(at(row, j), v, length - j), length - j);
}

// Writes the first `count` columns of the reflectors' product as the rows of q, which holds zeros.
function expandReflectors(q: usize, reflectors: usize, count: i32, stride: i32, length: i32): void {
  for (let top = 0; top < count; top += PANEL) {
    const bottom = min(top + PANEL, count);
    for (let i = top; i < bottom; i++) store<f64>(at(q, i * stride + i), 1);
    for (let j = bottom - 1; j >= 0; j--) {
      for (let i = max(top, j); i < bottom; i++) reflect(at(q, i * stride), reflectors, j, stride, length);
    }
  }
}

/**
 * Householder QR of a [m, n], with k = min(m, n) and no negative diagonal: a becomes q [m, k], and r is [k, n].
 * `work` holds m·n elements and `rows` k·m. Returns the sign of a square matrix's determinant.
 */
export function qr(a: usize, r: usize, work: usize, rows: usize, m: i32, n: i32): f64 {
  const k = min(m, n);
  transpose(work, a, m, n);
  memory.fill(r, 0, at(0, k * n));
  memory.fill(rows, 0, at(0, k * m));
  for (let top = 0; top < n; top += PANEL) {
    const bottom = min(top + PANEL, n);
    for (let j = 0; j < min(bottom, k); j++) {
      if (j >= top) store<f64>(at(r, j * n + j), makeReflector(at(work, j * m + j), m - j));
      for (let i = max(top, j + 1); i < bottom; i++) {
        reflect(at(work, i * m), work, j, m, m);
        store<f64>(at(r, j * n + i), load<f64>(at(work, i * m + j)));
      }
    }
  }
  expandReflectors(rows, work, k, m, m);
  let sign: f64 = 1;
  for (let j = 0; j < k; j++) {
    const diagonal = at(r, j * n + j);
    sign *= -Math.sign(load<f64>(diagonal));
    if (load<f64>(diagonal) >= 0) continue;
    scale(diagonal, -1, n - j);
    scale(at(rows, j * m), -1, m);
  }
  transpose(a, rows, k, m);
  return sign;
}

/**
 * One-sided Jacobi: rotates the rows of a [n, stride] until their first n elements are orthogonal; the other
 * elements follow along. `squares` [n] receives the squared lengths.
 */
export function jacobi(a: usize, squares: usize, n: i32, stride: i32): void {
  const tolerance = f64(n + 4) * EPSILON * EPSILON;
  for (let sweep = 0, done = false;; sweep++) {
    let negligible: f64 = 0;
    for (let i = 0; i < n; i++) {
      const square = dot(at(a, i * stride), at(a, i * stride), n);
      store<f64>(at(squares, i), square);
      negligible += 1e-60 * square;
    }
    if (done || sweep == 60) return;
    done = true;
    // Pairs with the same sum of indices share no row, so the processor overlaps their roots and divisions.
    for (let sum = 1; sum <= 2 * n - 3; sum++) {
      for (let i = max(0, sum - n + 1), j = sum - i; i < j; i++, j--) {
        const x = at(a, i * stride);
        const y = at(a, j * stride);
        const xx = load<f64>(at(squares, i));
        const yy = load<f64>(at(squares, j));
        const xy = dot(x, y, n);
        if (!(xy * xy > tolerance * xx * yy) || min(xx, yy) <= negligible) continue;
        const gap = yy - xx;
        const tangent = 2 * xy / (gap + copysign(sqrt(gap * gap + 4 * xy * xy), gap));
        const cosine = 1 / sqrt(1 + tangent * tangent);
        rotate(x, y, cosine, cosine * tangent, stride);
        store<f64>(at(squares, i), updateSquare(x, n, xx, -tangent * xy));
        store<f64>(at(squares, j), updateSquare(y, n, yy, tangent * xy));
        done = false;
      }
    }
  }
}

// Returns the squared length of x after a change. It is computed anew if adding the change would cancel most digits.
function updateSquare(x: usize, length: i32, square: f64, change: f64): f64 {
  return change > -0.9 * square ? square + change : dot(x, x, length);
}

/**
 * Cholesky factorization of a [n, n], whose lower triangle is read and becomes the factor L. `upper` receives Lᵀ and
 * `inverse` L⁻¹. Returns false if a is not positive definite.
 */
export function cholesky(a: usize, upper: usize, inverse: usize, n: i32): bool {
  transpose(upper, a, n, n);
  for (let top = 0; top < n; top += BLOCK) {
    const rows = min(BLOCK, n - top);
    const above = at(upper, top);
    addProduct(at(above, top * n), n, above, 1, n, above, n, 1, rows, n - top, top, -1);
    for (let i = top; i < top + rows; i++) {
      const row = at(upper, i * n + i);
      for (let j = top; j < i; j++) addScaled(row, at(upper, j * n + i), -load<f64>(at(upper, j * n + i)), n - i);
      const pivot = load<f64>(row);
      if (!(pivot > 0 && pivot < Infinity)) return false;
      scale(row, 1 / sqrt(pivot), n - i);
      memory.fill(at(upper, i * n), 0, at(0, i));
    }
  }
  transpose(a, upper, n, n);
  invertLower(inverse, a, n);
  return true;
}

// Inverts a lower triangular matrix by blocked forward substitution.
function invertLower(inverse: usize, lower: usize, n: i32): void {
  memory.fill(inverse, 0, at(0, n * n));
  for (let top = 0; top < n; top += BLOCK) {
    const rows = min(BLOCK, n - top);
    for (let j = 0; j < top; j += BLOCK) {
      const left = at(lower, top * n + j);
      const right = at(inverse, j * n + j);
      addProduct(at(inverse, top * n + j), n, left, n, 1, right, n, 1, rows, BLOCK, top - j, -1);
    }
    for (let i = top; i < top + rows; i++) {
      const row = at(inverse, i * n);
      for (let j = top; j < i; j++) addScaled(row, at(inverse, j * n), -load<f64>(at(lower, i * n + j)), j + 1);
      store<f64>(at(row, i), 1);
      scale(row, 1 / load<f64>(at(lower, i * n + i)), i + 1);
    }
  }
}

/**
 * Computes the eigenvalues, unsorted, and the eigenvectors, as rows, of the symmetric a [n, n], which is destroyed.
 * `offDiagonal` is scratch space for n elements. Returns false if the iteration does not converge, as when a has a NaN.
 */
export function eigen(a: usize, values: usize, vectors: usize, offDiagonal: usize, n: i32): bool {
  // Householder reduction of the upper triangle to a tridiagonal matrix. Meanwhile `vectors` is scratch space for w.
  for (let j = 0; j < n - 1; j++) {
    const v = at(a, j * n + j + 1);
    const w = vectors;
    const length = n - j - 1;
    store<f64>(at(offDiagonal, j), makeReflector(v, length));
    memory.fill(w, 0, at(0, length));
    for (let i = 0, row = at(v, n); i < length; i++, row = at(row, n + 1)) {
      store<f64>(at(w, i), load<f64>(at(w, i)) + dot(row, at(v, i), length - i));
      addScaled(at(w, i + 1), at(row, 1), load<f64>(at(v, i)), length - i - 1);
    }
    addScaled(w, v, -0.5 * dot(w, v, length), length);
    for (let i = 0, row = at(v, n); i < length; i++, row = at(row, n + 1)) {
      addScaled(row, at(w, i), -load<f64>(at(v, i)), length - i);
      addScaled(row, at(v, i), -load<f64>(at(w, i)), length - i);
    }
  }
  for (let j = 0; j < n; j++) store<f64>(at(values, j), load<f64>(at(a, j * n + j)));
  store<f64>(at(offDiagonal, n - 1), 0);
  memory.fill(vectors, 0, at(0, n * n));
  store<f64>(vectors, 1);
  expandReflectors(at(vectors, n + 1), at(a, 1), n - 1, n, n - 1);
  return diagonalize(values, offDiagonal, vectors, n);
}

// Implicit QL steps with Wilkinson's shift on the tridiagonal matrix with diagonal d and off-diagonal e.
function diagonalize(d: usize, e: usize, vectors: usize, n: i32): bool {
  let norm: f64 = 0;
  for (let i = 0; i < n; i++) norm = max(norm, abs(load<f64>(at(d, i))) + abs(load<f64>(at(e, i))));
  if (!(norm < Infinity)) return false;
  for (let first = 0, steps = 0; first < n; steps++) {
    if (steps > 60 * n) return false;
    let last = first;
    while (abs(load<f64>(at(e, last))) > 0.25 * EPSILON * norm) last++;
    if (last == first) first++;
    else chaseBulge(d, e, vectors, n, first, last);
  }
  return true;
}

// One QL step on the block from `first` to `last`, by Givens rotations that are also applied to `vectors`.
function chaseBulge(d: usize, e: usize, vectors: usize, n: i32, first: i32, last: i32): void {
  const head = load<f64>(at(d, first));
  const firstOffDiagonal = load<f64>(at(e, first));
  const ratio = (load<f64>(at(d, first + 1)) - head) / (2 * firstOffDiagonal);
  let g = load<f64>(at(d, last)) - head + firstOffDiagonal / (ratio + copysign(sqrt(ratio * ratio + 1), ratio));
  let sine: f64 = 1;
  let cosine: f64 = 1;
  let shift: f64 = 0;
  for (let i = last - 1; i >= first; i--) {
    const bulge = sine * load<f64>(at(e, i));
    const offDiagonalPart = cosine * load<f64>(at(e, i));
    const radius = sqrt(bulge * bulge + g * g);
    store<f64>(at(e, i + 1), radius);
    sine = radius > 0 ? bulge / radius : 0;
    cosine = radius > 0 ? g / radius : 1;
    const below = load<f64>(at(d, i + 1)) - shift;
    const combined = (load<f64>(at(d, i)) - below) * sine + 2 * cosine * offDiagonalPart;
    shift = sine * combined;
    store<f64>(at(d, i + 1), below + shift);
    g = cosine * combined - offDiagonalPart;
    rotate(at(vectors, i * n), at(vectors, (i + 1) * n), cosine, sine, n);
  }
  store<f64>(at(d, first), head - shift);
  store<f64>(at(e, first), g);
  store<f64>(at(e, last), 0);
}
