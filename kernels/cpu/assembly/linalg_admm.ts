// The element-wise steps of ThinQuant's ADMM solver, in AssemblyScript and f64. In the formulas, C subtracts a vector's
// mean, W stands in for the rotated activations VS (`image`), and Z for CW. Λ and Γ are the scaled duals of those two
// constraints, and ρ is the penalty.
//
// Each array is [count, d] with one selected activation in each row, so that a row stays in the cache between the loops
// over it. A SIMD vector holds two elements. If d is odd, a row's last vector extends into the next row. That element is
// masked out of all sums, and is restored after the row.
//
// ADMM can amplify a difference in the last bit, so the order of the operations on an element must not change.

// The address of element `index`. Importing it would bring along the static memory of another module.
function at(array: usize, index: i32): usize {
  return array + (usize(index) << 3);
}

// The addresses that `prepare` sets. Several instances may share one memory, in which each has its own rows to work in.
let images: usize = 0, ws: usize = 0, zs: usize = 0, lambdas: usize = 0, gammas: usize = 0, targets: usize = 0;
let allSums: usize = 0, inputRow: usize = 0, rootRow: usize = 0;
// This row has all bits set, and is followed by a zero.
let maskRow: usize = 0;
let rowLength = 0;
let isCentred = true;

/**
 * Sets the arrays of all later calls. `sums` is [count, 3], and receives each row's results. `work` has room for three
 * rows of d + 8 elements. Unless `centred`, C is the identity.
 */
export function prepare(
  image: usize,
  w: usize,
  z: usize,
  lambda: usize,
  gamma: usize,
  target: usize,
  sums: usize,
  work: usize,
  d: i32,
  centred: bool,
): void {
  images = image;
  ws = w;
  zs = z;
  lambdas = lambda;
  gammas = gamma;
  targets = target;
  allSums = sums;
  inputRow = work;
  rootRow = at(inputRow, d + 8);
  maskRow = at(rootRow, d + 8);
  memory.fill(maskRow, 0xff, at(0, d));
  store<f64>(at(maskRow, d), 0);
  rowLength = d;
  isCentred = centred;
}

