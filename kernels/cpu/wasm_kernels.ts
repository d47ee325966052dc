import { type NdArray, rowsOf, spans } from "../../base/array.ts";
import { SHRINK } from "../backend.ts";
import { type Levels, spacingOf } from "../levels.ts";
import { WasmModule } from "./wasm_module.ts";

/** A kernel's work on items `start` to `end`, which are independent of each other. */
export interface Job {
  readonly kernel: keyof typeof KERNELS;
  readonly arrays: Record<string, NdArray>;
  readonly bits?: number;
  readonly symmetric?: boolean;
  readonly squared?: boolean;
  readonly levels?: Levels;
  readonly refine?: boolean;
  readonly start: number;
  readonly end: number;
}

type Native = (...args: number[]) => void;
let module: WasmModule<Record<"fitScales" | "fitLevels" | "roundColumns", Native>> | undefined;

/** Outputs that `roundColumns` takes at a time, and its row stride, which avoids cache-set conflicts. */
const [OUTPUTS, STRIDE] = [256, 256 + 16];

const KERNELS = {
  /** Items are rows of `weight`. */
  fitScales({ arrays: { weight, scales, zeros }, bits, symmetric, squared, start, end }: Job): void {
    const width = weight.shape[1];
    const padded = 4 * Math.ceil(width / 4);
    const batch = Math.ceil(2 ** 16 / padded);
    const [rows, foundScales, foundZeros] = module!.arrays(Float32Array, batch * padded, batch, batch);
    rows.fill(0);
    for (const [from, to] of spans(end - start, batch)) {
      const [first, count] = [start + from, to - from];
      copyRows(weight.data.subarray(first * width), width, rows, padded, count, width);
      const grid = [bits!, Number(symmetric), squared ? 1 : 0, SHRINK.count, SHRINK.step];
      module!.call.fitScales(rows.byteOffset, count, padded, ...grid, foundScales.byteOffset, foundZeros.byteOffset);
      scales.data.set(foundScales.subarray(0, count), first);
      zeros.data.set(foundZeros.subarray(0, count), first);
    }
  },

  /** Items are rows of `weight`. */
  fitLevels({ arrays, levels, refine, start, end }: Job): void {
    const { weight, importance, triedScales, triedOffsets, scales, offsets } = arrays;
    const [[height, width], [groups, trials]] = [weight.shape, triedScales.shape];
    const [inRow, batch, described] = [groups / height, Math.ceil(2 ** 15 / width), describe(levels!)];
    const lengths = [batch * width, width, batch * inRow * trials, batch * inRow * trials, described.length];
    const scratch = module!.arrays(Float32Array, ...lengths, batch * inRow, batch * inRow);
    const places = scratch.map((array, i) => i === 3 && !triedOffsets ? 0 : array.byteOffset);
    scratch[1].set(importance.data);
    scratch[4].set(described);
    for (const [from, to] of spans(end - start, batch)) {
      const [first, last, count] = [start + from, start + to, (to - from) * inRow];
      scratch[0].set(rowsOf(weight, first, last).data);
      scratch[2].set(rowsOf(triedScales, first * inRow, last * inRow).data);
      if (triedOffsets) scratch[3].set(rowsOf(triedOffsets, first * inRow, last * inRow).data);
      module!.call.fitLevels(...places, count, width / inRow, width, trials, Number(refine));
      scales.data.set(scratch[5].subarray(0, count), first * inRow);
      offsets.data.set(scratch[6].subarray(0, count), first * inRow);
    }
  },

  /** Items are outputs. With `levels`, the zeros are offsets. */
  roundColumns({ arrays, bits = 1, levels, start, end }: Job): void {
    const [columns, outputs] = arrays.targets.shape;
    const size = columns * STRIDE;
    const described = levels ? describe(levels) : [];
    const [spacing, ...scratch] = module!.arrays(Float32Array, described.length, size, size, columns ** 2, size, size);
    spacing.set(described);
    const [values, weights, feedback, scales, zeros] = scratch;
    feedback.set(arrays.feedback.data);
    const gridStride = arrays.scales.shape[0] === 1 ? 0 : STRIDE;
    for (const [from, to] of spans(end - start, OUTPUTS)) {
      const [first, count] = [start + from, to - from];
      for (const [name, target] of Object.entries({ targets: values, weights, scales, zeros })) {
        copyRows(arrays[name].data.subarray(first), outputs, target, STRIDE, arrays[name].shape[0], count);
      }
      const grid = [gridStride, bits, levels ? spacing.byteOffset : 0];
      module!.call.roundColumns(...scratch.map((array) => array.byteOffset), columns, count, STRIDE, ...grid);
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

/** The numbers by which the kernels know the levels. */
function describe(levels: Levels): Float32Array {
  if (!("table" in levels)) {
    const { low, high, share, least, centre } = spacingOf(levels);
    return Float32Array.of(low, high, share, least, centre);
  }
  const [{ table }, numbers] = [levels, new Float32Array(8 + 2 * 512)];
  for (let half = 0, rank = 0; half < 512; half++) {
    if (half - 256 >= table[rank] + table[rank + 1]) rank++;
    numbers[8 + half] = table[rank];
    numbers[8 + 512 + half] = rank - (table.length >> 1);
  }
  return numbers;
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
