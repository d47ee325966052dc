/** Lowers (translates) the operations of a `Graph` to ONNX operators. */
import { sizeOf } from "../../base/array.ts";
import type { Node } from "../graph.ts";
import type { Binary, Reduction, Unary } from "../operations.ts";
import type { Trace } from "../trace.ts";
import { lowerAttention } from "./lower_attention.ts";
import { hadamardLayout, lowerHadamard } from "./lower_hadamard.ts";
import { QuantizerLowering } from "./lower_quantizer.ts";
import { ELEMENT, OnnxBuilder } from "./onnx_builder.ts";

const UNARY: Partial<Record<Unary, string>> = {
  neg: "Neg",
  abs: "Abs",
  sign: "Sign",
  round: "Round",
  sqrt: "Sqrt",
  exp: "Exp",
  log: "Log",
  erf: "Erf",
  tanh: "Tanh",
  sigmoid: "Sigmoid",
  gelu: "com.microsoft.Gelu",
  geluTanh: "com.microsoft.FastGelu",
};
const BINARY: Record<Binary, string> = {
  add: "Add",
  sub: "Sub",
  mul: "Mul",
  div: "Div",
  min: "Min",
  max: "Max",
  less: "Less",
};

/** In a shorter column, flattening it would take as long as it saves. */
const MIN_FLATTENED_COLUMN = 1024;

/**
 * The ONNX model of a trace. Its inputs are `in0`, `in1`, … and its outputs `out0`, `out1`, …, in the trace's order.
 */
export function lower({ nodes, outputs }: Trace): OnnxBuilder {
  const onnx = new OnnxBuilder();
  const quantizers = new QuantizerLowering(onnx);
  const names = new Map<Node, string>();
  let inputCount = 0;
  for (const node of nodes) {
    if (node.operation.kind === "input") {
      names.set(node, onnx.input(`in${inputCount}`, node.dtype, node.shape));
      inputCount++;
    } else {
      const operands = node.operands.map((operand) => names.get(operand)!);
      const lowerOne = isColumnWithScalar(node) ? lowerFlattened : lowerNode;
      names.set(node, lowerOne(onnx, quantizers, node, operands));
    }
  }
  for (const [i, node] of [...outputs.values()].entries()) {
    const name = names.get(node)!;
    onnx.output(`out${i}`, skipsFinalReshape(nodes, node) ? onnx.removeReshape(name) : name, node.dtype);
  }
  return onnx;
}

/**
 * The shape of each output of `lower`'s model. It may differ from the trace's, but the elements are in the same order.
 */
export function outputShapes({ nodes, outputs }: Trace): (readonly number[])[] {
  return [...outputs.values()].map((node) =>
    skipsFinalReshape(nodes, node) ? hadamardLayout(node.shape, node.operands[1]?.shape[0]) : node.shape
  );
}

/**
 * Whether an output is a Hadamard transform that no other node reads. Its final Reshape is then left out: a Reshape
 * into an output is a copy on one core, which takes longer than the transform itself.
 */
function skipsFinalReshape(nodes: readonly Node[], output: Node): boolean {
  return output.operation.kind === "hadamard" && !nodes.some(({ operands }) => operands.includes(output));
}

/** Whether a node combines a long column `[n, 1]` with a scalar, which ONNX Runtime does one element at a time. */
function isColumnWithScalar({ operation, shape, operands }: Node): boolean {
  const isLongColumn = shape.at(-1) === 1 && sizeOf(shape) >= MIN_FLATTENED_COLUMN;
  return operation.kind === "binary" && isLongColumn && operands.some((operand) => operand.shape.length === 0);
}

/** Does what `lowerNode` does for an element-wise operation, on vectors. */
function lowerFlattened(onnx: OnnxBuilder, quantizers: QuantizerLowering, node: Node, operands: string[]): string {
  const vectors = operands.map((operand) => onnx.reshape(operand, [-1]));
  return onnx.reshape(lowerNode(onnx, quantizers, node, vectors), node.shape);
}

