/** The 16-bit float formats, by their safetensors names. */
export type HalfDtype = "F16" | "BF16";

/** The float formats that checkpoints come in. */
export type FloatDtype = HalfDtype | "F32";

const EXPONENT = 0x7f800000;

function bitsOf(data: Float32Array): Int32Array {
  return new Int32Array(data.buffer, data.byteOffset, data.length);
}

/** The f32 bits of every f16: a look-up is several times faster than reading a Float16Array. */
const F16_TO_F32 = bitsOf(
  new Float32Array(new Float16Array(new Uint16Array(2 ** 16).map((_, bits) => bits).buffer)),
);

/** 16-bit floats as f32, exactly. `halves` may be the upper half of `target`'s own memory. */
export function widen(
  dtype: HalfDtype,
  halves: Uint16Array,
  target: Float32Array = new Float32Array(halves.length),
): Float32Array {
  const bits = bitsOf(target);
  const count = halves.length;
  if (dtype === "BF16") { for (let i = 0; i < count; i++) bits[i] = halves[i] << 16; }
  else for (let i = 0; i < count; i++) bits[i] = F16_TO_F32[halves[i]];
  return target;
}

/** The bits of the nearest 16-bit floats, ties to even. What is too large becomes infinite; NaN stays NaN. */
export function narrow(
  dtype: HalfDtype,
  data: Float32Array,
  target: Uint16Array = new Uint16Array(data.length),
): Uint16Array {
  if (dtype === "F16") new Float16Array(target.buffer, target.byteOffset, target.length).set(data);
  else narrowToBf16(bitsOf(data), target);
  return target;
}

function narrowToBf16(bits: Int32Array, halves: Uint16Array): void {
  for (let i = 0; i < halves.length; i++) {
    const x = bits[i];
    halves[i] = (x & 0x7fffffff) > EXPONENT ? (x >> 16) | 0x40 : (x + 0x7fff + ((x >> 16) & 1)) >> 16;
  }
}

/** The values that `data` has once stored as `dtype`. `data` is not changed; for F32 it is the result itself. */
export function roundTo(dtype: FloatDtype, data: Float32Array): Float32Array {
  return dtype === "F32" ? data : widen(dtype, narrow(dtype, data));
}

/** The index of the first finite value of `data` that {@link narrow} made infinite in `halves`, or −1. */
export function firstOverflow(dtype: HalfDtype, data: Float32Array, halves: Uint16Array): number {
  const infinity = dtype === "F16" ? 0x7c00 : 0x7f80;
  // Adding the exponent's lowest bit carries into the sign only if all its bits are set, which is tested two at a time.
  const aligned = halves.byteOffset % 4 === 0 ? halves.length >> 1 : 0;
  const pairs = new Int32Array(halves.buffer, aligned && halves.byteOffset, aligned);
  const [mask, carry] = [infinity * 0x10001, (infinity & -infinity) * 0x10001];
  let seen = 0;
  for (let i = 0; i < aligned; i++) seen |= (pairs[i] & mask) + carry;
  for (let i = seen & 0x80008000 ? 0 : 2 * aligned; i < halves.length; i++) {
    if ((halves[i] & 0x7fff) === infinity && Number.isFinite(data[i])) return i;
  }
  return -1;
}
