import { MAX_CHOLESKY_SIZE } from "../backend.ts";
import type { View } from "./kernel.ts";
import type { Launcher } from "./launcher.ts";
import type { Storage } from "./memory.ts";
import { ELEMENT_COST } from "./queue.ts";
import { entryPoint } from "./wgsl.ts";

/** The arrays of `Backend.cholesky`. All but `matrix` receive results. */
export type CholeskyArrays = Record<"matrix" | "lower" | "inverse" | "diagonal", Storage>;

/** Whether a matrix of this order fits into one binding, which the kernels need. */
export function choleskyFits(gpu: Launcher, size: number): boolean {
  return size <= MAX_CHOLESKY_SIZE && size * size <= gpu.budget.elements;
}

/**
 * Records `Backend.cholesky`. Each of its two kernels is one workgroup, in which thread i computes column i, so that
 * adjacent threads touch adjacent numbers.
 */
export function cholesky(gpu: Launcher, arrays: CholeskyArrays, size: number, minPivot: number): void {
  const whole = (storage: Storage, vectorLength = size * size): View => ({ storage, strides: [], vectorLength });
  const lower = whole(arrays.lower);
  const oneWorkgroup = { axes: [{ length: 1 }], workgroups: (): number => 1, cost: size ** 3 * ELEMENT_COST };
  gpu.launch({
    ...oneWorkgroup,
    reads: { matrix: whole(arrays.matrix) },
    writes: { lower, diagonal: whole(arrays.diagonal, size) },
    integers: { order: size },
    floats: { min_pivot: minPivot },
    code: FACTOR,
  });
  gpu.launch({
    ...oneWorkgroup,
    reads: { lower },
    writes: { inverse: whole(arrays.inverse) },
    integers: { order: size },
    code: INVERT,
  });
}

/** Computes the rows of G from the last to the first. A row with a bad pivot becomes that of the identity. */
const FACTOR = `
  var<workgroup> pivot: f32;
  ${entryPoint(MAX_CHOLESKY_SIZE)} {
    let first = lower_at(vec4i());
    for (var row = p.order - 1; row >= 0; row--) {
      var value = 0f;
      if (thread <= row) {
        var sum = 0f;
        for (var later = row + 1; later < p.order; later++) {
          sum += lower[first + later * p.order + row] * lower[first + later * p.order + thread];
        }
        value = matrix[matrix_at(vec4i()) + row * p.order + thread] - sum;
      }
      if (thread == row) { pivot = value; }
      workgroupBarrier();
      let is_sound = pivot >= p.min_pivot && pivot > 0;
      let entry = select(f32(thread == row), value / sqrt(select(1, pivot, is_sound)), is_sound);
      if (thread < p.order) { lower[first + row * p.order + thread] = entry; }
      if (thread == row) { diagonal[diagonal_at(vec4i()) + row] = select(0, entry, is_sound); }
      storageBarrier();
      workgroupBarrier();
    }
  }`;

/** Solves G X = I by forward substitution. A thread reads only what it has written itself. */
const INVERT = `${entryPoint(MAX_CHOLESKY_SIZE)} {
  if (thread >= p.order) { return; }
  let column = inverse_at(vec4i()) + thread;
  for (var row = 0; row < p.order; row++) {
    let first = lower_at(vec4i()) + row * p.order;
    var sum = 0f;
    for (var earlier = 0; earlier < row; earlier++) {
      sum += lower[first + earlier] * inverse[column + earlier * p.order];
    }
    inverse[column + row * p.order] = (f32(row == thread) - sum) / lower[first + row];
  }
}`;
