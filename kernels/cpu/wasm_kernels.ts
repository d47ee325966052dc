/** Runs the kernels of assembly/rounding.ts, by copying their arrays through the Wasm memory in batches. */
import { rowsOf } from "../../base/array.ts";
import { SHRINK } from "../backend.ts";
import { type Levels, spacingOf } from "../levels.ts";
import { fitCodewords, roundCodewords } from "./wasm_codebook.ts";
import { batchesOf, copyRows, type Job, OUTPUTS_PER_BATCH, STRIDE } from "./wasm_job.ts";
import { WasmModule } from "./wasm_module.ts";

type RoundingModule = WasmModule<Record<"fitScales" | "fitLevels" | "roundColumns", (...args: number[]) => void>>;

/** The layout of a table of levels in Wasm memory, which `encodeLevels` explains. */
const TABLE_HEADER = 8;
const TABLE_ENTRIES = 512;

const KERNELS = { fitScales, fitLevels, roundColumns };

let loadedModule: RoundingModule | undefined;

/** Does a job on this thread. */
export function runJob(job: Job): void {
  if (job.kernel === "fitCodewords") return fitCodewords(job);
  if (job.kernel === "roundCodewords") return roundCodewords(job);
  loadedModule ??= new WasmModule("rounding");
  KERNELS[job.kernel](loadedModule, job);
}

/** Does `Backend.fitScales` on the job's rows of `weight`. */
function fitScales(module: RoundingModule, { arrays, bits, symmetric, squared, start, end }: Job): void {
  const width = arrays.weight.shape[1];
  const paddedWidth = 4 * Math.ceil(width / 4);
  const batchRows = Math.ceil(2 ** 16 / paddedWidth);
  const [weight, scales, zeros] = module.arrays(Float32Array, batchRows * paddedWidth, batchRows, batchRows);
  weight.fill(0);
  const search = [bits!, Number(symmetric), squared ? 1 : 0, SHRINK.count, SHRINK.step];
  for (const [firstRow, endRow] of batchesOf(start, end, batchRows)) {
    const rows = endRow - firstRow;
    copyRows(arrays.weight.data.subarray(firstRow * width), width, weight, paddedWidth, rows, width);
    module.call.fitScales(weight.byteOffset, rows, paddedWidth, ...search, scales.byteOffset, zeros.byteOffset);
    arrays.scales.data.set(scales.subarray(0, rows), firstRow);
    arrays.zeros.data.set(zeros.subarray(0, rows), firstRow);
  }
}

/** Does `Backend.fitLevels` on the job's rows of `weight`. */
function fitLevels(module: RoundingModule, job: Job): void {
  const { arrays } = job;
  const [height, width] = arrays.weight.shape;
  const [totalGroups, trials] = arrays.trialScales.shape;
  const groupsPerRow = totalGroups / height;
  const batchRows = Math.ceil(2 ** 15 / width);
  const batchGroups = batchRows * groupsPerRow;
  const encodedLevels = encodeLevels(job.levels!);
  const [weight, importance, trialScales, trialOffsets, levels, scales, offsets] = module.arrays(
    Float32Array,
    batchRows * width,
    width,
    batchGroups * trials,
    batchGroups * trials,
    encodedLevels.length,
    batchGroups,
    batchGroups,
  );
  importance.set(arrays.importance.data);
  levels.set(encodedLevels);
  for (const [firstRow, endRow] of batchesOf(job.start, job.end, batchRows)) {
    const firstGroup = firstRow * groupsPerRow;
    const endGroup = endRow * groupsPerRow;
    const groups = endGroup - firstGroup;
    weight.set(rowsOf(arrays.weight, firstRow, endRow).data);
    trialScales.set(rowsOf(arrays.trialScales, firstGroup, endGroup).data);
    if (arrays.trialOffsets) trialOffsets.set(rowsOf(arrays.trialOffsets, firstGroup, endGroup).data);
    module.call.fitLevels(
      weight.byteOffset,
      importance.byteOffset,
      trialScales.byteOffset,
      arrays.trialOffsets ? trialOffsets.byteOffset : 0,
      levels.byteOffset,
      scales.byteOffset,
      offsets.byteOffset,
      groups,
      width / groupsPerRow,
      width,
      trials,
      Number(job.refine),
    );
    arrays.scales.data.set(scales.subarray(0, groups), firstGroup);
    arrays.offsets.data.set(offsets.subarray(0, groups), firstGroup);
  }
}

/** Does `Backend.roundColumns` on the job's outputs. If the job has `levels`, its array `zeros` holds the offsets. */
function roundColumns(module: RoundingModule, job: Job): void {
  const { arrays, bits = 1 } = job;
  const [columns, outputs] = arrays.targets.shape;
  const size = columns * STRIDE;
  const encodedLevels = job.levels ? encodeLevels(job.levels) : [];
  const [levels, ...operands] = module.arrays(Float32Array, encodedLevels.length, size, size, columns ** 2, size, size);
  const [targets, weights, feedback, scales, zeros] = operands;
  const addresses = operands.map((array) => array.byteOffset);
  const levelsAddress = job.levels ? levels.byteOffset : 0;
  const gridStride = arrays.scales.shape[0] === 1 ? 0 : STRIDE;
  levels.set(encodedLevels);
  feedback.set(arrays.feedback.data);
  for (const [firstOutput, endOutput] of batchesOf(job.start, job.end, OUTPUTS_PER_BATCH)) {
    const count = endOutput - firstOutput;
    for (const [name, scratch] of Object.entries({ targets, weights, scales, zeros })) {
      const { data, shape } = arrays[name];
      copyRows(data.subarray(firstOutput), outputs, scratch, STRIDE, shape[0], count);
    }
    module.call.roundColumns(...addresses, columns, count, STRIDE, gridStride, bits, levelsAddress);
    // The kernel has overwritten the targets with the codes, and the weights with the errors.
    copyRows(targets, STRIDE, arrays.codes.data.subarray(firstOutput), outputs, columns, count);
    copyRows(weights, STRIDE, arrays.errors.data.subarray(firstOutput), outputs, columns, count);
  }
}

/**
 * Encodes levels for the Wasm kernels. An integer range or a float format is the five numbers of its `Spacing`. A table
 * is a header of zeros and then two lookup arrays, of the nearest level and of its code. Entry i of each serves the
 * half unit from (i − 256) / 2 on.
 */
function encodeLevels(levels: Levels): Float32Array {
  if (!("table" in levels)) {
    const { low, high, relativeStep, minStep, codeOffset } = spacingOf(levels);
    return Float32Array.of(low, high, relativeStep, minStep, codeOffset);
  }
  const { table } = levels;
  const encoded = new Float32Array(TABLE_HEADER + 2 * TABLE_ENTRIES);
  let nearest = 0;
  for (let entry = 0; entry < TABLE_ENTRIES; entry++) {
    const value = (entry - TABLE_ENTRIES / 2) / 2;
    const midpoint = (table[nearest] + table[nearest + 1]) / 2;
    if (value >= midpoint) nearest++;
    encoded[TABLE_HEADER + entry] = table[nearest];
    encoded[TABLE_HEADER + TABLE_ENTRIES + entry] = nearest - (table.length >> 1);
  }
  return encoded;
}
