/** The shaders that quantize weights to codewords. kernels/cpu/assembly/codebook.ts explains how they rank those. */
import { sizeOf, spans } from "../../base/array.ts";
import { CODEWORD_TRIALS, RUN_LENGTH } from "../codebook.ts";
import { gemm } from "./gemm.ts";
import type { View } from "./kernel.ts";
import type { Launcher } from "./launcher.ts";
import type { Storage } from "./memory.ts";
import { entryPoint, memoized, repeat } from "./wgsl.ts";

const THREADS = 64;

/** A thread rounds this many columns one run after the other. A matrix product then passes their errors on. */
const COLUMNS_PER_STEP = 32;

/** The shape `[count, length]` of a `Codebook`'s table, and its rule for signs. */
export interface CodebookShape {
  readonly shape: readonly number[];
  readonly evenSigns: boolean;
}

/** The table is read as 4 × 4 blocks, which declares `codewords_load4`. */
function tableView(storage: Storage, { shape }: CodebookShape): View {
  return { storage, strides: [], vectorLength: sizeOf(shape), layout: "blocks" };
}

/**
 * Declares `Run`, which holds eight numbers as two vectors, and its functions. `signs_of` gives ±1 for each weight of a
 * run. `sums` gives the dot product of one codeword with the weights' magnitudes times their importances `m`, and
 * its norm under the importances `w`.
 */
function runFunctions(length: number): string {
  const vectors = length / 4;
  return `
    alias Run = mat2x4f;
    fn signs_of(x: Run, w: Run) -> Run {
      var signs = Run(select(vec4f(1), vec4f(-1), x[0] < vec4f()), select(vec4f(1), vec4f(-1), x[1] < vec4f()));
      let pairs = signs[0] * signs[1];
      if (p.even_signs == 0 || pairs.x * pairs.y * pairs.z * pairs.w > 0) { return signs; }
      let products = Run(w[0] * abs(x[0]), w[1] * abs(x[1]));
      var smallest = products[0][0];
      var flipped = 0;
      ${repeat(RUN_LENGTH, (i) => `if (products${at(i)} < smallest) { smallest = products${at(i)}; flipped = ${i}; }`)}
      return Run(select(signs[0], -signs[0], LANES == vec4i(flipped)), select(signs[1], -signs[1], LANES + 4 == vec4i(flipped)));
    }
    fn element4(codeword: i32, vector: i32) -> vec4f { return codewords_load4(p.codewords_offset / 4 + ${vectors} * codeword + vector); }
    fn sums(codeword: i32, ${repeat(vectors, (v) => `m${v}: vec4f, w${v}: vec4f,`)}) -> vec2f {
      ${repeat(vectors, (v) => `let c${v} = element4(codeword, ${v});`)}
      return vec2f()${repeat(vectors, (v) => ` + vec2f(dot(m${v}, c${v}), dot(w${v}, c${v} * c${v}))`)};
    }`;
}

/** Indexes element i of a `Run`. */
function at(i: number): string {
  return `[${i >> 2}][${i & 3}]`;
}

/** The code for each codeword of a run, given the numbers of the run's vectors that the codeword covers. */
function forEachCodeword(length: number, code: (vectors: number[]) => string): string {
  return (length === RUN_LENGTH ? [[0, 1]] : [[0], [1]]).map((vectors) => `{ ${code(vectors)} }`).join("\n");
}

/** Calls `sums` for the codeword `c`, with the run's values `x`, its `signs` and its importances `w`. */
function sumsCall(vectors: number[]): string {
  return `sums(c, ${vectors.map((v) => `w[${v}] * x[${v}] * signs[${v}], w[${v}]`)})`;
}

