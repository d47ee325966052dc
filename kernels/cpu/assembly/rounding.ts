// The kernels that quantize weights, in AssemblyScript, because no ONNX operator covers them. `Backend` in
// kernels/backend.ts states what they compute. A `usize` named like an array is its address in bytes.

function sumLanes(v: v128): f32 {
  return f32x4.extract_lane(v, 0) + f32x4.extract_lane(v, 1) + f32x4.extract_lane(v, 2) + f32x4.extract_lane(v, 3);
}

function clamp(v: v128, low: v128, high: v128): v128 {
  return v128.relaxed_min<f32>(v128.relaxed_max<f32>(v, low), high);
}

// Approximates x^0.4 within 0.5%. A float's bits, read as an integer, are a piecewise linear log2 of it. A parabola
// corrects each piece, on the way to the logarithm and on the way back.
function power04(x: v128): v128 {
  const one = f32x4.splat(1);
  const linear = f32x4.mul(f32x4.convert_i32x4_s(x), f32x4.splat(1.0 / 8388608.0));
  const part = f32x4.sub(linear, f32x4.floor(linear));
  const log = v128.relaxed_madd<f32>(f32x4.mul(part, f32x4.sub(one, part)), f32x4.splat(0.346), linear);
  const scaled = v128.relaxed_madd<f32>(log, f32x4.splat(0.4), f32x4.splat(0.6 * 127));
  const rest = f32x4.sub(scaled, f32x4.floor(scaled));
  const bits = v128.relaxed_madd<f32>(f32x4.mul(rest, f32x4.sub(one, rest)), f32x4.splat(-0.34), scaled);
  return v128.relaxed_trunc<i32>(f32x4.mul(bits, f32x4.splat(8388608)));
}

// `Backend.fitScales`, with `factors` shrink factors that are `step` apart.
// `weight` is [rows, width], with the width padded by zeros to a multiple of 4.
export function fitScales(
  weight: usize,
  rows: usize,
  width: usize,
  bits: i32,
  symmetric: bool,
  squared: bool,
  factors: i32,
  step: f32,
  scales: usize,
  zeros: usize,
): void {
  const half = f32(1 << (bits - 1));
  for (let row: usize = 0; row < rows; row++) {
    const start = weight + 4 * row * width;
    const end = start + 4 * width;
    let lows = f32x4.splat(0);
    let highs = lows;
    for (let p = start; p < end; p += 16) {
      lows = f32x4.pmin(lows, v128.load(p));
      highs = f32x4.pmax(highs, v128.load(p));
    }
    lows = f32x4.pmin(lows, f32x4.shuffle(lows, lows, 2, 3, 0, 1));
    highs = f32x4.pmax(highs, f32x4.shuffle(highs, highs, 2, 3, 0, 1));
    const low = min(f32x4.extract_lane(lows, 0), f32x4.extract_lane(lows, 1));
    const high = max(f32x4.extract_lane(highs, 0), f32x4.extract_lane(highs, 1));
    const unclippedScale: f32 = symmetric ? max(-low, high) / (half - 1) : (high - low) / (2 * half - 1);
    const usable = unclippedScale > 1e-36;
    const zero: f32 = symmetric || !usable ? 0 : nearest(-low / unclippedScale) - half;
    const bottom = f32x4.splat(-half - zero);
    const top = f32x4.splat(half - 1 - zero);
    let best: f32 = f32.MAX_VALUE;
    let bestScale: f32 = 1;
    for (let k = 0; usable && k < factors; k++) {
      const factor: f32 = 1 - step * f32(k);
      const inverse = f32x4.splat(1 / (factor * unclippedScale));
      const factorVector = f32x4.splat(factor);
      let total = f32x4.splat(0);
      let clipped = total;
      for (let p = start; p < end; p += 16) {
        const steps = f32x4.mul(v128.load(p), inverse);
        const clamped = clamp(steps, bottom, top);
        const error = f32x4.mul(f32x4.abs(f32x4.sub(steps, f32x4.nearest(clamped))), factorVector);
        const square = f32x4.mul(error, error);
        const cost = squared ? square : f32x4.mul(square, power04(error));
        total = f32x4.add(total, cost);
        clipped = f32x4.add(clipped, v128.and(cost, f32x4.ne(steps, clamped)));
      }
      if (sumLanes(total) < best) {
        best = sumLanes(total);
        bestScale = factor * unclippedScale;
      }
      // The cost of the clipped values only grows as the scale shrinks, so no later factor can win.
      if (sumLanes(clipped) > best) break;
    }
    store<f32>(scales + 4 * row, bestScale);
    store<f32>(zeros + 4 * row, zero);
  }
}

