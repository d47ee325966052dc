// Products and other passes over f64 arrays, in AssemblyScript. A `usize` is an address in bytes, while lengths and
// strides count elements.

// A product takes this much of the inner axis at a time, so that the packed strip fits the L1 cache.
const DEPTH = 256;
// Static scratch space for a packed strip [DEPTH, 4] of the right factor, and for a tile [4, 4] of the result.
const STRIP: usize = memory.data(DEPTH * 32, 64);
const TILE: usize = memory.data(128, 64);

/** The address of element `index`. */
export function at(array: usize, index: i32): usize {
  return array + (usize(index) << 3);
}

/** xᵀy. */
export function dot(x: usize, y: usize, length: i32): f64 {
  let s0 = f64x2.splat(0), s1 = s0, s2 = s0, s3 = s0;
  const end = at(x, length);
  for (const stop = at(x, length & ~7); x < stop; x += 64, y += 64) {
    s0 = f64x2.relaxed_madd(v128.load(x), v128.load(y), s0);
    s1 = f64x2.relaxed_madd(v128.load(x, 16), v128.load(y, 16), s1);
    s2 = f64x2.relaxed_madd(v128.load(x, 32), v128.load(y, 32), s2);
    s3 = f64x2.relaxed_madd(v128.load(x, 48), v128.load(y, 48), s3);
  }
  s0 = f64x2.add(f64x2.add(s0, s1), f64x2.add(s2, s3));
  for (; x + 8 < end; x += 16, y += 16) s0 = f64x2.relaxed_madd(v128.load(x), v128.load(y), s0);
  const sum = f64x2.extract_lane(s0, 0) + f64x2.extract_lane(s0, 1);
  return x < end ? sum + load<f64>(x) * load<f64>(y) : sum;
}

/** y += factor · x. */
export function addScaled(y: usize, x: usize, factor: f64, length: i32): void {
  const f = f64x2.splat(factor);
  const end = at(x, length);
  for (const stop = at(x, length & ~7); x < stop; x += 64, y += 64) {
    v128.store(y, f64x2.relaxed_madd(f, v128.load(x), v128.load(y)));
    v128.store(y, f64x2.relaxed_madd(f, v128.load(x, 16), v128.load(y, 16)), 16);
    v128.store(y, f64x2.relaxed_madd(f, v128.load(x, 32), v128.load(y, 32)), 32);
    v128.store(y, f64x2.relaxed_madd(f, v128.load(x, 48), v128.load(y, 48)), 48);
  }
  for (; x + 8 < end; x += 16, y += 16) v128.store(y, f64x2.relaxed_madd(f, v128.load(x), v128.load(y)));
  if (x < end) store<f64>(y, load<f64>(y) + factor * load<f64>(x));
}

/** x *= factor. */
export function scale(x: usize, factor: f64, length: i32): void {
  const f = f64x2.splat(factor);
  const end = at(x, length);
  for (; x + 8 < end; x += 16) v128.store(x, f64x2.mul(f, v128.load(x)));
  if (x < end) store<f64>(x, factor * load<f64>(x));
}

/** Multiplies each column of x [rows, columns] by its factor. */
export function scaleColumns(x: usize, factors: usize, rows: i32, columns: i32): void {
  for (let i = 0; i < rows; i++) {
    for (let j = 0; j < columns; j++, x += 8) store<f64>(x, load<f64>(x) * load<f64>(at(factors, j)));
  }
}

/** A Givens rotation: (x, y) becomes (c x − s y, s x + c y). */
export function rotate(x: usize, y: usize, cosine: f64, sine: f64, length: i32): void {
  const c = f64x2.splat(cosine);
  const s = f64x2.splat(sine);
  const end = at(x, length);
  for (const stop = at(x, length & ~3); x < stop; x += 32, y += 32) {
    const x0 = v128.load(x);
    const y0 = v128.load(y);
    const x1 = v128.load(x, 16);
    const y1 = v128.load(y, 16);
    v128.store(x, f64x2.relaxed_nmadd(s, y0, f64x2.mul(c, x0)));
    v128.store(x, f64x2.relaxed_nmadd(s, y1, f64x2.mul(c, x1)), 16);
    v128.store(y, f64x2.relaxed_madd(s, x0, f64x2.mul(c, y0)));
    v128.store(y, f64x2.relaxed_madd(s, x1, f64x2.mul(c, y1)), 16);
  }
  for (; x < end; x += 8, y += 8) {
    const first = load<f64>(x);
    const second = load<f64>(y);
    store<f64>(x, cosine * first - sine * second);
    store<f64>(y, sine * first + cosine * second);
  }
}

/** target [columns, rows] = source [rows, columns]ᵀ. */
export function transpose(target: usize, source: usize, rows: i32, columns: i32): void {
  for (let top = 0; top < rows; top += 8) {
    const bottom = min(top + 8, rows);
    for (let j = 0; j < columns; j++) {
      for (let i = top; i < bottom; i++) store<f64>(at(target, j * rows + i), load<f64>(at(source, i * columns + j)));
    }
  }
}

