import type { Tile } from "../backend.ts";
import { SMALLEST_SCALE } from "../operations.ts";
import { OnnxBuilder } from "./onnx_builder.ts";

/** The largest code. AVX2 adds two products of a shifted and a signed code in 16 bits, and 2 · 180 · 90 just fits. */
const TOP = 90;

/**
 * The model of `Backend.addInt8Product`. It takes `a`, `b` unless that is the `same` matrix, and `sum0`, `sum1`, …. It gives
 * `out0`, `out1`, …, `sparedA` and `sparedB`.
 */
export function int8ProductModel(tiles: readonly Tile[], rows: number, spared: number, same: boolean): OnnxBuilder {
  const onnx = new OnnxBuilder();
  const reduce = (type: string, x: string, axis: number): string =>
    onnx.op(`Reduce${type}`, [x, onnx.integers([axis])], { keepdims: 0 });
  const filled = (length: number, value: number): string =>
    onnx.constant({ data: new Float32Array(length).fill(value), shape: [length] });
  const matrices = (same ? ["a"] : ["a", "b"]).map((name) => onnx.input(name, "f32"));
  const peaks = matrices.map((x) => onnx.op("Max", [reduce("Max", x, 1), onnx.op("Neg", [reduce("Min", x, 1)])]));
  const relative = peaks.map((peak) =>
    onnx.op("Div", [peak, onnx.op("Max", [reduce("Mean", peak, 0), onnx.scalar(SMALLEST_SCALE)])])
  );
  const [, largest] = onnx.outputsOf("TopK", [onnx.op("Max", relative), onnx.integers([spared])], 2);
  const withSpared = (vector: string, value: number): string =>
    onnx.op("ScatterElements", [vector, largest, filled(spared, value)]);
  const sides = matrices.map((x, i) => {
    const step = onnx.op("Div", [reduce("Max", withSpared(peaks[i], 0), 0), onnx.scalar(TOP)]);
    const scale = onnx.op("Max", [step, onnx.scalar(SMALLEST_SCALE)]);
    // Under an infinite scale a row rounds to zeros.
    return { x, scale, scales: withSpared(onnx.op("Mul", [filled(rows, 1), scale]), Infinity) };
  });
  const [a, b] = [sides[0], sides.at(-1)!];
  const encode = ({ x, scales }: typeof a, zeros: Uint8Array | Int8Array): string =>
    onnx.op("QuantizeLinear", [x, scales, onnx.constant({ data: zeros, shape: [rows] })], { axis: 0 });
  const shifted = onnx.op("Transpose", [encode(a, new Uint8Array(rows).fill(TOP))], { perm: [1, 0] });
  const signed = encode(b, new Int8Array(rows));
  const zero = onnx.constant({ data: Uint8Array.of(TOP), shape: [] });
  tiles.forEach(({ sum: { shape: [height, width] }, top, left }, i) => {
    const factors = [onnx.slice(shifted, 0, top, top + height), onnx.slice(signed, 1, left, left + width)];
    const product = onnx.op("com.microsoft.MatMulIntegerToFloat", [...factors, a.scale, b.scale, zero]);
    onnx.output(`out${i}`, onnx.op("Add", [onnx.input(`sum${i}`, "f32"), product]), "f32");
  });
  onnx.output("sparedA", onnx.op("Gather", [a.x, largest]), "f32");
  onnx.output("sparedB", onnx.op("Gather", [b.x, largest]), "f32");
  return onnx;
}