// `levels` points to what `encodeLevels` in wasm_kernels.ts writes: the five numbers of a `Spacing`, or a table. A
// table starts with zeros, and so has a relative step of 0. Its levels start at byte 32, and its codes 2048 bytes
// later.
function isTable(levels: usize): bool {
  return load<f32>(levels, 8) == 0;
}

// Reads the entries for x from a table of 512, which has one for each half unit from -128 on.
function lookUp(x: v128, table: usize): v128 {
  const entry = clamp(v128.relaxed_madd<f32>(x, f32x4.splat(2), f32x4.splat(256)), f32x4.splat(0), f32x4.splat(511));
  const at = i32x4.shl(v128.relaxed_trunc<i32>(entry), 2);
  let entries = v128.load32_zero(table + i32x4.extract_lane(at, 0));
  entries = v128.load32_lane(table + i32x4.extract_lane(at, 1), entries, 1);
  entries = v128.load32_lane(table + i32x4.extract_lane(at, 2), entries, 2);
  return v128.load32_lane(table + i32x4.extract_lane(at, 3), entries, 3);
}

// The distance between the levels around x. The mask keeps only a float's exponent.
function stepSizeAt(x: v128, relativeStep: v128, minStep: v128): v128 {
  return v128.relaxed_max<f32>(f32x4.mul(v128.and(x, i32x4.splat(0x7f800000)), relativeStep), minStep);
}

// Computes round(x / step). The step is a power of two, so its reciprocal comes from negating the exponent.
function roundToSteps(x: v128, step: v128): v128 {
  return f32x4.nearest(f32x4.mul(x, i32x4.sub(i32x4.splat(0x7f000000), step)));
}

// 1 / x, or 0 for 0.
function reciprocal(x: v128): v128 {
  return v128.and(f32x4.div(f32x4.splat(1), x), f32x4.ge(f32x4.abs(x), f32x4.splat(1e-36)));
}

// The kinds of levels.
const INTEGERS = 0;
const FLOATS = 1;
const TABLE = 2;

// An integer range has a relative step so small that its step is always the least one, which is 1.
function isIntegerRange(levels: usize): bool {
  return load<f32>(levels, 8) < 1e-6 && load<f32>(levels, 12) == 1;
}

// `Backend.fitLevels`, with four trials in the lanes of a vector. `weight` has `groups` groups of `size` elements, and
// `importance` repeats every `width` elements. The address `offsets` is 0 if there are none.
export function fitLevels(
  weight: usize,
  importance: usize,
  scales: usize,
  offsets: usize,
  levels: usize,
  bestScales: usize,
  bestOffsets: usize,
  groups: usize,
  size: usize,
  width: usize,
  trials: usize,
  refine: bool,
): void {
  // The kernel spends its time on a few instructions for each weight, so the common cases are compiled on their own.
  const kind = isTable(levels) ? TABLE : isIntegerRange(levels) ? INTEGERS : FLOATS;
  // deno-fmt-ignore
  if (kind == INTEGERS && offsets && refine) {
    inline.always(fitLevelsOf(INTEGERS, true, true,
      weight, importance, scales, offsets, levels, bestScales, bestOffsets, groups, size, width, trials));
  } else if (kind == INTEGERS && refine) {
    inline.always(fitLevelsOf(INTEGERS, false, true,
      weight, importance, scales, offsets, levels, bestScales, bestOffsets, groups, size, width, trials));
  } else if (kind == INTEGERS) {
    inline.always(fitLevelsOf(INTEGERS, true, false,
      weight, importance, scales, offsets, levels, bestScales, bestOffsets, groups, size, width, trials));
  } else if (kind == TABLE && !offsets && refine) {
    inline.always(fitLevelsOf(TABLE, false, true,
      weight, importance, scales, offsets, levels, bestScales, bestOffsets, groups, size, width, trials));
  } else {
    fitLevelsOf(kind, offsets != 0, refine,
      weight, importance, scales, offsets, levels, bestScales, bestOffsets, groups, size, width, trials);
  }
}

