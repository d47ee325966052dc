// The element-wise steps of ThinQuant's ADMM solver, in AssemblyScript and f64. In the formulas, C subtracts a vector's
// mean, W stands in for the rotated activations VS (`image`), and Z for CW. Λ and Γ are the scaled duals of those two
// constraints, and ρ is the penalty.
//
// Each array is [count, d] with one selected activation in each row, so that a row stays in the cache between the pass
// that finds its mean and the pass that uses it. A SIMD vector holds two elements. If d is odd, a row's last vector
// extends into the next row, and a mask keeps that element unchanged.
import { at } from "./linalg_products";
export { scale } from "./linalg_products";

// A mask of those elements of the vector at `offset` that lie before `end`.
function maskBefore(offset: usize, end: usize): v128 {
  return i64x2.gt_s(i64x2.splat(i64(end - offset)), i64x2(0, 8));
}

function sumLanes(x: v128): f64 {
  return f64x2.extract_lane(x, 0) + f64x2.extract_lane(x, 1);
}

let isCentred = true;

/** With false, C is the identity in all later calls. */
export function setCentred(value: bool): void {
  isCentred = value;
}

// What C subtracts from a row, in both lanes. That is the row's mean, or else 0.
function mean(x: usize, d: i32): v128 {
  if (!isCentred) return f64x2.splat(0);
  let even = f64x2.splat(0);
  let odd = even;
  let remainder: f64 = 0;
  const end = at(x, d);
  for (; x + 24 < end; x += 32) {
    even = f64x2.add(even, v128.load(x));
    odd = f64x2.add(odd, v128.load(x, 16));
  }
  for (; x < end; x += 8) remainder += load<f64>(x);
  return f64x2.splat((sumLanes(f64x2.add(even, odd)) + remainder) / f64(d));
}

// One step of Halley's method on c t³ + t = 1, where c = factor · a². A separate loop lets the divisions overlap.
function halleyStep(roots: usize, inputs: usize, bytes: usize, factor: v128): void {
  const one = f64x2.splat(1);
  const three = f64x2.splat(3);
  const minusOne = f64x2.splat(-1);
  for (let i: usize = 0; i < bytes; i += 16) {
    const a = v128.load(inputs + i);
    const t = v128.load(roots + i);
    const ct = f64x2.mul(f64x2.mul(factor, a), f64x2.mul(a, t));
    const halfCurvature = f64x2.mul(three, ct);
    const value = f64x2.relaxed_madd(f64x2.relaxed_madd(ct, t, one), t, minusOne);
    const slope = f64x2.relaxed_madd(halfCurvature, t, one);
    const divisor = f64x2.relaxed_nmadd(value, halfCurvature, f64x2.mul(slope, slope));
    v128.store(roots + i, f64x2.sub(t, f64x2.div(f64x2.mul(value, slope), divisor)));
  }
}

/**
 * Z = prox(CW + Γ). `inputs` and `roots` hold d + 1 elements. Returns ‖Z⁺ − Z‖².
 *
 * With z = a t and c = 4a²/ρ, the equation 4z³ + ρ(z − a) = 0 is c t³ + t = 1. The guess (1 + c)^−⅓, made by dividing
 * the exponent by 3, is within a quarter of t for every c, and three of Halley's steps take it to rounding error.
 */
export function updateCentred(
  z: usize,
  w: usize,
  gamma: usize,
  inputs: usize,
  roots: usize,
  count: i32,
  d: i32,
  penalty: f64,
): f64 {
  const bytes = at(0, d);
  const factor = f64x2.splat(4 / penalty);
  const one = f64x2.splat(1);
  const third = i32x4.splat(0x55555555);
  const bias = i64x2.shl(i64x2.splat(0x553d), 48);
  let change = f64x2.splat(0);
  for (let row = 0; row < count; row++, z += bytes, w += bytes, gamma += bytes) {
    const centre = mean(w, d);
    for (let i: usize = 0; i < bytes; i += 16) {
      const a = f64x2.add(f64x2.sub(v128.load(w + i), centre), v128.load(gamma + i));
      const base = f64x2.relaxed_madd(f64x2.mul(factor, a), a, one);
      v128.store(inputs + i, a);
      v128.store(roots + i, i64x2.sub(bias, i64x2.extmul_low_i32x4_u(i32x4.shuffle(base, base, 1, 3, 1, 3), third)));
    }
    for (let step = 0; step < 3; step++) halleyStep(roots, inputs, bytes, factor);
    for (let i: usize = 0; i < bytes; i += 16) {
      const old = v128.load(z + i);
      const next = v128.bitselect(f64x2.mul(v128.load(inputs + i), v128.load(roots + i)), old, maskBefore(i, bytes));
      const step = f64x2.sub(next, old);
      v128.store(z + i, next);
      change = f64x2.add(change, f64x2.mul(step, step));
    }
  }
  return sumLanes(change);
}

