/** The AVX2 kernel's integer product, as a node of an ONNX model. */
import { spans } from "../../base/array.ts";
import { ELEMENT, type OnnxBuilder } from "./onnx_builder.ts";
import { OnnxRuntime } from "./onnx_runtime.ts";
import { poolThreads } from "./threads.ts";
import { type CustomOperator, planOf } from "./avx2/custom_operator.ts";
import { PREFERS_AVX2 } from "./avx2/processor.ts";
import {
  assembleProduct,
  MAX_PANELS,
  overflowLimit,
  PANEL,
  RUN,
  TASK_FIELDS,
  TILE_ROWS,
} from "./avx2/product_kernel.ts";

/** With fewer rows than this, packing the other matrix takes much of the time. */
const MIN_ROWS = 8 * TILE_ROWS;
/** With fewer panels than this in a task, fetching the rows of `a` takes much of the time. */
const MIN_PANELS = 8;

const OPERATOR: CustomOperator = {
  name: "Avx2Product",
  inputTypes: [ELEMENT.u8, ELEMENT.i32, ELEMENT.f32, ELEMENT.i8, ELEMENT.f32],
  outputType: ELEMENT.f32,
  assembleTask: assembleProduct,
};

/** The lengths of a product of `[m, k]` and `[k, n]`. */
export type ProductShape = readonly [m: number, k: number, n: number];

/** The ONNX values of a product's operands, as product_kernel.ts names them. Those of the rows and columns are vectors. */
export type ProductOperands = Record<"a" | "zeros" | "rowScales" | "b" | "columnScales", string>;

/** Whether a product of this shape should be an `avx2Product` on this machine. */
export function suitsAvx2([m, k, n]: ProductShape): boolean {
  const fits = m >= MIN_ROWS && k * n > 0 && k % RUN === 0 && n % PANEL === 0;
  return PREFERS_AVX2 && fits && OnnxRuntime.get().addOperator(OPERATOR) !== undefined;
}

/** Adds a product to a model. No code of `a` may exceed `topCode`, and two of its products with `b` must fit in 16 bits. */
export function avx2Product(
  onnx: OnnxBuilder,
  { a, zeros, rowScales, b, columnScales }: ProductOperands,
  [m, k, n]: ProductShape,
  topCode: number,
): string {
  const common = { k, n, runsLeft: k / RUN, limit: overflowLimit(topCode) };
  const tasks = rectanglesOf(m, n / PANEL).map(({ rows: [top, bottom], panels: [first, end] }) => {
    const left = first * PANEL;
    const byRow = { a: top * k, zeros: 4 * top, rowScales: 4 * top, rows: bottom - top };
    const byColumn = { b: left, columnScales: 4 * left, panels: end - first };
    const task = { ...common, ...byRow, ...byColumn, out: 4 * (top * n + left) };
    return TASK_FIELDS.map((name) => task[name]);
  });
  const plan = onnx.integers(planOf([m, n], tasks));
  return onnx.op(OnnxRuntime.get().addOperator(OPERATOR)!, [plan, a, zeros, rowScales, b, columnScales]);
}

/** Cuts a result into tasks that the threads can share evenly. Each packs its own panels, so the rows are cut last. */
function rectanglesOf(rows: number, panels: number): Record<"rows" | "panels", [number, number]>[] {
  const threads = poolThreads();
  const wantedTasks = threads * Math.ceil(panels / MAX_PANELS / threads);
  const panelSpans = spans(panels, Math.max(MIN_PANELS, Math.ceil(panels / wantedTasks)));
  const rowsPerTask = TILE_ROWS * Math.ceil(rows / TILE_ROWS / Math.ceil(wantedTasks / panelSpans.length));
  const rowSpans = spans(rows, Math.max(MIN_ROWS, rowsPerTask));
  return rowSpans.flatMap((rows) => panelSpans.map((panels) => ({ rows, panels })));
}
