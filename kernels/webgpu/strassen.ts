/**
 * The gate and the up projection of an MLP with an eighth fewer multiply-adds, by one level of Strassen's method in
 * Winograd's form. Each matrix is cut into 2 × 2 parts, and seven products of sums of those give the result's four parts.
 *
 * The sums are computed beforehand, so the inner loop is that of any product. A workgroup computes the same tile of all
 * seven products in turn, and combines them itself, so none of them is stored.
 */
import type { RowMixing } from "../operations.ts";
import { type ProductTiling, productTilingFor } from "./candidates.ts";
import { map } from "./elementwise.ts";
import { copyOf, type Expression, expressionKernel, type OwnValue } from "./expression.ts";
import type { View } from "./kernel.ts";
import type { Launcher } from "./launcher.ts";
import type { Storage } from "./memory.ts";
import { productThreads } from "./product.ts";
import { pairFunctions, pairSpace, type ProductPair, productPair, rowsOf, STORE_EVALUATED } from "./product_pair.ts";
import { ELEMENT_COST } from "./queue.ts";
import { entryPoint, memoized, repeat } from "./wgsl.ts";

/** The number of products, each of which has half the size along all three axes. */
export const STRASSEN_PRODUCTS = 7;

/** The sums of a matrix's parts are this many times as large as the matrix. */
export const STRASSEN_GROWTH = STRASSEN_PRODUCTS / 4;

/** With fewer outputs than this, summing the parts of the input would take most of the time that is saved. */
export const MIN_OUTPUTS = 4096;

/** A thread runs through all seven products, and llvmpipe silently ends its loops after 65,535 iterations. */
const MAX_INPUTS = 8192;

const THREADS = 256;

/** Whether `strassenPair` suits weights `[n, k]`. */
export function strassenSuits([n, k]: readonly number[]): boolean {
  return n >= MIN_OUTPUTS && k <= MAX_INPUTS && n % 2 === 0 && k % 2 === 0;
}

/**
 * Does the work of `productPair`, for an `epilogue` that reads no arrays. The inner axis is cut into halves, and so are
 * the columns of the result. Its rows are cut into the even and the odd ones, so each is mixed only with its neighbour.
 * The sums of a weight are kept for later calls, unless the weight is a view.
 */
export function strassenPair(
  gpu: Launcher,
  arrays: ProductPair,
  [m, n, k]: readonly number[],
  epilogue: Expression<OwnValue>,
  mixing: RowMixing,
  tiling: ProductTiling = productTilingFor(gpu.tilings, 1, m / 2, n),
): void {
  using a = sumParts(gpu, INPUT_SUMS, { storage: arrays.a, strides: [2 * k, 1] }, k, [m / 2, k / 2]);
  using temporaries = new DisposableStack();
  const [b, twin] = [arrays.b, arrays.twin].map((storage) => {
    const sum = (): Storage => sumParts(gpu, WEIGHT_SUMS, { storage, strides: [k, 1] }, n / 2 * k, [n / 2, k / 2]);
    return storage.derived?.getOrInsertComputed(`sums of [${n}, ${k}]`, sum) ?? temporaries.use(sum());
  });

  const length = STRASSEN_PRODUCTS * k / 2;
  const { code, integers, floats } = expressionKernel<View>(epilogue, (view) => view);
  gpu.launch({
    ...pairSpace(tiling, [m / 2, n / 2, 1, length]),
    reads: {
      a: rowsOf(a, length, [length]),
      b: rowsOf(b, length, [0, length]),
      twin: rowsOf(twin, length, [0, length]),
    },
    writes: { out: { storage: arrays.out, strides: [2 * n, 1], vectorLength: n + n / 2 + 1 } },
    integers: { depth: k / 2, outputs: n, ...integers },
    floats,
    code: strassenCode(tiling, code),
  });
  if (mixing.isolatedRows > 0) redoIsolatedRows(gpu, arrays, [m, n, k], epilogue, mixing);
}

/** The code of the shaders that `strassenPair` runs with a tiling, without an epilogue. */
export function strassenShaders(tiling: ProductTiling): string[] {
  return [INPUT_SUMS, WEIGHT_SUMS, strassenCode(tiling, "")];
}

