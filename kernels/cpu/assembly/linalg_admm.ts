// The element-wise steps of ADMM in f64. Each array is [count, d], one selected activation to a row, so that a row
// stays in the cache between the pass that finds its mean and the pass that uses it.
import { at } from "./linalg_products";

function mean(x: usize, length: i32): f64 {
  let sums = f64x2.splat(0);
  const end = at(x, length);
  for (; x + 8 < end; x += 16) sums = f64x2.add(sums, v128.load(x));
  return (f64x2.extract_lane(sums, 0) + f64x2.extract_lane(sums, 1) + (x < end ? load<f64>(x) : 0)) / f64(length);
}

// Replaces each a by the real root of 4z³ + ρ(z − a), in pairs: an odd length touches one element more.
// With z = a t and c = 4a²/ρ the equation is c t³ + t = 1. The guess (1 + c)^−⅓, made by dividing the exponent by 3,
// is within a quarter of t for every c, and three of Halley's steps take it to rounding error.
function prox(x: usize, length: i32, penalty: f64): void {
  const one = f64x2.splat(1), three = f64x2.splat(3), factor = f64x2.splat(4 / penalty);
  for (const end = at(x, length); x < end; x += 16) {
    const a = v128.load(x), c = f64x2.mul(f64x2.mul(factor, a), a), c3 = f64x2.mul(three, c);
    const third = i64x2.mul(i64x2.shr_u(f64x2.add(one, c), 32), i64x2.splat(0x55555555));
    let t = i64x2.sub(i64x2.shl(i64x2.splat(0x553d), 48), third);
    for (let step = 0; step < 3; step++) {
      const square = f64x2.mul(t, t);
      const value = f64x2.relaxed_madd(f64x2.relaxed_madd(c, square, one), t, f64x2.neg(one));
      const slope = f64x2.relaxed_madd(c3, square, one);
      const divisor = f64x2.relaxed_nmadd(value, f64x2.mul(c3, t), f64x2.mul(slope, slope));
      t = f64x2.sub(t, f64x2.div(f64x2.mul(value, slope), divisor));
    }
    v128.store(x, f64x2.mul(a, t));
  }
}

/** Z = prox(CW + Γ). `row` holds d + 1 elements. Returns ‖Z⁺ − Z‖². */
export function updateCentred(z: usize, w: usize, gamma: usize, row: usize, count: i32, d: i32, penalty: f64): f64 {
  const bytes = at(0, d);
  let change: f64 = 0;
  for (let start: usize = 0; start < at(0, count * d); start += bytes) {
    const centre = mean(w + start, d);
    for (let i: usize = 0; i < bytes; i += 8) {
      store<f64>(row + i, load<f64>(w + start + i) - centre + load<f64>(gamma + start + i));
    }
    prox(row, d, penalty);
    for (let i: usize = 0; i < bytes; i += 8) {
      const next = load<f64>(row + i), step = next - load<f64>(z + start + i);
      store<f64>(z + start + i, next);
      change += step * step;
    }
  }
  return change;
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
  const bytes = at(0, d);
  let change: f64 = 0;
  for (let start: usize = 0; start < at(0, count * d); start += bytes) {
    // (I − C/2) x = (x + mean x) / 2, and C(Z − Γ) adds nothing to the mean.
    const shift = mean(image + start, d) + mean(lambda + start, d) - mean(z + start, d) + mean(gamma + start, d);
    for (let i = start; i < start + bytes; i += 8) {
      const dual = load<f64>(lambda + i);
      const next = 0.5 * (load<f64>(image + i) + dual + load<f64>(z + i) - load<f64>(gamma + i) + shift);
      const step = next - load<f64>(w + i);
      store<f64>(w + i, next);
      store<f64>(target + i, next - dual);
      change += step * step;
    }
  }
  return change;
}

/** Λ += VS − W and Γ += CW − Z. Returns the larger squared norm of the two increments. */
export function updateDuals(lambda: usize, gamma: usize, image: usize, w: usize, z: usize, count: i32, d: i32): f64 {
  const bytes = at(0, d);
  let first: f64 = 0, second: f64 = 0;
  for (let start: usize = 0; start < at(0, count * d); start += bytes) {
    const centre = mean(w + start, d);
    for (let i = start; i < start + bytes; i += 8) {
      const rotated = load<f64>(w + i);
      const imageGap = load<f64>(image + i) - rotated, centredGap = rotated - centre - load<f64>(z + i);
      store<f64>(lambda + i, load<f64>(lambda + i) + imageGap);
      store<f64>(gamma + i, load<f64>(gamma + i) + centredGap);
      first += imageGap * imageGap;
      second += centredGap * centredGap;
    }
  }
  return max(first, second);
}

/** target = C · source. */
export function centre(target: usize, source: usize, count: i32, d: i32): void {
  const bytes = at(0, d);
  for (let start: usize = 0; start < at(0, count * d); start += bytes) {
    const centre = mean(source + start, d);
    for (let i = start; i < start + bytes; i += 8) store<f64>(target + i, load<f64>(source + i) - centre);
  }
}

/** ‖C · image‖₄⁴. */
export function objective(image: usize, count: i32, d: i32): f64 {
  let sum: f64 = 0;
  for (const end = at(image, count * d); image < end;) {
    const centre = mean(image, d);
    for (const stop = at(image, d); image < stop; image += 8) {
      const x = load<f64>(image) - centre, square = x * x;
      sum += square * square;
    }
  }
  return sum;
}

export { scale } from "./linalg_products";
