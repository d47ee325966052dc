import { Random } from "../../../base/random.ts";
import { readSafetensors } from "../../../formats/safetensors.ts";

/** The sizes of `hardWeight`'s rows after the ordinary ones: zeros, and scales that underflow or overflow 16 bits. */
const HARD = [0, 1e-30, 1e-9, 1e-6, 1e9];
export const ORDINARY = 8;

/**
 * A weight `[out, 512]` with hard rows, and in its last ordinary row a group of zeros, one of one sign and a constant
 * one.
 */
export function hardWeight() {
  const sizes = [...Array(ORDINARY).fill(0.05), ...HARD];
  const data = new Random(0, "hard").normals(sizes.length * 512).map((x, i) => x * sizes[i >> 9]);
  const row = data.subarray((ORDINARY - 1) * 512);
  row.fill(0, 0, 32).fill(-0.03, 64, 96).set(row.subarray(32, 64).map(Math.abs), 32);
  return { data, shape: [sizes.length, 512] };
}

/** What tests/oracle/export_grids.py recorded from gguf and compressed-tensors. */
export function recordedGrids() {
  return readSafetensors(new URL("../../fixtures/grids.safetensors", import.meta.url).pathname);
}