// The work of `fitLevels`. Where it is inlined, the tests of its first three arguments leave its loops. Without
// `mayHaveOffsets`, the address `offsets` must be 0.
function fitLevelsOf(
  kind: i32,
  mayHaveOffsets: bool,
  refine: bool,
  weight: usize,
  importance: usize,
  scales: usize,
  offsets: usize,
  levels: usize,
  bestScales: usize,
  bestOffsets: usize,
  groups: usize,
  size: usize,
  width: usize,
  trials: usize,
): void {
  const low = v128.load32_splat(levels);
  const high = v128.load32_splat(levels, 4);
  const relativeStep = v128.load32_splat(levels, 8);
  const minStep = v128.load32_splat(levels, 12);
  const allZeros = f32x4.splat(0);
  for (let group: usize = 0; group < groups; group++) {
    const values = weight + 4 * group * size;
    const importances = importance + 4 * (group * size % width);
    let best = f32x4.splat(f32.MAX_VALUE);
    let bestScale = allZeros;
    let bestOffset = allZeros;
    let bestTrial = allZeros;
    for (let trial: usize = 0; trial < trials; trial += 4) {
      let scale = v128.load(scales + 4 * (group * trials + trial));
      let offset = offsets ? v128.load(offsets + 4 * (group * trials + trial)) : allZeros;
      const inverse = reciprocal(scale);
      // Sums over the group, where W is the importance, L the level and E the error. `loss` is the sum of W E².
      let sumW = allZeros;
      let sumWL = allZeros;
      let sumWLL = allZeros;
      let sumWE = allZeros;
      let sumWEL = allZeros;
      let loss = allZeros;
      for (let i: usize = 0; i < 4 * size; i += 4) {
        const w = v128.load32_splat(importances + i);
        let x = v128.load32_splat(values + i);
        if (mayHaveOffsets) x = f32x4.add(x, offset);
        let level = f32x4.mul(x, inverse);
        if (kind == TABLE) level = lookUp(level, levels + 32);
        else if (kind == INTEGERS) level = f32x4.nearest(clamp(level, low, high));
        else {
          level = clamp(level, low, high);
          const step = stepSizeAt(level, relativeStep, minStep);
          level = f32x4.mul(roundToSteps(level, step), step);
        }
        const error = v128.relaxed_nmadd<f32>(level, scale, x);
        const weighted = f32x4.mul(w, error);
        loss = v128.relaxed_madd<f32>(weighted, error, loss);
        if (!refine) continue;
        const weightedLevel = f32x4.mul(w, level);
        sumWLL = v128.relaxed_madd<f32>(weightedLevel, level, sumWLL);
        sumWEL = v128.relaxed_madd<f32>(weighted, level, sumWEL);
        if (!mayHaveOffsets) continue;
        sumW = f32x4.add(sumW, w);
        sumWL = f32x4.add(sumWL, weightedLevel);
        sumWE = f32x4.add(sumWE, weighted);
      }
      if (refine) {
        // The least-squares change of the scale and the offset, or of the scale alone if the joint one is unsafe.
        const product = f32x4.mul(sumW, sumWLL);
        const det = f32x4.sub(product, f32x4.mul(sumWL, sumWL));
        const inverseDet = reciprocal(det);
        let offsetChange = f32x4.mul(f32x4.sub(f32x4.mul(sumWL, sumWEL), f32x4.mul(sumWLL, sumWE)), inverseDet);
        const changesBoth = v128.and(
          f32x4.gt(det, f32x4.mul(product, f32x4.splat(1e-4))),
          f32x4.ge(f32x4.add(offset, offsetChange), allZeros),
        );
        const scaleChange = v128.bitselect(
          f32x4.mul(f32x4.sub(f32x4.mul(sumW, sumWEL), f32x4.mul(sumWL, sumWE)), inverseDet),
          f32x4.mul(sumWEL, reciprocal(sumWLL)),
          changesBoth,
        );
        offsetChange = v128.and(offsetChange, changesBoth);
        scale = f32x4.add(scale, scaleChange);
        offset = f32x4.add(offset, offsetChange);
        loss = f32x4.add(f32x4.sub(loss, f32x4.mul(scaleChange, sumWEL)), f32x4.mul(offsetChange, sumWE));
      }
      const better = f32x4.lt(loss, best);
      best = v128.bitselect(loss, best, better);
      bestScale = v128.bitselect(scale, bestScale, better);
      bestOffset = v128.bitselect(offset, bestOffset, better);
      bestTrial = v128.bitselect(f32x4.add(f32x4.splat(f32(trial)), f32x4(0, 1, 2, 3)), bestTrial, better);
    }
    // Of the lanes with the smallest loss, the one with the earliest trial wins.
    const tied = v128.bitselect(bestTrial, f32x4.splat(f32.MAX_VALUE), f32x4.eq(best, minLane(best)));
    const winner = f32x4.eq(tied, minLane(tied));
    store<f32>(bestScales + 4 * group, sumLanes(v128.and(bestScale, winner)));
    store<f32>(bestOffsets + 4 * group, sumLanes(v128.and(bestOffset, winner)));
  }
}

