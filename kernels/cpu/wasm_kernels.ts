import { type NdArray, spans } from "../../base/array.ts";
import { SHRINK } from "../backend.ts";
import { WasmModule } from "./wasm_module.ts";

/** A kernel's work on items `start` to `end`, which are independent of each other. */
export interface Job {
  readonly kernel: keyof typeof KERNELS;
  readonly arrays: Record<string, NdArray>;
  readonly bits: number;
  readonly symmetric?: boolean;
  readonly start: number;
  readonly end: number;
}

type Native = (...args: number[]) => void;
let module: WasmModule<{ fitScales: Native; roundColumns: Native }> | undefined;

/** Outputs that `roundColumns` takes at a time, and its row stride, which avoids cache-set conflicts. */
const [OUTPUTS, STRIDE] = [256, 256 + 16];

const KERNELS = {
  /** Items are rows of `weight`. */
  fitScales({ arrays: { weight, scales, zeros }, bits, symmetric, start, end }: Job): void {
    const width = weight.shape[1];
    const padded = 4 * Math.ceil(width / 4);
    const batch = Math.ceil(2 ** 16 / padded);
    const [rows, foundScales, foundZeros] = module!.arrays(Float32Array, batch * padded, batch, batch);
    rows.fill(0);
    for (const [from, to] of spans(end - start, batch)) {
      const [first, count] = [start + from, to - from];
      copyRows(weight.data.subarray(first * width), width, rows, padded, count, width);
      const grid = [bits, Number(symmetric), SHRINK.count, SHRINK.step];
      module!.call.fitScales(rows.byteOffset, count, padded, ...grid, foundScales.byteOffset, foundZeros.byteOffset);
      scales.data.set(foundScales.subarray(0, count), first);
      zeros.data.set(foundZeros.subarray(0, count), first);
    }
  },

  /** Items are outputs. */
  roundColumns({ arrays, bits, start, end }: Job): void {
    const [columns, outputs] = arrays.targets.shape;
    const size = columns * STRIDE;
    const scratch = module!.arrays(Float32Array, size, size, columns * columns, size, size);
    const [values, weights, feedback, scales, zeros] = scratch;
    feedback.set(arrays.feedback.data);
    const gridStride = arrays.scales.shape[0] === 1 ? 0 : STRIDE;
    for (const [from, to] of spans(end - start, OUTPUTS)) {
      const [first, count] = [start + from, to - from];
      for (const [name, target] of Object.entries({ targets: values, weights, scales, zeros })) {
        copyRows(arrays[name].data.subarray(first), outputs, target, STRIDE, arrays[name].shape[0], count);
      }
      module!.call.roundColumns(...scratch.map((array) => array.byteOffset), columns, count, STRIDE, gridStride, bits);
      copyRows(values, STRIDE, arrays.codes.data.subarray(first), outputs, columns, count);
      copyRows(weights, STRIDE, arrays.errors.data.subarray(first), outputs, columns, count);
    }
  },
};

/** Does a job on this thread. */
export function runJob(job: Job): void {
  module ??= new WasmModule("rounding");
  KERNELS[job.kernel](job);
}

function copyRows(
  source: Float32Array,
  sourceStride: number,
  target: Float32Array,
  targetStride: number,
  rows: number,
  width: number,
): void {
  if (sourceStride === width && targetStride === width) return target.set(source.subarray(0, rows * width));
  for (let row = 0; row < rows; row++) {
    target.set(source.subarray(row * sourceStride, row * sourceStride + width), row * targetStride);
  }
}
