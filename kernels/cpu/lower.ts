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

/** The ONNX model of a trace. Its inputs are `in0`, `in1`, … and its outputs `out0`, `out1`, …, in the trace's order. */
export function lower({ nodes, outputs }: Trace): OnnxBuilder {
  const onnx = new OnnxBuilder();
  const quantizers = new QuantizerLowering(onnx);
  const names = new Map<Node, string>();
  let inputs = 0;
  for (const node of nodes) {
    const name = node.operation.kind === "input"
      ? onnx.input(`in${inputs++}`, node.dtype, node.shape)
      : lowerNode(onnx, quantizers, node, node.operands.map((operand) => names.get(operand)!));
    names.set(node, name);
  }
  [...outputs.values()].forEach((node, i) => {
    const name = names.get(node)!;
    onnx.output(`out${i}`, keepsLayout(nodes, node) ? onnx.beforeReshape(name) : name, node.dtype);
  });
  return onnx;
}

/** The shape of each output of `lower`'s model, which has the elements of the trace's output in their order. */
export function outputShapes({ nodes, outputs }: Trace): (readonly number[])[] {
  return [...outputs.values()].map((node) =>
    keepsLayout(nodes, node) ? hadamardLayout(node.shape, node.operands[1]?.shape[0]) : node.shape
  );
}

/** Reshaping into an output is a copy on one core, which takes longer than a Hadamard transform itself. */
function keepsLayout(nodes: readonly Node[], output: Node): boolean {
  return output.operation.kind === "hadamard" && !nodes.some(({ operands }) => operands.includes(output));
}

/** Adds the ONNX nodes of one operation on the values named `operands`, and gives the name of its result. */
export function lowerNode(onnx: OnnxBuilder, quantizers: QuantizerLowering, node: Node, operands: string[]): string {
  const { operation, shape } = node;
  const [x] = operands;
  switch (operation.kind) {
    case "input":
    case "call":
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
    case "largest":
      return onnx.op("Cast", [onnx.outputsOf("TopK", [x, onnx.integers(shape)], 2)[1]], { to: ELEMENT.f32 });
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
      const turned = onnx.op("com.microsoft.RotaryEmbedding", [flat, onnx.integers([0]), ...operands.slice(1)], {
        num_heads: heads,
        rotary_embedding_dim: 2 * node.operands[1].shape[1],
      });
      return onnx.reshape(turned, [-1, heads, size]);
    }
    case "attention":
      return lowerAttention(onnx, operands, shape, node.operands[1].shape, operation);
    case "hadamard":
      return onnx.reshape(lowerHadamard(onnx, x, shape.at(-1)!, operands[1], node.operands[1]?.shape[0]), shape);
    case "quantize":
      return onnx.reshape(quantizers.round(onnx.reshape(x, [-1, shape.at(-1)!]), operation), shape);
    case "integerMatmul":
      return quantizers.multiply(x, operands[1], operands[2], operation);
  }
}

/** By Rump's rule: |x| · (2^23 + 1) and the float before it lie exactly that far apart. */
function lowerBinade(onnx: OnnxBuilder, x: string): string {
  const far = onnx.op("Mul", [onnx.op("Abs", [x]), onnx.scalar(2 ** 23 + 1)]);
  return onnx.op("Sub", [far, onnx.op("Mul", [far, onnx.scalar(1 - 2 ** -24)])]);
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
      // ReduceLogSumExp is not vectorized, and takes seven times as long.
      return onnx.op("Sub", [reduce("ReduceMax", x), reduce("ReduceMax", onnx.op("LogSoftmax", [x], { axis }))]);
  }
}