/** Records `Backend.fitCodewords` on a weight `[rows, width]`, with one thread for each of its `groups`. */
export function fitCodewords(
  gpu: Launcher,
  { weight, importance, trials, codewords, scales }: Record<
    "weight" | "importance" | "trials" | "codewords" | "scales",
    Storage
  >,
  [rows, width]: readonly number[],
  groups: number,
  codebook: CodebookShape,
): void {
  const [count, length] = codebook.shape;
  const groupsPerRow = groups / rows;
  const groupSize = width / groupsPerRow;
  const perGroup = (storage: Storage, vectorLength: number): View => (
    { storage, strides: [groupsPerRow * vectorLength, vectorLength], vectorLength }
  );
  gpu.launch({
    axes: [{ length: rows, step: Math.ceil(THREADS / groupsPerRow) }, { length: groupsPerRow, step: groupsPerRow }],
    workgroups: (tile) => Math.ceil(sizeOf(tile) / THREADS),
    cost: groupSize * count * (3 + 2 * CODEWORD_TRIALS / length),
    reads: {
      weight: perGroup(weight, groupSize),
      importance: { storage: importance, strides: [0, groupSize], vectorLength: groupSize },
      trials: perGroup(trials, CODEWORD_TRIALS),
      codewords: tableView(codewords, codebook),
    },
    writes: { scales: perGroup(scales, 1) },
    integers: { group_size: groupSize, count, even_signs: Number(codebook.evenSigns) },
    code: fitCode(length),
  });
}

const fitCode = memoized((length: number): string =>
  `${runFunctions(length)}
${entryPoint(THREADS)} {
  let index = unravel(group * ${THREADS} + thread, vec4i(p.size.xy, 1, 1));
  if (index.x >= p.size.x) { return; }
  let s = Run(${repeat(CODEWORD_TRIALS, (i) => `trials[trials_at(index) + ${i}],`)});
  var gains = Run();
  for (var start = 0; start < p.group_size; start += ${RUN_LENGTH}) {
    let x = Run(${repeat(RUN_LENGTH, (i) => `weight[weight_at(index) + start + ${i}],`)});
    let w = Run(${repeat(RUN_LENGTH, (i) => `importance[importance_at(index) + start + ${i}],`)});
    let signs = signs_of(x, w);
    ${
    forEachCodeword(length, (vectors) => `
      var best = Run(vec4f(LOWEST), vec4f(LOWEST));
      for (var c = 0; c < p.count; c++) {
        let sum = ${sumsCall(vectors)};
        best = Run(max(best[0], sum.x - s[0] * (0.5 * sum.y)), max(best[1], sum.x - s[1] * (0.5 * sum.y)));
      }
      gains += Run(best[0] * s[0], best[1] * s[1]);`)
  }
  }
  var winner = vec2f(gains[0][0], s[0][0]);
  ${repeat(CODEWORD_TRIALS, (i) => `if (gains${at(i)} > winner.x) { winner = vec2f(gains${at(i)}, s${at(i)}); }`)}
  scales[scales_at(index)] = winner.y;
}`
);

/** The arrays of `Backend.roundCodewords`. `levels` starts as a copy of the targets. */
export type CodewordArrays =
  & Record<"levels" | "errors" | "weights" | "scales" | "importance" | "codewords", Storage>
  & { readonly feedback?: Storage };