/** Overwrites the first rows of each window with the result of the usual method. */
function redoIsolatedRows(
  gpu: Launcher,
  { out, a, b, twin }: ProductPair,
  [m, n, k]: readonly number[],
  epilogue: Expression<OwnValue>,
  { windowLength, isolatedRows }: RowMixing,
): void {
  const windows = m / windowLength;
  const rows = windows * isolatedRows;
  using inputs = gpu.floats(rows * k);
  using outputs = gpu.floats(rows * n);
  const every = (storage: Storage, stride: number): View => ({ storage, strides: [stride, 1] });
  map(gpu, copyOf(every(a, windowLength * k)), [windows, isolatedRows * k], every(inputs, isolatedRows * k));
  productPair(gpu, { out: outputs, a: inputs, b, twin }, [rows, n, k], epilogue);
  map(gpu, copyOf(every(outputs, isolatedRows * n)), [windows, isolatedRows * n], every(out, windowLength * n));
}

/**
 * Returns the seven sums of a matrix's four parts `[rows, columns]`, as `[rows, 7, columns]`. The view shows the top left
 * part, and the bottom left one starts at `bottomOffset`.
 */
function sumParts(
  gpu: Launcher,
  code: string,
  topLeft: View,
  bottomOffset: number,
  [rows, columns]: readonly number[],
): Storage {
  const sums = gpu.floats(rows * STRASSEN_PRODUCTS * columns);
  const top = { ...topLeft, vectorLength: columns + 1 };
  const strides = [STRASSEN_PRODUCTS * columns, 1];
  gpu.launch({
    axes: [{ length: rows }, { length: columns, step: THREADS }],
    workgroups: ([rows, columns]) => Math.ceil(rows * columns / THREADS),
    cost: STRASSEN_PRODUCTS * ELEMENT_COST,
    reads: { top, bottom: { ...top, offset: bottomOffset } },
    writes: { sums: { storage: sums, strides, vectorLength: (STRASSEN_PRODUCTS - 1) * columns + 1 } },
    integers: { columns },
    code,
  });
  return sums;
}

/** The shader of `sumParts`. The statements in `sum` make the array `factors` from the parts `x11` to `x22`. */
function sumsCode(sum: string): string {
  return `${entryPoint(THREADS)} {
    let index = unravel(group * ${THREADS} + thread, p.size);
    if (index.x >= p.size.x) { return; }
    let x11 = top[top_at(index)];
    let x12 = top[top_at(index) + p.columns];
    let x21 = bottom[bottom_at(index)];
    let x22 = bottom[bottom_at(index) + p.columns];
    ${sum}
    ${repeat(STRASSEN_PRODUCTS, (i) => `sums[sums_at(index) + ${i} * p.columns] = factors[${i}];`)}
  }`;
}

const INPUT_SUMS = sumsCode(`
  let s1 = x21 + x22;
  let s2 = s1 - x11;
  let factors = array(x11, x12, s2, x11 - x21, x22, s1, x12 - s2);`);

/** A weight is the transpose of the right factor, so its parts `x12` and `x21` change places in the usual formulas. */
const WEIGHT_SUMS = sumsCode(`
  let t1 = x21 - x11;
  let t2 = x22 - t1;
  let factors = array(x11, x12, t2, x22 - x21, x12 - t2, t1, x22);`);

/**
 * With the products P0 to P6, let U = P0 + P2 and V = U + P3. The result's top parts are then P0 + P1 and U + P5 + P6,
 * and its bottom parts are V + P4 and V + P5. In this order, a thread keeps only two sums beside the current product.
 */
const strassenCode = memoized((tiling: ProductTiling, epilogue: string): string => `
  ${epilogue} ${pairFunctions(tiling, STORE_EVALUATED)}
  ${entryPoint(productThreads(tiling))} {
    let origin = origin_of(group);
    var u: array<mat4x4f, BLOCKS>;
    var v: array<mat4x4f, BLOCKS>;
    for (var step = 0; step < ${STRASSEN_PRODUCTS}; step++) {
      let stride = ${STRASSEN_PRODUCTS} * p.depth;
      let first = step * p.depth;
      let left = Factor(a_at(origin) + first, stride, 1, p.size.x - origin.x, 0);
      let right = Factor(b_at(origin) + first, stride, 1, p.size.y - origin.y, twin_at(origin) + first);
      var c = multiply(thread, left, right, p.depth);
      for (var q = 0; q < BLOCKS; q++) {
        let product = c[q];
        switch (step) {
          case 0, 2: { u[q] += product; }
          case 3: { v[q] = u[q] + product; }
          case 4: { c[q] = v[q] + product; }
          case 5: { c[q] = v[q] + product; u[q] += product; }
          default: { c[q] = u[q] + product; }
        }
      }
      if (step == 0 || step == 2 || step == 3) { continue; }
      let is_bottom = step == 4 || step == 5;
      let is_right = step >= 5;
      store_tile(thread, origin, c, select(0, p.outputs, is_bottom) + select(0, p.outputs / 2, is_right));
    }
  }`);
