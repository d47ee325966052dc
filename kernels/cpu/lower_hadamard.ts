import { sizeOf } from "../../base/array.ts";
import type { OnnxBuilder } from "./onnx_builder.ts";

/** Up to this width one dense product beats two thin ones. */
const DENSE_WIDTH = 128;

/**
 * x ↦ (core ⊗ H) x as two products with factors near √width in size. That is more arithmetic than butterflies, but it
 * runs at the speed of a matrix product, in two passes over memory. The result has the shape `hadamardLayout`.
 */
export function lowerHadamard(onnx: OnnxBuilder, x: string, width: number, core?: string, coreSize = 1): string {
  const order = width / coreSize;
  const [, inner] = factorSizes(width, coreSize);
  if (!inner) {
    return onnx.op("Gemm", [onnx.reshape(x, [-1, width]), kronecker(onnx, core, coreSize, order)], { transB: 1 });
  }
  const mixed = onnx.op("MatMul", [onnx.reshape(x, [-1, inner]), kronecker(onnx, undefined, 1, inner)]);
  const outer = kronecker(onnx, core, coreSize, order / inner);
  return onnx.op("MatMul", [outer, onnx.reshape(mixed, [-1, width / inner, inner])]);
}

/** The shape in which `lowerHadamard` leaves an array of `shape`. */
export function hadamardLayout(shape: readonly number[], coreSize = 1): number[] {
  return [sizeOf(shape.slice(0, -1)), ...factorSizes(shape.at(-1)!, coreSize)];
}

function factorSizes(width: number, coreSize: number): number[] {
  if (width <= DENSE_WIDTH || width === coreSize) return [width];
  const inner = Math.min(width / coreSize, Math.max(32, 2 ** Math.round(Math.log2(width) / 2)));
  return [width / inner, inner];
}

/** core ⊗ H / √order, with H Sylvester's matrix. */
function kronecker(onnx: OnnxBuilder, core: string | undefined, coreSize: number, order: number): string {
  if (core && order === 1) return core;
  const data = Float32Array.from({ length: order * order }, (_, i) => {
    let sign = 1;
    for (let shared = Math.floor(i / order) & (i % order); shared > 0; shared &= shared - 1) sign = -sign;
    return sign / Math.sqrt(order);
  });
  if (!core) return onnx.constant({ data, shape: [order, order] });
  const sylvester = onnx.constant({ data, shape: [1, order, 1, order] });
  const product = onnx.op("Mul", [onnx.reshape(core, [coreSize, 1, coreSize, 1]), sylvester]);
  return onnx.reshape(product, [coreSize * order, coreSize * order]);
}