/** Records `Backend.roundCodewords` on `[columns, outputs]`. */
export function roundCodewords(
  gpu: Launcher,
  arrays: CodewordArrays,
  [columns, outputs]: readonly number[],
  codebook: CodebookShape,
): void {
  const { levels, errors, feedback } = arrays;
  const [count, length] = codebook.shape;
  /** Rounds `steps` steps of `size` columns from `start` on, side by side. */
  const launch = (start: number, size: number, steps: number): void => {
    const stepOf = (storage: Storage): View => (
      { storage, offset: start * outputs, strides: [size * outputs, 1], vectorLength: (size - 1) * outputs + 1 }
    );
    const reads: Record<string, View> = {
      weights: stepOf(arrays.weights),
      scales: stepOf(arrays.scales),
      importance: { storage: arrays.importance, offset: start, strides: [size, 0], vectorLength: size },
      codewords: tableView(arrays.codewords, codebook),
    };
    if (feedback) {
      const vectorLength = (size - 1) * columns + size;
      reads.feedback = { storage: feedback, offset: start * (columns + 1), strides: [], vectorLength };
    }
    gpu.launch({
      axes: [{ length: steps }, { length: outputs, step: THREADS }],
      workgroups: (tile) => Math.ceil(sizeOf(tile) / THREADS),
      cost: 4 * size * count,
      reads,
      writes: { levels: stepOf(levels), errors: stepOf(errors) },
      integers: { step_size: size, columns, outputs, count, even_signs: Number(codebook.evenSigns) },
      code: roundCode(length, feedback !== undefined),
    });
  };
  if (!feedback) return launch(0, RUN_LENGTH, columns / RUN_LENGTH);

  const runsPerBinding = Math.floor(gpu.budget.elements / Math.max(columns, outputs) / RUN_LENGTH);
  const columnsPerStep = Math.min(COLUMNS_PER_STEP, RUN_LENGTH * Math.max(1, runsPerBinding));
  for (const [start, end] of spans(columns, columnsPerStep)) {
    // Add the errors of all earlier steps to this step's targets.
    if (start > 0) {
      gemm(gpu, {
        sizes: [1, end - start, outputs, start],
        out: { storage: levels, offset: start * outputs, strides: [0, outputs, 1] },
        a: { storage: feedback, offset: start * columns, strides: [0, columns, 1] },
        b: { storage: errors, strides: [0, outputs, 1] },
        beta: 1,
      });
    }
    launch(start, end - start, 1);
  }
}

/** Moves each column of a run by the errors so far, and gives it the error of that very value for the time being. */
const FEED_ERRORS = `
    for (var j = start; j < start + ${RUN_LENGTH}; j++) {
      var value = levels[levels_at(index) + j * p.outputs];
      for (var i = 0; i < j; i++) { value += feedback[feedback_at(index) + j * p.columns + i] * step_errors[i]; }
      levels[levels_at(index) + j * p.outputs] = value;
      step_errors[j] = weights[weights_at(index) + j * p.outputs] - value;
    }`;

const roundCode = memoized((length: number, hasFeedback: boolean): string =>
  `${runFunctions(length)}
${entryPoint(THREADS)} {
  let index = unravel(group * ${THREADS} + thread, vec4i(p.size.xy, 1, 1));
  if (index.x >= p.size.x) { return; }
  var step_errors: array<f32, ${COLUMNS_PER_STEP}>;
  for (var start = 0; start < p.step_size; start += ${RUN_LENGTH}) {
    ${hasFeedback ? FEED_ERRORS : ""}
    let x = Run(${repeat(RUN_LENGTH, (i) => `levels[levels_at(index) + (start + ${i}) * p.outputs],`)});
    let w = Run(${repeat(RUN_LENGTH, (i) => `importance[importance_at(index) + start + ${i}],`)});
    let scale = scales[scales_at(index) + start * p.outputs];
    let signs = signs_of(x, w);
    var rounded = Run();
    ${
    forEachCodeword(length, (vectors) => `
      var best = LOWEST;
      var nearest = 0;
      for (var c = 0; c < p.count; c++) {
        let sum = ${sumsCall(vectors)};
        let score = sum.x - 0.5 * scale * sum.y;
        if (score > best) { best = score; nearest = c; }
      }
      ${vectors.map((v, i) => `rounded[${v}] = signs[${v}] * element4(nearest, ${i});`).join("")}`)
  }
    for (var i = 0; i < ${RUN_LENGTH}; i++) {
      let row = (start + i) * p.outputs;
      let level = rounded[i >> 2][i & 3];
      step_errors[start + i] = weights[weights_at(index) + row] - level * scale;
      levels[levels_at(index) + row] = level;
      errors[errors_at(index) + row] = step_errors[start + i];
    }
  }
}`
);
