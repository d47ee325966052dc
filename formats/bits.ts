/** The notation for a model's precision, such as `w4a4kv4`: the bits of its weights, activations and KV cache. */

/** Matches that notation. Each of the three parts may be left out, but not all of them. */
export const BITS_PATTERN = /^(?=.)(?:w([2-8]|16))?(?:a([2-8]|16))?(?:kv([2-8]|16))?$/;

/** The bits of each part. A part that is left out, or that has 16 bits, is not quantized and is undefined here. */
export function parseBits(bits: string): { weights?: number; activations?: number; kv?: number } {
  const [, weights, activations, kv] = BITS_PATTERN.exec(bits)!;
  return { weights: quantizedBits(weights), activations: quantizedBits(activations), kv: quantizedBits(kv) };
}

function quantizedBits(digits: string | undefined): number | undefined {
  return digits === undefined || digits === "16" ? undefined : Number(digits);
}