function sumLanes(x: v128): f64 {
  return f64x2.extract_lane(x, 0) + f64x2.extract_lane(x, 1);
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

// One step of Halley's method on c t³ + t = 1, where c = factor · a². It takes two vectors at a time, so that their long
// chains of operations overlap.
function halleyStep(roots: usize, inputs: usize, bytes: usize, factor: v128): void {
  const one = f64x2.splat(1);
  const three = f64x2.splat(3);
  const minusOne = f64x2.splat(-1);
  for (const end = roots + bytes; roots < end; roots += 32, inputs += 32) {
    const a0 = v128.load(inputs), a1 = v128.load(inputs, 16);
    const t0 = v128.load(roots), t1 = v128.load(roots, 16);
    const ct0 = f64x2.mul(f64x2.mul(factor, a0), f64x2.mul(a0, t0));
    const ct1 = f64x2.mul(f64x2.mul(factor, a1), f64x2.mul(a1, t1));
    const halfCurvature0 = f64x2.mul(three, ct0);
    const halfCurvature1 = f64x2.mul(three, ct1);
    const value0 = f64x2.relaxed_madd(f64x2.relaxed_madd(ct0, t0, one), t0, minusOne);
    const value1 = f64x2.relaxed_madd(f64x2.relaxed_madd(ct1, t1, one), t1, minusOne);
    const slope0 = f64x2.relaxed_madd(halfCurvature0, t0, one);
    const slope1 = f64x2.relaxed_madd(halfCurvature1, t1, one);
    const divisor0 = f64x2.relaxed_nmadd(value0, halfCurvature0, f64x2.mul(slope0, slope0));
    const divisor1 = f64x2.relaxed_nmadd(value1, halfCurvature1, f64x2.mul(slope1, slope1));
    v128.store(roots, f64x2.sub(t0, f64x2.div(f64x2.mul(value0, slope0), divisor0)));
    v128.store(roots, f64x2.sub(t1, f64x2.div(f64x2.mul(value1, slope1), divisor1)), 16);
  }
}

// Z = prox(CW + Γ) for one row. Returns the partial sums of ‖Z⁺ − Z‖².
//
// With z = a t and c = 4a²/ρ, the equation 4z³ + ρ(z − a) = 0 is c t³ + t = 1. The guess (1 + c)^−⅓, made by dividing
// the exponent by 3, is within a quarter of t for every c, and three of Halley's steps take it to rounding error.
function updateCentred(z: usize, w: usize, gamma: usize, penalty: f64): v128 {
  // Unlike global variables, local ones can stay in registers.
  const inputs = inputRow, roots = rootRow, mask = maskRow, bytes = at(0, rowLength);
  const centre = mean(w, rowLength);
  const factor = f64x2.splat(4 / penalty);
  const one = f64x2.splat(1);
  const third = i32x4.splat(0x55555555);
  const bias = i64x2.shl(i64x2.splat(0x553d), 48);
  for (let i: usize = 0; i < bytes; i += 16) {
    const a = f64x2.add(f64x2.sub(v128.load(w + i), centre), v128.load(gamma + i));
    const base = f64x2.relaxed_madd(f64x2.mul(factor, a), a, one);
    v128.store(inputs + i, a);
    v128.store(roots + i, i64x2.sub(bias, i64x2.extmul_low_i32x4_u(i32x4.shuffle(base, base, 1, 3, 1, 3), third)));
  }
  for (let step = 0; step < 3; step++) halleyStep(roots, inputs, bytes, factor);
  let change = f64x2.splat(0);
  for (let i: usize = 0; i < bytes; i += 16) {
    const next = f64x2.mul(v128.load(inputs + i), v128.load(roots + i));
    const step = v128.and(f64x2.sub(next, v128.load(z + i)), v128.load(mask + i));
    v128.store(z + i, next);
    change = f64x2.add(change, f64x2.mul(step, step));
  }
  return change;
}

// W = (I − C/2)(VS + Λ + C(Z − Γ)) and target = W − Λ, for one row. Returns the partial sums of ‖W⁺ − W‖².
function updateRotated(w: usize, target: usize, image: usize, z: usize, lambda: usize, gamma: usize): v128 {
  const d = rowLength, mask = maskRow;
  const half = f64x2.splat(0.5);
  // (I − C/2) x = (x + mean x) / 2, and C(Z − Γ) adds nothing to the mean.
  const shift = f64x2.add(f64x2.add(mean(image, d), mean(lambda, d)), f64x2.sub(mean(gamma, d), mean(z, d)));
  let change = f64x2.splat(0);
  for (let i: usize = 0, bytes = at(0, d); i < bytes; i += 16) {
    const dual = v128.load(lambda + i);
    const sum = f64x2.add(f64x2.add(v128.load(image + i), dual), f64x2.sub(v128.load(z + i), v128.load(gamma + i)));
    const next = f64x2.mul(half, f64x2.add(sum, shift));
    const step = v128.and(f64x2.sub(next, v128.load(w + i)), v128.load(mask + i));
    v128.store(w + i, next);
    v128.store(target + i, f64x2.sub(next, dual));
    change = f64x2.add(change, f64x2.mul(step, step));
  }
  return change;
}

function storeSum(row: i32, index: i32, partialSums: v128): void {
  store<f64>(at(allSums, 3 * row + index), sumLanes(partialSums));
}

/** Starts a row from its VS, with W = VS and Z = CW. */
export function start(row: i32): void {
  const first = at(0, row * rowLength);
  const centre = f64x2.extract_lane(mean(images + first, rowLength), 0);
  for (let i = first, end = at(first, rowLength); i < end; i += 8) {
    store<f64>(ws + i, load<f64>(images + i));
    store<f64>(zs + i, load<f64>(images + i) - centre);
  }
}

/** Updates a row of Z, and then of W and the target. The row's sums are ‖Z⁺ − Z‖² and ‖W⁺ − W‖². */
export function updateCopies(row: i32, penalty: f64): void {
  const first = at(0, row * rowLength), end = at(first, rowLength);
  const nextW = load<f64>(ws + end), nextZ = load<f64>(zs + end), nextTarget = load<f64>(targets + end);
  const w = ws + first, z = zs + first, gamma = gammas + first;
  storeSum(row, 0, updateCentred(z, w, gamma, penalty));
  storeSum(row, 1, updateRotated(w, targets + first, images + first, z, lambdas + first, gamma));
  if (rowLength % 2 == 0) return;
  store<f64>(ws + end, nextW);
  store<f64>(zs + end, nextZ);
  store<f64>(targets + end, nextTarget);
}

/** Λ += VS − W and Γ += CW − Z. The row's sums are the squared norms of those two increments, and ‖C VS‖₄⁴. */
export function updateDuals(row: i32): void {
  const d = rowLength, mask = maskRow, first = at(0, row * d);
  const image = images + first, w = ws + first, z = zs + first, lambda = lambdas + first, gamma = gammas + first;
  const imageCentre = mean(image, d), centre = mean(w, d);
  let imageGaps = f64x2.splat(0), centredGaps = imageGaps, loss = imageGaps;
  for (let i: usize = 0, bytes = at(0, d); i < bytes; i += 16) {
    const isInRow = v128.load(mask + i);
    const x = v128.load(image + i);
    const rotated = v128.load(w + i);
    const imageGap = v128.and(f64x2.sub(x, rotated), isInRow);
    const centredGap = v128.and(f64x2.sub(f64x2.sub(rotated, centre), v128.load(z + i)), isInRow);
    const centredImage = v128.and(f64x2.sub(x, imageCentre), isInRow);
    const square = f64x2.mul(centredImage, centredImage);
    v128.store(lambda + i, f64x2.add(v128.load(lambda + i), imageGap));
    v128.store(gamma + i, f64x2.add(v128.load(gamma + i), centredGap));
    imageGaps = f64x2.add(imageGaps, f64x2.mul(imageGap, imageGap));
    centredGaps = f64x2.add(centredGaps, f64x2.mul(centredGap, centredGap));
    loss = f64x2.add(loss, f64x2.mul(square, square));
  }
  storeSum(row, 0, imageGaps);
  storeSum(row, 1, centredGaps);
  storeSum(row, 2, loss);
}