/** Multiplies each run of `order` elements by Sylvester's matrix, without normalizing. */
export function sylvester(x: usize, order: i32, length: i32): void {
  if (order < 2) return;
  for (const end = at(x, length); x < end; x = at(x, order)) {
    const stop = at(x, order);
    for (let p = x; p < stop; p += 16) {
      v128.store(p, f64x2.relaxed_madd(v128.load64_splat(p, 8), f64x2(1, -1), v128.load64_splat(p)));
    }
    for (let half: usize = 16; x + half < stop; half <<= 1) {
      for (let block = x; block < stop; block += 2 * half) {
        for (let p = block; p < block + half; p += 16) {
          const first = v128.load(p);
          const second = v128.load(p + half);
          v128.store(p, f64x2.add(first, second));
          v128.store(p + half, f64x2.sub(first, second));
        }
      }
    }
  }
}

/** c [m, n] += factor · a [m, k] · b [k, n]. The factors may have any strides, and so be transposed. */
export function addProduct(
  c: usize,
  cRowStride: i32,
  a: usize,
  aRowStride: i32,
  aColumnStride: i32,
  b: usize,
  bRowStride: i32,
  bColumnStride: i32,
  m: i32,
  n: i32,
  k: i32,
  factor: f64,
): void {
  for (let first = 0; first < k; first += DEPTH) {
    const depth = min(DEPTH, k - first);
    for (let j = 0; j < n; j += 4) {
      const columns = min(4, n - j);
      packStrip(at(b, first * bRowStride + j * bColumnStride), bRowStride, bColumnStride, depth, columns, factor);
      for (let i = 0; i < m; i += 4) {
        const rows = min(4, m - i);
        multiplyTile(at(a, i * aRowStride + first * aColumnStride), aRowStride, aColumnStride, depth, rows);
        addTile(at(c, i * cRowStride + j), cRowStride, rows, columns);
      }
    }
  }
}

// STRIP [depth, 4] = factor · b. A narrow strip repeats its last column.
function packStrip(b: usize, rowStride: i32, columnStride: i32, depth: i32, columns: i32, factor: f64): void {
  const last = columns - 1;
  const f = f64x2.splat(factor);
  const b1 = at(0, min(1, last) * columnStride);
  const b2 = at(0, min(2, last) * columnStride);
  const b3 = at(0, last * columnStride);
  for (let p = STRIP, end = at(STRIP, 4 * depth); p < end; p += 32, b = at(b, rowStride)) {
    v128.store(p, f64x2.mul(f, v128.load64_lane(b + b1, v128.load64_zero(b), 1)));
    v128.store(p, f64x2.mul(f, v128.load64_lane(b + b3, v128.load64_zero(b + b2), 1)), 16);
  }
}

// TILE [4, 4] = a [4, depth] · STRIP. A short tile repeats its last row.
function multiplyTile(a: usize, rowStride: i32, columnStride: i32, depth: i32, rows: i32): void {
  const last = rows - 1;
  const step = at(0, columnStride);
  const a1 = at(0, min(1, last) * rowStride);
  const a2 = at(0, min(2, last) * rowStride);
  const a3 = at(0, last * rowStride);
  let t0 = f64x2.splat(0), t1 = t0, t2 = t0, t3 = t0, t4 = t0, t5 = t0, t6 = t0, t7 = t0;
  for (let p = STRIP, end = at(STRIP, 4 * depth); p < end; p += 32, a += step) {
    const lowColumns = v128.load(p);
    const highColumns = v128.load(p, 16);
    let x = v128.load64_splat(a);
    t0 = f64x2.relaxed_madd(x, lowColumns, t0);
    t1 = f64x2.relaxed_madd(x, highColumns, t1);
    x = v128.load64_splat(a + a1);
    t2 = f64x2.relaxed_madd(x, lowColumns, t2);
    t3 = f64x2.relaxed_madd(x, highColumns, t3);
    x = v128.load64_splat(a + a2);
    t4 = f64x2.relaxed_madd(x, lowColumns, t4);
    t5 = f64x2.relaxed_madd(x, highColumns, t5);
    x = v128.load64_splat(a + a3);
    t6 = f64x2.relaxed_madd(x, lowColumns, t6);
    t7 = f64x2.relaxed_madd(x, highColumns, t7);
  }
  v128.store(TILE, t0);
  v128.store(TILE, t1, 16);
  v128.store(TILE, t2, 32);
  v128.store(TILE, t3, 48);
  v128.store(TILE, t4, 64);
  v128.store(TILE, t5, 80);
  v128.store(TILE, t6, 96);
  v128.store(TILE, t7, 112);
}

function addTile(c: usize, rowStride: i32, rows: i32, columns: i32): void {
  for (let p = TILE, end = at(TILE, 4 * rows); p < end; p += 32, c = at(c, rowStride)) {
    if (columns == 4) {
      v128.store(c, f64x2.add(v128.load(c), v128.load(p)));
      v128.store(c, f64x2.add(v128.load(c, 16), v128.load(p, 16)), 16);
    } else {
      for (let j = 0; j < columns; j++) store<f64>(at(c, j), load<f64>(at(c, j)) + load<f64>(at(p, j)));
    }
  }
}
