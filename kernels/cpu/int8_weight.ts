import { SMALLEST_SCALE } from "../operations.ts";
import { lowerHadamard } from "./lower_hadamard.ts";
import { OnnxBuilder } from "./onnx_builder.ts";

/** Builds the model of `Backend.int8Weight`. Its input is `weight`, and its outputs are `codes` and `scales`. */
export function int8WeightModel([rows, width]: readonly number[], maxCode: number, hadamardBlock: number): OnnxBuilder {
  const onnx = new OnnxBuilder();
  const original = onnx.input("weight", "f32");
  const weight = hadamardBlock > 1
    ? onnx.reshape(lowerHadamard(onnx, original, hadamardBlock), [rows, width])
    : original;
  const extreme = (type: string): string => onnx.op(`Reduce${type}`, [weight, onnx.integers([1])], { keepdims: 0 });
  const peaks = onnx.op("Max", [extreme("Max"), onnx.op("Neg", [extreme("Min")])]);
  const scales = onnx.op("Max", [onnx.op("Div", [peaks, onnx.scalar(maxCode)]), onnx.scalar(SMALLEST_SCALE)]);
  const zeroPoints = onnx.constant({ data: new Int8Array(rows), shape: [rows] });
  const codes = onnx.op("QuantizeLinear", [weight, scales, zeroPoints], { axis: 0 });
  onnx.output("codes", onnx.op("Transpose", [codes], { perm: [1, 0] }), "i8");
  onnx.output("scales", scales, "f32");
  return onnx;
}