// The minimum of the four lanes, in every lane.
function minLane(v: v128): v128 {
  const pairs = f32x4.pmin(v, f32x4.shuffle(v, v, 2, 3, 0, 1));
  return f32x4.pmin(pairs, f32x4.shuffle(pairs, pairs, 1, 0, 3, 2));
}

// Does what `roundFour` does, for `levels` other than the integers of some bits.
function roundFourToLevels(value: v128, values: usize, weights: usize, scale: v128, offset: v128, levels: usize): void {
  const x = f32x4.mul(f32x4.add(value, offset), reciprocal(scale));
  let level: v128;
  if (isTable(levels)) {
    level = lookUp(x, levels + 32);
    v128.store(values, lookUp(x, levels + 32 + 2048));
  } else {
    const relativeStep = v128.load32_splat(levels, 8);
    const minStep = v128.load32_splat(levels, 12);
    const clamped = clamp(x, v128.load32_splat(levels), v128.load32_splat(levels, 4));
    const step = stepSizeAt(clamped, relativeStep, minStep);
    const q = roundToSteps(clamped, step);
    const codesBelow = f32x4.div(f32x4.convert_i32x4_s(i32x4.shr_u(i32x4.sub(step, minStep), 23)), relativeStep);
    const signedCodesBelow = v128.or(codesBelow, v128.and(q, i32x4.splat(0x80000000)));
    level = f32x4.mul(q, step);
    v128.store(values, f32x4.sub(f32x4.add(q, signedCodesBelow), v128.load32_splat(levels, 16)));
  }
  v128.store(weights, f32x4.sub(v128.load(weights), f32x4.sub(f32x4.mul(level, scale), offset)));
}

// Rounds 4 outputs of one column. `values` and `weights` are overwritten by the codes and the errors.
function roundFour(
  value: v128,
  values: usize,
  weights: usize,
  scales: usize,
  zeros: usize,
  half: f32,
  levels: usize,
): void {
  const scale = v128.load(scales);
  const zero = v128.load(zeros);
  if (levels) return roundFourToLevels(value, values, weights, scale, zero, levels);
  const unclamped = f32x4.add(f32x4.nearest(f32x4.div(value, scale)), zero);
  const code = clamp(unclamped, f32x4.splat(-half), f32x4.splat(half - 1));
  v128.store(values, code);
  v128.store(weights, f32x4.sub(v128.load(weights), f32x4.mul(f32x4.sub(code, zero), scale)));
}

