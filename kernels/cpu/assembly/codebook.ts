// The kernels that quantize weights to codewords, in AssemblyScript. `Backend` in kernels/backend.ts states what they
// compute. A `usize` named like an array is its address in bytes. The four lanes of a vector hold four rows of a weight.
//
// Both kernels try every codeword. With the signs fixed, let m be a weight's importance times its magnitude. Under the
// scale s, a codeword c then has the loss const − 2 s (Σ m c − s n / 2), where n = Σ importance · c² is the codeword's
// norm. The sum does not depend on the scale, and the norm is the same in all rows, so each is computed only once.

// Writes the norm of each of `count` codewords of `length` elements, for each such piece of `columns` importances.
export function codewordNorms(
  importance: usize,
  codewords: usize,
  norms: usize,
  columns: usize,
  count: usize,
  length: usize,
): void {
  for (let column: usize = 0; column < columns; column += length) {
    for (let codeword: usize = 0; codeword < count; codeword++) {
      let sum = f32x4.splat(0);
      for (let i: usize = 0; i < length; i += 4) {
        const elements = v128.load(codewords + 4 * (codeword * length + i));
        sum = v128.relaxed_madd<f32>(f32x4.mul(elements, elements), v128.load(importance + 4 * (column + i)), sum);
      }
      sum = f32x4.add(sum, f32x4.shuffle(sum, sum, 2, 3, 0, 1));
      store<f32>(norms, f32x4.extract_lane(sum, 0) + f32x4.extract_lane(sum, 1));
      norms += 4;
    }
  }
}

// Reads a run of eight vectors that are `stride` bytes apart. It writes their eight sign bits to `signs`, and to
// `products` each value times its importance and its sign, which is negative only where the sign was flipped.
function splitSigns(
  run: usize,
  stride: usize,
  importance: usize,
  evenSigns: bool,
  signs: usize,
  products: usize,
): void {
  const signBit = i32x4.splat(0x80000000);
  let isOdd = i32x4.splat(0);
  let smallest = f32x4.splat(Infinity);
  for (let i: usize = 0; i < 8; i++) {
    const value = v128.load(run + i * stride);
    const isNegative = f32x4.lt(value, f32x4.splat(0));
    const product = f32x4.mul(f32x4.abs(value), v128.load32_splat(importance + 4 * i));
    v128.store(signs + 16 * i, v128.and(isNegative, signBit));
    v128.store(products + 16 * i, product);
    isOdd = v128.xor(isOdd, isNegative);
    smallest = f32x4.pmin(smallest, product);
  }
  if (!evenSigns) return;
  for (let at: usize = 0; at < 128; at += 16) {
    const flips = v128.and(isOdd, f32x4.eq(v128.load(products + at), smallest));
    v128.store(signs + at, v128.xor(v128.load(signs + at), v128.and(flips, signBit)));
    v128.store(products + at, v128.xor(v128.load(products + at), v128.and(flips, signBit)));
    isOdd = v128.andnot(isOdd, flips);
  }
}

// Writes Σ m c for every codeword c to `dots`, where the m are the `length` vectors at `products`.
function dotProducts(products: usize, codewords: usize, count: usize, length: usize, dots: usize): void {
  const end = dots + 16 * count;
  const m0 = v128.load(products), m1 = v128.load(products, 16);
  const m2 = v128.load(products, 32), m3 = v128.load(products, 48);
  if (length == 4) {
    for (let c = codewords; dots < end; dots += 16, c += 16) {
      let dot = f32x4.mul(m0, v128.load32_splat(c));
      dot = v128.relaxed_madd<f32>(m1, v128.load32_splat(c, 4), dot);
      dot = v128.relaxed_madd<f32>(m2, v128.load32_splat(c, 8), dot);
      v128.store(dots, v128.relaxed_madd<f32>(m3, v128.load32_splat(c, 12), dot));
    }
    return;
  }
  const m4 = v128.load(products, 64), m5 = v128.load(products, 80);
  const m6 = v128.load(products, 96), m7 = v128.load(products, 112);
  for (let c = codewords; dots < end; dots += 16, c += 32) {
    let dot = f32x4.mul(m0, v128.load32_splat(c));
    dot = v128.relaxed_madd<f32>(m1, v128.load32_splat(c, 4), dot);
    dot = v128.relaxed_madd<f32>(m2, v128.load32_splat(c, 8), dot);
    dot = v128.relaxed_madd<f32>(m3, v128.load32_splat(c, 12), dot);
    dot = v128.relaxed_madd<f32>(m4, v128.load32_splat(c, 16), dot);
    dot = v128.relaxed_madd<f32>(m5, v128.load32_splat(c, 20), dot);
    dot = v128.relaxed_madd<f32>(m6, v128.load32_splat(c, 24), dot);
    v128.store(dots, v128.relaxed_madd<f32>(m7, v128.load32_splat(c, 28), dot));
  }
}

