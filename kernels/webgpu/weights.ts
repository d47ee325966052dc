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
import { entryPoint, memoized, repeat } from "./wgsl.ts";

const THREADS = 64;

/** One launch rounds this many columns, a whole panel of GPTQ. A matrix product passes their errors to any later ones. */
const COLUMNS_PER_LAUNCH = 256;
/** A thread adds the errors of earlier columns to this many columns at once, and then rounds those one by one. */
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
  const columnsPerLaunch = Math.max(1, Math.min(COLUMNS_PER_LAUNCH, columnsPerBinding));
  const scaleStride = sharedScales ? 0 : outputs;
  const floats = "bits" in grid ? { h: 2 ** (grid.bits - 1) } : undefined;
  const code = roundColumnsCode("levels" in grid ? grid.levels : undefined);
  for (const [start, end] of spans(columns, columnsPerLaunch)) {
    const count = end - start;
    // Add the errors of all earlier launches to this one's targets.
    if (start > 0) {
      gemm(gpu, {
        sizes: [1, count, outputs, start],
        out: { storage: codes, offset: start * outputs, strides: [0, outputs, 1] },
        a: { storage: feedback, offset: start * columns, strides: [0, columns, 1] },
        b: { storage: errors, strides: [0, outputs, 1] },
        beta: 1,
      });
    }
    const ownColumnsOf = (storage: Storage, stride = outputs): View => ({
      storage,
      offset: start * stride,
      strides: [1],
      vectorLength: (count - 1) * stride + 1,
    });
    const ownFeedback: View = {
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
        weights: ownColumnsOf(weights),
        scales: ownColumnsOf(scales, scaleStride),
        zeros: ownColumnsOf(zeros, scaleStride),
        feedback: ownFeedback,
      },
      writes: { codes: ownColumnsOf(codes), errors: ownColumnsOf(errors) },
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

/** The shader in which each thread rounds one launch's columns of one output, to `levels` or else to integers. */
const roundColumnsCode = memoized((levels?: Levels): string =>
  `${levels ? levelFunctions(levels) : ""}
${entryPoint(THREADS)} {
  let index = vec4i(group * ${THREADS} + thread, 0, 0, 0);
  if (index.x >= p.size.x) { return; }
  var step_errors: array<f32, ${COLUMNS_PER_STEP}>;
  for (var first = 0; first < p.count; first += ${COLUMNS_PER_STEP}) {
    let count = min(${COLUMNS_PER_STEP}, p.count - first);
    let factors = feedback_at(index) + first * p.columns;
    ${repeat(COLUMNS_PER_STEP, (j) => `var sum${j} = 0f;`)}
    for (var i = 0; i < first; i++) {
      let error = errors[errors_at(index) + i * p.outputs];
      // A step with fewer columns repeats its last one, and uses none of those sums.
      ${repeat(COLUMNS_PER_STEP, (j) => `sum${j} += feedback[factors + min(${j}, count - 1) * p.columns + i] * error;`)}
    }
    var sums = array(${repeat(COLUMNS_PER_STEP, (j) => `sum${j},`)});
    for (var j = 0; j < count; j++) {
      let row = (first + j) * p.outputs;
      var value = sums[j] + codes[codes_at(index) + row];
      for (var i = 0; i < j; i++) { value += feedback[factors + j * p.columns + first + i] * step_errors[i]; }
      let scale = scales[scales_at(index) + (first + j) * p.scale_stride];
      let zero = zeros[zeros_at(index) + (first + j) * p.scale_stride];
      ${levels ? ROUND_TO_LEVEL : ROUND_TO_INTEGER}
      step_errors[j] = weights[weights_at(index) + row] - rounded;
      codes[codes_at(index) + row] = code;
      errors[errors_at(index) + row] = step_errors[j];
    }
  }
}`
);
