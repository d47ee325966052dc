import { sizeOf } from "../../base/array.ts";
import type { OnnxBuilder } from "./onnx_builder.ts";

/** Up to this width, one product with the whole matrix is faster than two with its Kronecker factors. */
const DENSE_WIDTH = 128;
/** From this width on, a third factor saves more arithmetic than its pass over memory costs. */
const THREE_FACTOR_WIDTH = 4096;
/** The order of the middle one of three factors. Smaller products are too short to run at full speed. */
const MIDDLE_ORDER = 16;

/**
 * Lowers x ↦ (core ⊗ H) x to a product with each of two or three Kronecker factors. That is more arithmetic than the
 * fast Walsh-Hadamard transform, but it runs at the speed of a matrix product, in few passes over memory. The result
 * has the shape that `hadamardLayout` gives.
 */
export function lowerHadamard(onnx: OnnxBuilder, x: string, width: number, core?: string, coreSize = 1): string {
  const [outerSize, ...innerSizes] = factorSizes(width, coreSize);
  if (innerSizes.length === 0) {
    const whole = kronecker(onnx, core, coreSize, width / coreSize);
    return onnx.op("Gemm", [onnx.reshape(x, [-1, width]), whole], { transB: 1 });
  }
  const sylvester = (order: number): string => kronecker(onnx, undefined, 1, order);
  // `result` is transformed within each run of `length` channels. The next factor mixes neighbouring runs.
  let length = innerSizes.pop()!;
  let result = onnx.op("MatMul", [onnx.reshape(x, [-1, length]), sylvester(length)]);
  for (const size of innerSizes) {
    result = onnx.op("MatMul", [sylvester(size), onnx.reshape(result, [-1, size, length])]);
    length *= size;
  }
  const outer = kronecker(onnx, core, coreSize, outerSize / coreSize);
  return onnx.op("MatMul", [outer, onnx.reshape(result, [-1, outerSize, length])]);
}

/** The shape in which `lowerHadamard` leaves an array of `shape`. */
export function hadamardLayout(shape: readonly number[], coreSize = 1): number[] {
  const rows = sizeOf(shape.slice(0, -1));
  const [outerSize, ...innerSizes] = factorSizes(shape.at(-1)!, coreSize);
  return innerSizes.length === 0 ? [rows, outerSize] : [rows, outerSize, sizeOf(innerSizes)];
}

/** The orders of the Kronecker factors, from the outer one, which holds the core, to the inner one. */
function factorSizes(width: number, coreSize: number): number[] {
  const order = width / coreSize;
  if (width <= DENSE_WIDTH || order === 1) return [width];
  if (width >= THREE_FACTOR_WIDTH && order >= MIDDLE_ORDER ** 2) {
    const inner = Math.min(order / MIDDLE_ORDER, 32);
    return [width / MIDDLE_ORDER / inner, MIDDLE_ORDER, inner];
  }
  const inner = Math.min(order, Math.max(32, 2 ** Math.round(Math.log2(width) / 2)));
  return [width / inner, inner];
}

/** An entry of Sylvester's Hadamard matrix is −1 if its row and column index have an odd number of bits in common. */
function sylvesterSign(row: number, column: number): number {
  let sign = 1;
  for (let commonBits = row & column; commonBits > 0; commonBits &= commonBits - 1) sign = -sign;
  return sign;
}

/** Builds core ⊗ H / √order, where H is Sylvester's matrix of that order. */
function kronecker(onnx: OnnxBuilder, core: string | undefined, coreSize: number, order: number): string {
  if (core && order === 1) return core;
  const data = Float32Array.from(
    { length: order * order },
    (_, i) => sylvesterSign(Math.floor(i / order), i % order) / Math.sqrt(order),
  );
  if (!core) return onnx.constant({ data, shape: [order, order] });
  const sylvester = onnx.constant({ data, shape: [1, order, 1, order] });
  const product = onnx.op("Mul", [onnx.reshape(core, [coreSize, 1, coreSize, 1]), sylvester]);
  return onnx.reshape(product, [coreSize * order, coreSize * order]);
}