// For each of four vectors of `scales`, adds the best codeword's s (Σ m c − s n / 2) to its vector of `gains`.
function addBestGains(dots: usize, norms: usize, count: usize, scales: usize, gains: usize): void {
  const half = f32x4.splat(0.5);
  const h0 = f32x4.mul(v128.load(scales), half), h1 = f32x4.mul(v128.load(scales, 16), half);
  const h2 = f32x4.mul(v128.load(scales, 32), half), h3 = f32x4.mul(v128.load(scales, 48), half);
  let best0 = f32x4.splat(-f32.MAX_VALUE), best1 = best0, best2 = best0, best3 = best0;
  for (const end = dots + 16 * count; dots < end; dots += 32, norms += 8) {
    const dotA = v128.load(dots), normA = v128.load32_splat(norms);
    const dotB = v128.load(dots, 16), normB = v128.load32_splat(norms, 4);
    best0 = v128.relaxed_max<f32>(best0, betterScore(h0, dotA, normA, dotB, normB));
    best1 = v128.relaxed_max<f32>(best1, betterScore(h1, dotA, normA, dotB, normB));
    best2 = v128.relaxed_max<f32>(best2, betterScore(h2, dotA, normA, dotB, normB));
    best3 = v128.relaxed_max<f32>(best3, betterScore(h3, dotA, normA, dotB, normB));
  }
  v128.store(gains, v128.relaxed_madd<f32>(best0, v128.load(scales), v128.load(gains)));
  v128.store(gains, v128.relaxed_madd<f32>(best1, v128.load(scales, 16), v128.load(gains, 16)), 16);
  v128.store(gains, v128.relaxed_madd<f32>(best2, v128.load(scales, 32), v128.load(gains, 32)), 32);
  v128.store(gains, v128.relaxed_madd<f32>(best3, v128.load(scales, 48), v128.load(gains, 48)), 48);
}

// The higher Σ m c − s n / 2 of two codewords. Taking them in pairs shortens the chain of dependent maxima.
function betterScore(halfScale: v128, dotA: v128, normA: v128, dotB: v128, normB: v128): v128 {
  const scoreA = v128.relaxed_nmadd<f32>(halfScale, normA, dotA);
  return v128.relaxed_max<f32>(scoreA, v128.relaxed_nmadd<f32>(halfScale, normB, dotB));
}

// Copies `count` numbers from each of four rows, which are `stride` bytes apart, into the lanes of as many vectors.
function gatherRows(rows: usize, stride: usize, count: usize, vectors: usize): void {
  for (let i: usize = 0; i < count; i++) {
    for (let lane: usize = 0; lane < 4; lane++) {
      store<f32>(vectors + 16 * i + 4 * lane, load<f32>(rows + lane * stride + 4 * i));
    }
  }
}