// Does what `roundFour` does, for 16 outputs.
function roundStrip(
  value0: v128,
  value1: v128,
  value2: v128,
  value3: v128,
  values: usize,
  weights: usize,
  scales: usize,
  zeros: usize,
  half: f32,
  levels: usize,
): void {
  inline.always(roundFour(value0, values, weights, scales, zeros, half, levels));
  inline.always(roundFour(value1, values + 16, weights + 16, scales + 16, zeros + 16, half, levels));
  inline.always(roundFour(value2, values + 32, weights + 32, scales + 32, zeros + 32, half, levels));
  inline.always(roundFour(value3, values + 48, weights + 48, scales + 48, zeros + 48, half, levels));
}

// `Backend.roundColumns` on arrays [columns, stride]. `scaleStride` is 0 if all columns share one row of scales and
// zeros. If the address `levels` is not 0, the zeros are offsets. A strip of 16 outputs of two columns stays in eight
// registers while the errors of the earlier columns are added to it, so each error is loaded once for both.
export function roundColumns(
  values: usize,
  weights: usize,
  feedback: usize,
  scales: usize,
  zeros: usize,
  columns: usize,
  outputs: usize,
  stride: usize,
  scaleStride: usize,
  bits: i32,
  levels: usize,
): void {
  const half = f32(1 << (bits - 1));
  for (let strip: usize = 0; strip < 4 * outputs; strip += 64) {
    for (let j: usize = 0; j < columns; j += 2) {
      // The last of an odd number of columns is paired with itself, and rounded once.
      const partner = min(j + 1, columns - 1);
      const a = values + 4 * j * stride + strip;
      const b = values + 4 * partner * stride + strip;
      let a0 = v128.load(a), a1 = v128.load(a, 16), a2 = v128.load(a, 32), a3 = v128.load(a, 48);
      let b0 = v128.load(b), b1 = v128.load(b, 16), b2 = v128.load(b, 32), b3 = v128.load(b, 48);
      let w = weights + strip;
      let factorOfB = feedback + 4 * partner * columns;
      const end = feedback + 4 * (j * columns + j);
      for (let factorOfA = feedback + 4 * j * columns; factorOfA < end; factorOfA += 4) {
        const fa = v128.load32_splat(factorOfA);
        const fb = v128.load32_splat(factorOfB);
        let error = v128.load(w);
        a0 = v128.relaxed_madd<f32>(fa, error, a0);
        b0 = v128.relaxed_madd<f32>(fb, error, b0);
        error = v128.load(w, 16);
        a1 = v128.relaxed_madd<f32>(fa, error, a1);
        b1 = v128.relaxed_madd<f32>(fb, error, b1);
        error = v128.load(w, 32);
        a2 = v128.relaxed_madd<f32>(fa, error, a2);
        b2 = v128.relaxed_madd<f32>(fb, error, b2);
        error = v128.load(w, 48);
        a3 = v128.relaxed_madd<f32>(fa, error, a3);
        b3 = v128.relaxed_madd<f32>(fb, error, b3);
        w += 4 * stride;
        factorOfB += 4;
      }
      const grid = 4 * j * scaleStride + strip;
      inline.always(roundStrip(a0, a1, a2, a3, a, w, scales + grid, zeros + grid, half, levels));
      if (partner == j) break;

      // The second column still lacks the error of the first.
      const fb = v128.load32_splat(factorOfB);
      b0 = v128.relaxed_madd<f32>(fb, v128.load(w), b0);
      b1 = v128.relaxed_madd<f32>(fb, v128.load(w, 16), b1);
      b2 = v128.relaxed_madd<f32>(fb, v128.load(w, 32), b2);
      b3 = v128.relaxed_madd<f32>(fb, v128.load(w, 48), b3);
      const next = grid + 4 * scaleStride;
      inline.always(roundStrip(b0, b1, b2, b3, b, w + 4 * stride, scales + next, zeros + next, half, levels));
    }
  }
}
