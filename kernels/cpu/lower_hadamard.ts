import { sizeOf } from "../../base/array.ts";
import type { OnnxBuilder } from "./onnx_builder.ts";

/** Up to this width, one product with the whole matrix is faster than two with its Kronecker factors. */
const DENSE_WIDTH = 128;

/**
 * Lowers x ↦ (core ⊗ H) x to two products, with Kronecker factors of order about √width. That is more arithmetic than
 * the fast Walsh-Hadamard transform, but it runs at the speed of a matrix product, in two passes over memory. The
 * result has the shape that `hadamardLayout` gives.
 */
export function lowerHadamard(onnx: OnnxBuilder, x: string, width: number, core?: string, coreSize = 1): string {
  const order = width / coreSize;
  const [, inner] = factorSizes(width, coreSize);
  if (!inner) {
    return onnx.op("Gemm", [onnx.reshape(x, [-1, width]), kronecker(onnx, core, coreSize, order)], { transB: 1 });
  }
  const innerTransformed = onnx.op("MatMul", [onnx.reshape(x, [-1, inner]), kronecker(onnx, undefined, 1, inner)]);
  const outer = kronecker(onnx, core, coreSize, order / inner);
  return onnx.op("MatMul", [outer, onnx.reshape(innerTransformed, [-1, width / inner, inner])]);
}

/** The shape in which `lowerHadamard` leaves an array of `shape`. */
export function hadamardLayout(shape: readonly number[], coreSize = 1): number[] {
  return [sizeOf(shape.slice(0, -1)), ...factorSizes(shape.at(-1)!, coreSize)];
}

/** The orders of the outer and the inner Kronecker factor, or just `[width]` if one dense matrix is used. */
function factorSizes(width: number, coreSize: number): number[] {
  if (width <= DENSE_WIDTH || width === coreSize) return [width];
  const inner = Math.min(width / coreSize, Math.max(32, 2 ** Math.round(Math.log2(width) / 2)));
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