// `Backend.fitCodewords` for one group in each of `rows` rows. `weight` is [rows, groupSize], `trials` is [rows, 8] and
// `best` is [rows], all with room for a multiple of four rows. `scratch` has room for 64 + `count` vectors.
export function fitCodewords(
  weight: usize,
  importance: usize,
  trials: usize,
  codewords: usize,
  norms: usize,
  best: usize,
  scratch: usize,
  rows: usize,
  groupSize: usize,
  count: usize,
  length: usize,
  evenSigns: bool,
): void {
  const values = scratch;
  const signs = values + 512;
  const products = signs + 128;
  const scales = products + 128;
  const gains = scales + 128;
  const dots = gains + 128;
  for (let row: usize = 0; row < rows; row += 4) {
    gatherRows(weight + 4 * row * groupSize, 4 * groupSize, groupSize, values);
    gatherRows(trials + 32 * row, 32, 8, scales);
    memory.fill(gains, 0, 128);
    for (let column: usize = 0; column < groupSize; column += length) {
      if (column % 8 == 0) splitSigns(values + 16 * column, 16, importance + 4 * column, evenSigns, signs, products);
      dotProducts(products + 16 * (column % 8), codewords, count, length, dots);
      const pieceNorms = norms + 4 * count * (column / length);
      addBestGains(dots, pieceNorms, count, scales, gains);
      addBestGains(dots, pieceNorms, count, scales + 64, gains + 64);
    }
    let bestGain = v128.load(gains);
    let bestScale = v128.load(scales);
    for (let at: usize = 16; at < 128; at += 16) {
      const isBetter = f32x4.gt(v128.load(gains + at), bestGain);
      bestGain = v128.bitselect(v128.load(gains + at), bestGain, isBetter);
      bestScale = v128.bitselect(v128.load(scales + at), bestScale, isBetter);
    }
    v128.store(best + 4 * row, bestScale);
  }
}

// The index of the first codeword with the highest Σ m c − s n / 2.
function bestCodeword(dots: usize, norms: usize, count: usize, scale: v128): v128 {
  const halfScale = f32x4.mul(scale, f32x4.splat(0.5));
  let best = f32x4.splat(-f32.MAX_VALUE);
  let bestEight = i32x4.splat(0);
  // The codewords are taken eight at a time, because noting the index costs more than a maximum does.
  for (let first: usize = 0; first < count; first += 8) {
    const d = dots + 16 * first;
    const n = norms + 4 * first;
    const a = betterScore(halfScale, v128.load(d), v128.load32_splat(n), v128.load(d, 16), v128.load32_splat(n, 4));
    const b = betterScore(
      halfScale,
      v128.load(d, 32),
      v128.load32_splat(n, 8),
      v128.load(d, 48),
      v128.load32_splat(n, 12),
    );
    const c = betterScore(
      halfScale,
      v128.load(d, 64),
      v128.load32_splat(n, 16),
      v128.load(d, 80),
      v128.load32_splat(n, 20),
    );
    const e = betterScore(
      halfScale,
      v128.load(d, 96),
      v128.load32_splat(n, 24),
      v128.load(d, 112),
      v128.load32_splat(n, 28),
    );
    const score = v128.relaxed_max<f32>(v128.relaxed_max<f32>(a, b), v128.relaxed_max<f32>(c, e));
    bestEight = v128.bitselect(i32x4.splat(i32(first)), bestEight, f32x4.gt(score, best));
    best = v128.relaxed_max<f32>(best, score);
  }
  return i32x4(
    bestOfEight(dots, norms, i32x4.extract_lane(bestEight, 0), f32x4.extract_lane(halfScale, 0)),
    bestOfEight(dots + 4, norms, i32x4.extract_lane(bestEight, 1), f32x4.extract_lane(halfScale, 1)),
    bestOfEight(dots + 8, norms, i32x4.extract_lane(bestEight, 2), f32x4.extract_lane(halfScale, 2)),
    bestOfEight(dots + 12, norms, i32x4.extract_lane(bestEight, 3), f32x4.extract_lane(halfScale, 3)),
  );
}

// Does the same among the eight codewords from `first` on, in the one lane that `dots` points to.
function bestOfEight(dots: usize, norms: usize, first: i32, halfScale: f32): i32 {
  let best = -f32.MAX_VALUE;
  let bestIndex = first;
  for (let index = first; index < first + 8; index++) {
    const score = load<f32>(dots + 16 * index) - halfScale * load<f32>(norms + 4 * index);
    bestIndex = select(index, bestIndex, score > best);
    best = select(score, best, score > best);
  }
  return bestIndex;
}

