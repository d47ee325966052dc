/** Runs the kernels of assembly/codebook.ts, by copying their arrays through the Wasm memory in batches. */
import { spans } from "../../base/array.ts";
import { CODEWORD_TRIALS } from "../codebook.ts";
import { batchesOf, copyRows, type Job, OUTPUTS_PER_BATCH, STRIDE } from "./wasm_job.ts";
import { WasmModule } from "./wasm_module.ts";

type Kernels = Record<"codewordNorms" | "fitCodewords" | "roundCodewords", (...args: number[]) => void>;

/** The number of rows that `fitCodewords` takes at a time. It must be a multiple of 4. */
const ROWS_PER_BATCH = 256;
/** The number of columns that `roundCodewords` takes at a time if no error passes between them. */
const COLUMNS_PER_BATCH = 256;
/** The numbers of scratch space that the kernels need besides four for each codeword. */
const FIXED_SCRATCH = 256;

let loadedModule: WasmModule<Kernels> | undefined;

/** Does `Backend.fitCodewords` on the job's rows of `weight`, one column of groups at a time. */
export function fitCodewords({ arrays, evenSigns, start, end }: Job): void {
  const module = loadedModule ??= new WasmModule("codebook");
  const [height, width] = arrays.weight.shape;
  const [count, length] = arrays.codewords.shape;
  const groupsPerRow = arrays.trials.shape[0] / height;
  const groupSize = width / groupsPerRow;
  const scratchArrays = module.arrays(
    Float32Array,
    ROWS_PER_BATCH * groupSize,
    groupSize,
    ROWS_PER_BATCH * CODEWORD_TRIALS,
    count * length,
    count * groupSize / length,
    ROWS_PER_BATCH,
    FIXED_SCRATCH + 4 * count,
  );
  const [weight, importance, trials, codewords, norms, best] = scratchArrays;
  const addresses = scratchArrays.map((array) => array.byteOffset);
  codewords.set(arrays.codewords.data);
  for (let group = 0; group < groupsPerRow; group++) {
    importance.set(arrays.importance.data.subarray(group * groupSize, (group + 1) * groupSize));
    module.call.codewordNorms(importance.byteOffset, codewords.byteOffset, norms.byteOffset, groupSize, count, length);
    for (const [firstRow, endRow] of batchesOf(start, end, ROWS_PER_BATCH)) {
      const rows = endRow - firstRow;
      const firstGroup = firstRow * groupsPerRow + group;
      const copyGroups = (source: Float32Array, target: Float32Array, size: number): void =>
        copyRows(source.subarray(firstGroup * size), groupsPerRow * size, target, size, rows, size);
      copyGroups(arrays.weight.data, weight, groupSize);
      copyGroups(arrays.trials.data, trials, CODEWORD_TRIALS);
      module.call.fitCodewords(...addresses, rows, groupSize, count, length, Number(evenSigns));
      for (let row = 0; row < rows; row++) arrays.scales.data[firstGroup + row * groupsPerRow] = best[row];
    }
  }
}

/** Does `Backend.roundCodewords` on the job's outputs. */
export function roundCodewords({ arrays, evenSigns, start, end }: Job): void {
  const module = loadedModule ??= new WasmModule("codebook");
  const [totalColumns, outputs] = arrays.targets.shape;
  const [count, length] = arrays.codewords.shape;
  const batchColumns = arrays.feedback ? totalColumns : Math.min(totalColumns, COLUMNS_PER_BATCH);
  const size = batchColumns * STRIDE;
  const [feedback, ...scratchArrays] = module.arrays(
    Float32Array,
    arrays.feedback?.data.length ?? 0,
    size,
    size,
    size,
    size,
    batchColumns,
    count * length,
    count * batchColumns / length,
    FIXED_SCRATCH + 4 * count,
  );
  const [targets, weights, scales, errors, importance, codewords, norms] = scratchArrays;
  const addresses = [...scratchArrays.map((array) => array.byteOffset), arrays.feedback ? feedback.byteOffset : 0];
  codewords.set(arrays.codewords.data);
  if (arrays.feedback) feedback.set(arrays.feedback.data);
  for (const [firstColumn, endColumn] of spans(totalColumns, batchColumns)) {
    const columns = endColumn - firstColumn;
    importance.set(arrays.importance.data.subarray(firstColumn, endColumn));
    module.call.codewordNorms(importance.byteOffset, codewords.byteOffset, norms.byteOffset, columns, count, length);
    for (const [firstOutput, endOutput] of batchesOf(start, end, OUTPUTS_PER_BATCH)) {
      const batch = endOutput - firstOutput;
      const partOf = (name: string): Float32Array => arrays[name].data.subarray(firstColumn * outputs + firstOutput);
      for (const [name, scratch] of Object.entries({ targets, weights, scales })) {
        copyRows(partOf(name), outputs, scratch, STRIDE, columns, batch);
      }
      module.call.roundCodewords(...addresses, columns, batch, 4 * STRIDE, count, length, Number(evenSigns));
      // The kernel has overwritten the targets with the levels.
      copyRows(targets, STRIDE, partOf("levels"), outputs, columns, batch);
      copyRows(errors, STRIDE, partOf("errors"), outputs, columns, batch);
    }
  }
}