/** Adds the ONNX nodes of one operation on the values named `operands`, and gives the name of its result. */
export function lowerNode(onnx: OnnxBuilder, quantizers: QuantizerLowering, node: Node, operands: string[]): string {
  const { operation, shape } = node;
  const [x] = operands;
  switch (operation.kind) {
    case "input":
    case "call":
    case "choice":
      throw new TypeError(`A node of kind ${operation.kind} has no operation to lower`);
    case "scalar":
      return onnx.scalar(operation.value);
    case "unary":
      if (operation.fn === "binade") return lowerBinade(onnx, x);
      return operation.fn === "silu"
        ? onnx.op("com.microsoft.QuickGelu", [x], { alpha: { float: 1 } })
        : onnx.op(UNARY[operation.fn]!, [x]);
    case "binary": {
      const result = onnx.op(BINARY[operation.fn], operands);
      return operation.fn === "less" ? onnx.op("Cast", [result], { to: ELEMENT.f32 }) : result;
    }
    case "reduce":
      return lowerReduction(onnx, operation.fn, x, operation.axis);
    case "reshape":
      return onnx.reshape(x, operation.target);
    case "transpose":
      return onnx.op("Transpose", [x], { perm: operation.order });
    case "slice":
      return onnx.slice(x, operation.axis, operation.start, operation.end);
    case "concat":
      return onnx.op("Concat", operands, { axis: operation.axis });
    case "gather":
      return onnx.op("Gather", [x, onnx.op("Cast", [operands[1]], { to: ELEMENT.i64 })]);
    case "largest": {
      const [, indices] = onnx.outputsOf("TopK", [x, onnx.integers(shape.slice(-1))], 2);
      return onnx.op("Cast", [indices], { to: ELEMENT.f32 });
    }
    case "matmul":
      return onnx.op(shape.length === 2 ? "Gemm" : "com.microsoft.FusedMatMul", operands, {
        transA: Number(operation.transposeA),
        transB: Number(operation.transposeB),
      });
    case "norm": {
      const ones = onnx.constant({ data: new Float32Array(shape.at(-1)!).fill(1), shape: shape.slice(-1) });
      const type = operation.centred ? "LayerNormalization" : "SimplifiedLayerNormalization";
      return onnx.op(type, [x, ones], { epsilon: { float: operation.epsilon } });
    }
    case "rope": {
      const [, heads, size] = shape;
      const flat = onnx.reshape(x, [1, -1, heads * size]);
      const rotated = onnx.op("com.microsoft.RotaryEmbedding", [flat, onnx.integers([0]), ...operands.slice(1)], {
        num_heads: heads,
        rotary_embedding_dim: 2 * node.operands[1].shape[1],
      });
      return onnx.reshape(rotated, [-1, heads, size]);
    }
    case "attention":
      return lowerAttention(onnx, operands, node.operands[0].shape, node.operands[2].shape, operation);
    case "hadamard": {
      const coreSize = node.operands[1]?.shape[0];
      return onnx.reshape(lowerHadamard(onnx, x, shape.at(-1)!, operands[1], coreSize), shape);
    }
    case "quantize": {
      // A matrix is left as it is, because a Reshape into an output is a copy.
      if (shape.length === 2) return quantizers.round(x, operation);
      const rows = onnx.reshape(x, [-1, shape.at(-1)!]);
      return onnx.reshape(quantizers.round(rows, operation), shape);
    }
    case "integerMatmul":
      return quantizers.multiply(x, operands[1], operands[2], operation, [
        shape[0],
        node.operands[0].shape[1],
        shape[1],
      ]);
  }
}

/**
 * The largest power of two up to |x|, without bit operations. By Rump's rule, it is the distance between
 * |x| · (2^23 + 1) and the float just below that.
 */
function lowerBinade(onnx: OnnxBuilder, x: string): string {
  const scaled = onnx.op("Mul", [onnx.op("Abs", [x]), onnx.scalar(2 ** 23 + 1)]);
  const previousFloat = onnx.op("Mul", [scaled, onnx.scalar(1 - 2 ** -24)]);
  return onnx.op("Sub", [scaled, previousFloat]);
}

function lowerReduction(onnx: OnnxBuilder, fn: Reduction, x: string, axis: number): string {
  const reduce = (type: string, value: string): string => onnx.op(type, [value, onnx.integers([axis])]);
  switch (fn) {
    case "sum":
      return reduce("ReduceSum", x);
    case "min":
      return reduce("ReduceMin", x);
    case "max":
      return reduce("ReduceMax", x);
    case "argmax":
      return onnx.op("Cast", [onnx.op("ArgMax", [x], { axis })], { to: ELEMENT.f32 });
    case "logSumExp":
      // ReduceLogSumExp is not vectorized, and takes seven times as long as max(x) − max(logSoftmax(x)).
      return onnx.op("Sub", [reduce("ReduceMax", x), reduce("ReduceMax", onnx.op("LogSoftmax", [x], { axis }))]);
  }
}
