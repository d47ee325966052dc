import { spans } from "../../base/array.ts";
import { type IntegerLevels, SHRINK } from "../backend.ts";
import type { Levels } from "../levels.ts";
import { gemm } from "./gemm.ts";
import type { View } from "./kernel.ts";
import type { Launcher } from "./launcher.ts";
import { levelFunctions } from "./levels.ts";
import type { Storage } from "./memory.ts";
import { ELEMENT_COST } from "./queue.ts";
import { EACH_ELEMENT, vectorKernel } from "./teams.ts";
import { entryPoint, memoized } from "./wgsl.ts";

const THREADS = 64;

/** A thread rounds this many columns one after the other. A matrix product then passes their errors to later ones. */
const COLUMNS_PER_STEP = 32;

/** Records `Backend.fitScales`. In its code, `p.h` is 2^(bits − 1) and `f` is the shrink factor. */
export function fitScales(
  gpu: Launcher,
  { weight, scales, zeros }: Record<"weight" | "scales" | "zeros", Storage>,
  shape: readonly number[],
  { bits, symmetric, squared }: IntegerLevels,
): void {
  // Errors are measured in units of the unclipped scale, so that their powers neither underflow nor overflow.
  const body = `
    let range = team_range(thread, at, width);
    let is_all_zero = range.x == range.y;
    let symmetric_scale = max(-range.x, range.y) / (p.h - 1);
    let asymmetric_scale = (range.y - range.x) / (2 * p.h - 1);
    let unclipped_scale = select(select(asymmetric_scale, symmetric_scale, p.symmetric == 1), 1, is_all_zero);
    let zero = select(round(-range.x / unclipped_scale) - p.h, 0, p.symmetric == 1 || is_all_zero);
    // The loss and the scale of the best trial so far.
    var best = vec2f(-LOWEST, unclipped_scale);
    for (var trial = 0; trial < ${SHRINK.count}; trial++) {
      let f = 1 - f32(trial) * ${SHRINK.step};
      var loss = 0f;
      ${EACH_ELEMENT} {
        let value = x[at + i] / unclipped_scale;
        let error = abs(value - (clamp(round(value / f) + zero, -p.h, p.h - 1) - zero) * f);
        loss += ${squared ? "error * error" : "pow(max(error, 1e-12), 2.4)"};
      }
      loss = team_sum(thread, loss);
      if (loss < best.x) { best = vec2f(loss, f * unclipped_scale); }
    }
    if (lane == 0 && width > 0) {
      scales[scales_at(index)] = best.y;
      zeros[zeros_at(index)] = zero;
    }`;
  gpu.launch(vectorKernel({
    x: weight,
    shape,
    passes: SHRINK.count,
    body,
    writes: { scales: { storage: scales, strides: [1] }, zeros: { storage: zeros, strides: [1] } },
    integers: { symmetric: Number(symmetric) },
    floats: { h: 2 ** (bits - 1) },
  }));
}

/** The arrays of `Backend.roundColumns`. `codes` starts as a copy of the targets. */
export type ColumnArrays = Record<"codes" | "errors" | "weights" | "feedback" | "scales" | "zeros", Storage>;

/**
 * Records `Backend.roundColumns` on `[columns, outputs]`. The `grid` has the bits of a `ColumnRun` or the levels of a
 * `LevelRun`, whose offsets are passed as `zeros`. With `sharedScales`, scales and zeros are `[1, outputs]`.
 */
export function roundColumns(
  gpu: Launcher,
  { codes, errors, weights, feedback, scales, zeros }: ColumnArrays,
  [columns, outputs]: readonly number[],
  grid: { bits: number } | { levels: Levels },
  { sharedScales }: { sharedScales: boolean },
): void {
  const columnsPerBinding = Math.floor(gpu.budget.elements / Math.max(columns, outputs));
  const columnsPerStep = Math.max(1, Math.min(COLUMNS_PER_STEP, columnsPerBinding));
  const scaleStride = sharedScales ? 0 : outputs;
  const floats = "bits" in grid ? { h: 2 ** (grid.bits - 1) } : undefined;
  const code = roundColumnsCode("levels" in grid ? grid.levels : undefined);
  for (const [start, end] of spans(columns, columnsPerStep)) {
    const count = end - start;
    // Add the errors of all earlier steps to this step's targets.
    if (start > 0) {
      gemm(gpu, {
        sizes: [1, count, outputs, start],
        out: { storage: codes, offset: start * outputs, strides: [0, outputs, 1] },
        a: { storage: feedback, offset: start * columns, strides: [0, columns, 1] },
        b: { storage: errors, strides: [0, outputs, 1] },
        beta: 1,
      });
    }
    const stepColumnsOf = (storage: Storage, stride = outputs): View => ({
      storage,
      offset: start * stride,
      strides: [1],
      vectorLength: (count - 1) * stride + 1,
    });
    const feedbackWithinStep: View = {
      storage: feedback,
      offset: start * (columns + 1),
      strides: [],
      vectorLength: (count - 1) * columns + count,
    };
    gpu.launch({
      axes: [{ length: outputs, step: THREADS }],
      workgroups: ([outputs]) => Math.ceil(outputs / THREADS),
      cost: count * (count + ELEMENT_COST),
      reads: {
        weights: stepColumnsOf(weights),
        scales: stepColumnsOf(scales, scaleStride),
        zeros: stepColumnsOf(zeros, scaleStride),
        feedback: feedbackWithinStep,
      },
      writes: { codes: stepColumnsOf(codes), errors: stepColumnsOf(errors) },
      integers: { count, columns, outputs, scale_stride: scaleStride },
      floats,
      code,
    });
  }
}

const ROUND_TO_INTEGER = `
    let code = clamp(round(value / scale) + zero, -p.h, p.h - 1);
    let rounded = (code - zero) * scale;`;
const ROUND_TO_LEVEL = `
    let level_and_code = nearest((value + zero) * reciprocal(scale));
    let code = level_and_code.y;
    let rounded = level_and_code.x * scale - zero;`;

/** The shader in which each thread rounds one step's columns of one output, to `levels` or else to integers. */
const roundColumnsCode = memoized((levels?: Levels): string =>
  `${levels ? levelFunctions(levels) : ""}
${entryPoint(THREADS)} {
  let index = vec4i(group * ${THREADS} + thread, 0, 0, 0);
  if (index.x >= p.size.x) { return; }
  var step_errors: array<f32, ${COLUMNS_PER_STEP}>;
  for (var j = 0; j < p.count; j++) {
    let row = j * p.outputs;
    var value = codes[codes_at(index) + row];
    for (var i = 0; i < j; i++) { value += feedback[feedback_at(index) + j * p.columns + i] * step_errors[i]; }
    let scale = scales[scales_at(index) + j * p.scale_stride];
    let zero = zeros[zeros_at(index) + j * p.scale_stride];
    ${levels ? ROUND_TO_LEVEL : ROUND_TO_INTEGER}
    step_errors[j] = weights[weights_at(index) + row] - rounded;
    codes[codes_at(index) + row] = code;
    errors[errors_at(index) + row] = step_errors[j];
  }
}`
);
