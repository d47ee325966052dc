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
import { entryPoint, remembered } from "./wgsl.ts";

const THREADS = 64;

/** How many columns a thread rounds in sequence before a matrix product feeds their errors on. */
const SEQUENCE = 32;

/** `Backend.fitScales`. */
export function fitScales(
  gpu: Launcher,
  { weight, scales, zeros }: Record<"weight" | "scales" | "zeros", Storage>,
  shape: readonly number[],
  { bits, symmetric, squared }: IntegerLevels,
): void {
  // Errors are measured in units of the widest scale, so that their powers neither vanish nor overflow.
  const body = `
    let range = team_range(thread, at, width);
    let blank = range.x == range.y;
    let spread = select((range.y - range.x) / (2 * p.h - 1), max(-range.x, range.y) / (p.h - 1), p.symmetric == 1);
    let widest = select(spread, 1, blank);
    let zero = select(round(-range.x / widest) - p.h, 0, p.symmetric == 1 || blank);
    var best = vec2f(-LOWEST, widest);
    for (var trial = 0; trial < ${SHRINK.count}; trial++) {
      let f = 1 - f32(trial) * ${SHRINK.step};
      var loss = 0f;
      ${EACH_ELEMENT} {
        let value = x[at + i] / widest;
        let error = abs(value - (clamp(round(value / f) + zero, -p.h, p.h - 1) - zero) * f);
        loss += ${squared ? "error * error" : "pow(max(error, 1e-12), 2.4)"};
      }
      loss = team_sum(thread, loss);
      if (loss < best.x) { best = vec2f(loss, f * widest); }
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
 * `Backend.roundColumns` on `[columns, outputs]`. `levels` are the bits of a `ColumnRun`, or those of a `LevelRun`, whose
 * offsets are then the zeros. With `sharedGrid`, scales and zeros are `[1, outputs]`.
 */
export function roundColumns(
  gpu: Launcher,
  { codes, errors, weights, feedback, scales, zeros }: ColumnArrays,
  [columns, outputs]: readonly number[],
  { levels, sharedGrid }: { levels: number | Levels; sharedGrid: boolean },
): void {
  const sequence = Math.max(1, Math.min(SEQUENCE, Math.floor(gpu.budget.elements / Math.max(columns, outputs))));
  for (const [start, end] of spans(columns, sequence)) {
    const count = end - start;
    if (start > 0) {
      gemm(gpu, {
        sizes: [1, count, outputs, start],
        out: { storage: codes, offset: start * outputs, strides: [0, outputs, 1] },
        a: { storage: feedback, offset: start * columns, strides: [0, columns, 1] },
        b: { storage: errors, strides: [0, outputs, 1] },
        beta: 1,
      });
    }
    const run = (storage: Storage, stride = outputs): View => {
      return { storage, offset: start * stride, strides: [1], reach: (count - 1) * stride + 1 };
    };
    const gridStride = sharedGrid ? 0 : outputs;
    gpu.launch({
      axes: [{ length: outputs, step: THREADS }],
      groups: ([outputs]) => Math.ceil(outputs / THREADS),
      cost: count * (count + ELEMENT_COST),
      reads: {
        weights: run(weights),
        scales: run(scales, gridStride),
        zeros: run(zeros, gridStride),
        feedback: {
          storage: feedback,
          offset: start * (columns + 1),
          strides: [],
          reach: (count - 1) * columns + count,
        },
      },
      writes: { codes: run(codes), errors: run(errors) },
      integers: { count, columns, outputs, grid_stride: gridStride },
      ...(typeof levels === "number"
        ? { floats: { h: 2 ** (levels - 1) }, code: roundInSequence() }
        : { code: roundInSequence(levels) }),
    });
  }
}

const ON_INTEGERS = `
    let code = clamp(round(value / scale) + zero, -p.h, p.h - 1);
    let rounded = (code - zero) * scale;`;
const ON_LEVELS = `
    let found = nearest((value + zero) * per(scale));
    let code = found.y;
    let rounded = found.x * scale - zero;`;

const roundInSequence = remembered((levels?: Levels): string =>
  `${levels ? levelFunctions(levels) : ""}
${entryPoint(THREADS)} {
  let index = vec4i(group * ${THREADS} + thread, 0, 0, 0);
  if (index.x >= p.size.x) { return; }
  var earlier: array<f32, ${SEQUENCE}>;
  for (var j = 0; j < p.count; j++) {
    let row = j * p.outputs;
    var value = codes[codes_at(index) + row];
    for (var i = 0; i < j; i++) { value += feedback[feedback_at(index) + j * p.columns + i] * earlier[i]; }
    let scale = scales[scales_at(index) + j * p.grid_stride];
    let zero = zeros[zeros_at(index) + j * p.grid_stride];
    ${levels ? ON_LEVELS : ON_INTEGERS}
    earlier[j] = weights[weights_at(index) + row] - rounded;
    codes[codes_at(index) + row] = code;
    errors[errors_at(index) + row] = earlier[j];
  }
}`
);
