// AssemblyScript: the two weight kernels that no ONNX operator covers. kernels/backend.ts states what they compute.

function sum(v: v128): f32 {
  return f32x4.extract_lane(v, 0) + f32x4.extract_lane(v, 1) + f32x4.extract_lane(v, 2) + f32x4.extract_lane(v, 3);
}

function clamp(v: v128, low: v128, high: v128): v128 {
  return v128.relaxed_min<f32>(v128.relaxed_max<f32>(v, low), high);
}

// x^0.4 within 0.5%. A float's bits are a piecewise linear log2 of it; a parabola corrects each piece, both ways.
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

// `weight` is [rows, width], with the width padded by zeros to a multiple of 4.
export function fitScales(
  weight: usize,
  rows: usize,
  width: usize,
  bits: i32,
  symmetric: bool,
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
    const widest: f32 = symmetric ? max(-low, high) / (half - 1) : (high - low) / (2 * half - 1);
    const usable = widest > 1e-36;
    const zero: f32 = symmetric || !usable ? 0 : nearest(-low / widest) - half;
    const bottom = f32x4.splat(-half - zero);
    const top = f32x4.splat(half - 1 - zero);
    let best: f32 = f32.MAX_VALUE;
    let chosen: f32 = 1;
    for (let k = 0; usable && k < factors; k++) {
      const factor: f32 = 1 - step * f32(k);
      const inverse = f32x4.splat(1 / (factor * widest));
      const back = f32x4.splat(factor);
      let total = f32x4.splat(0);
      let clipped = total;
      for (let p = start; p < end; p += 16) {
        const steps = f32x4.mul(v128.load(p), inverse);
        const inside = clamp(steps, bottom, top);
        const error = f32x4.mul(f32x4.abs(f32x4.sub(steps, f32x4.nearest(inside))), back);
        const cost = f32x4.mul(f32x4.mul(error, error), power04(error));
        total = f32x4.add(total, cost);
        clipped = f32x4.add(clipped, v128.and(cost, f32x4.ne(steps, inside)));
      }
      if (sum(total) < best) {
        best = sum(total);
        chosen = factor * widest;
      }
      // The cost of the clipped values only grows as the scale shrinks.
      if (sum(clipped) > best) break;
    }
    store<f32>(scales + 4 * row, chosen);
    store<f32>(zeros + 4 * row, zero);
  }
}

// Rounds 4 outputs of one column. `values` and `weights` are overwritten by the codes and the errors.
function finish(value: v128, values: usize, weights: usize, scales: usize, zeros: usize, half: f32): void {
  const scale = v128.load(scales);
  const zero = v128.load(zeros);
  const nearby = f32x4.add(f32x4.nearest(f32x4.div(value, scale)), zero);
  const code = clamp(nearby, f32x4.splat(-half), f32x4.splat(half - 1));
  v128.store(values, code);
  v128.store(weights, f32x4.sub(v128.load(weights), f32x4.mul(f32x4.sub(code, zero), scale)));
}

// The arrays are [columns, stride]; `gridStride` is 0 where all columns share one row of scales and zeros. A strip of
// 32 outputs stays in eight registers while the earlier columns' errors stream by.
export function roundColumns(
  values: usize,
  weights: usize,
  feedback: usize,
  scales: usize,
  zeros: usize,
  columns: usize,
  outputs: usize,
  stride: usize,
  gridStride: usize,
  bits: i32,
): void {
  const half = f32(1 << (bits - 1));
  for (let strip: usize = 0; strip < 4 * outputs; strip += 128) {
    for (let j: usize = 0; j < columns; j++) {
      const v = values + 4 * j * stride + strip;
      let a0 = v128.load(v), a1 = v128.load(v, 16), a2 = v128.load(v, 32), a3 = v128.load(v, 48);
      let a4 = v128.load(v, 64), a5 = v128.load(v, 80), a6 = v128.load(v, 96), a7 = v128.load(v, 112);
      let w = weights + strip;
      const end = feedback + 4 * (j * columns + j);
      for (let f = feedback + 4 * j * columns; f < end; f += 4) {
        const share = v128.load32_splat(f);
        a0 = v128.relaxed_madd<f32>(share, v128.load(w), a0);
        a1 = v128.relaxed_madd<f32>(share, v128.load(w, 16), a1);
        a2 = v128.relaxed_madd<f32>(share, v128.load(w, 32), a2);
        a3 = v128.relaxed_madd<f32>(share, v128.load(w, 48), a3);
        a4 = v128.relaxed_madd<f32>(share, v128.load(w, 64), a4);
        a5 = v128.relaxed_madd<f32>(share, v128.load(w, 80), a5);
        a6 = v128.relaxed_madd<f32>(share, v128.load(w, 96), a6);
        a7 = v128.relaxed_madd<f32>(share, v128.load(w, 112), a7);
        w += 4 * stride;
      }
      const s = scales + 4 * j * gridStride + strip;
      const z = zeros + 4 * j * gridStride + strip;
      finish(a0, v, w, s, z, half);
      finish(a1, v + 16, w + 16, s + 16, z + 16, half);
      finish(a2, v + 32, w + 32, s + 32, z + 32, half);
      finish(a3, v + 48, w + 48, s + 48, z + 48, half);
      finish(a4, v + 64, w + 64, s + 64, z + 64, half);
      finish(a5, v + 80, w + 80, s + 80, z + 80, half);
      finish(a6, v + 96, w + 96, s + 96, z + 96, half);
      finish(a7, v + 112, w + 112, s + 112, z + 112, half);
    }
  }
}