// Adds the errors of all earlier columns to 32 outputs of column j, and gives the column the error of that very value.
function feedErrors(values: usize, weights: usize, errors: usize, factors: usize, j: usize, stride: usize): void {
  const v = values + j * stride;
  let a0 = v128.load(v), a1 = v128.load(v, 16), a2 = v128.load(v, 32), a3 = v128.load(v, 48);
  let a4 = v128.load(v, 64), a5 = v128.load(v, 80), a6 = v128.load(v, 96), a7 = v128.load(v, 112);
  for (const end = factors + 4 * j; factors < end; factors += 4, errors += stride) {
    const factor = v128.load32_splat(factors);
    a0 = v128.relaxed_madd<f32>(factor, v128.load(errors), a0);
    a1 = v128.relaxed_madd<f32>(factor, v128.load(errors, 16), a1);
    a2 = v128.relaxed_madd<f32>(factor, v128.load(errors, 32), a2);
    a3 = v128.relaxed_madd<f32>(factor, v128.load(errors, 48), a3);
    a4 = v128.relaxed_madd<f32>(factor, v128.load(errors, 64), a4);
    a5 = v128.relaxed_madd<f32>(factor, v128.load(errors, 80), a5);
    a6 = v128.relaxed_madd<f32>(factor, v128.load(errors, 96), a6);
    a7 = v128.relaxed_madd<f32>(factor, v128.load(errors, 112), a7);
  }
  v128.store(v, a0), v128.store(v, a1, 16), v128.store(v, a2, 32), v128.store(v, a3, 48);
  v128.store(v, a4, 64), v128.store(v, a5, 80), v128.store(v, a6, 96), v128.store(v, a7, 112);
  for (let at: usize = 0; at < 128; at += 16) {
    v128.store(errors + at, f32x4.sub(v128.load(weights + j * stride + at), v128.load(v + at)));
  }
}

// `Backend.roundCodewords` on arrays of `columns` rows that are `stride` bytes apart, each with room for a multiple of
// 32 outputs. `values` holds the targets, and is overwritten by the levels. The address `feedback` is 0 if there is
// none. `scratch` has room for 16 + `count` vectors.
export function roundCodewords(
  values: usize,
  weights: usize,
  scales: usize,
  errors: usize,
  importance: usize,
  codewords: usize,
  norms: usize,
  scratch: usize,
  feedback: usize,
  columns: usize,
  outputs: usize,
  stride: usize,
  count: usize,
  length: usize,
  evenSigns: bool,
): void {
  const signs = scratch;
  const products = signs + 128;
  const dots = products + 128;
  for (let strip: usize = 0; strip < 4 * outputs; strip += 128) {
    for (let run: usize = 0; run < columns; run += 8) {
      for (let j = run; feedback && j < run + 8; j++) {
        feedErrors(values + strip, weights + strip, errors + strip, feedback + 4 * j * columns, j, stride);
      }
      for (let lanes = strip; lanes < min(strip + 128, 4 * outputs); lanes += 16) {
        const scale = v128.load(scales + run * stride + lanes);
        splitSigns(values + run * stride + lanes, stride, importance + 4 * run, evenSigns, signs, products);
        for (let start: usize = 0; start < 8; start += length) {
          dotProducts(products + 16 * start, codewords, count, length, dots);
          const index = bestCodeword(dots, norms + 4 * count * ((run + start) / length), count, scale);
          const offsets = i32x4.mul(index, i32x4.splat(4 * i32(length)));
          for (let i: usize = 0; i < length; i++) {
            const level = v128.or(loadLanes(codewords + 4 * i, offsets), v128.load(signs + 16 * (start + i)));
            const at = (run + start + i) * stride + lanes;
            v128.store(values + at, level);
            v128.store(errors + at, f32x4.sub(v128.load(weights + at), f32x4.mul(level, scale)));
          }
        }
      }
    }
  }
}

// Reads four numbers, each at its own offset in bytes from `array`.
function loadLanes(array: usize, offsets: v128): v128 {
  let numbers = v128.load32_zero(array + i32x4.extract_lane(offsets, 0));
  numbers = v128.load32_lane(array + i32x4.extract_lane(offsets, 1), numbers, 1);
  numbers = v128.load32_lane(array + i32x4.extract_lane(offsets, 2), numbers, 2);
  return v128.load32_lane(array + i32x4.extract_lane(offsets, 3), numbers, 3);
}