/** W = (I − C/2)(VS + Λ + C(Z − Γ)), and target = W − Λ. Returns ‖W⁺ − W‖². */
export function updateRotated(
  w: usize,
  target: usize,
  image: usize,
  z: usize,
  lambda: usize,
  gamma: usize,
  count: i32,
  d: i32,
): f64 {
  const half = f64x2.splat(0.5);
  let change = f64x2.splat(0);
  for (let row = 0; row < count; row++) {
    const start = at(0, row * d);
    const end = at(start, d);
    // (I − C/2) x = (x + mean x) / 2, and C(Z − Γ) adds nothing to the mean.
    const shift = f64x2.add(
      f64x2.add(mean(image + start, d), mean(lambda + start, d)),
      f64x2.sub(mean(gamma + start, d), mean(z + start, d)),
    );
    for (let i = start; i < end; i += 16) {
      const old = v128.load(w + i);
      const dual = v128.load(lambda + i);
      const sum = f64x2.add(f64x2.add(v128.load(image + i), dual), f64x2.sub(v128.load(z + i), v128.load(gamma + i)));
      const next = v128.bitselect(f64x2.mul(half, f64x2.add(sum, shift)), old, maskBefore(i, end));
      const step = f64x2.sub(next, old);
      v128.store(w + i, next);
      v128.store(target + i, f64x2.sub(next, dual));
      change = f64x2.add(change, f64x2.mul(step, step));
    }
  }
  return sumLanes(change);
}

/** Λ += VS − W and Γ += CW − Z. Returns the larger squared norm of the two increments. */
export function updateDuals(lambda: usize, gamma: usize, image: usize, w: usize, z: usize, count: i32, d: i32): f64 {
  let imageGapNorm = f64x2.splat(0);
  let centredGapNorm = imageGapNorm;
  for (let row = 0; row < count; row++) {
    const start = at(0, row * d);
    const end = at(start, d);
    const centre = mean(w + start, d);
    for (let i = start; i < end; i += 16) {
      const rotated = v128.load(w + i);
      const mask = maskBefore(i, end);
      const imageGap = v128.and(f64x2.sub(v128.load(image + i), rotated), mask);
      const centredGap = v128.and(f64x2.sub(f64x2.sub(rotated, centre), v128.load(z + i)), mask);
      v128.store(lambda + i, f64x2.add(v128.load(lambda + i), imageGap));
      v128.store(gamma + i, f64x2.add(v128.load(gamma + i), centredGap));
      imageGapNorm = f64x2.add(imageGapNorm, f64x2.mul(imageGap, imageGap));
      centredGapNorm = f64x2.add(centredGapNorm, f64x2.mul(centredGap, centredGap));
    }
  }
  return max(sumLanes(imageGapNorm), sumLanes(centredGapNorm));
}

/** x = C x. */
export function centre(x: usize, count: i32, d: i32): void {
  for (let row = 0; row < count; row++) {
    const start = at(x, row * d);
    const end = at(start, d);
    const centre = mean(start, d);
    for (let i = start; i < end; i += 16) v128.store(i, f64x2.sub(v128.load(i), v128.and(centre, maskBefore(i, end))));
  }
}

/** ‖C x‖₄⁴. */
export function objective(x: usize, count: i32, d: i32): f64 {
  let sum = f64x2.splat(0);
  for (let row = 0; row < count; row++) {
    const start = at(x, row * d);
    const end = at(start, d);
    const centre = mean(start, d);
    for (let i = start; i < end; i += 16) {
      const centred = v128.and(f64x2.sub(v128.load(i), centre), maskBefore(i, end));
      const square = f64x2.mul(centred, centred);
      sum = f64x2.add(sum, f64x2.mul(square, square));
    }
  }
  return sumLanes(sum);
}
