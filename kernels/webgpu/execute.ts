import { sizeOf } from "../../base/array.ts";
import { Node } from "../graph.ts";
import type { Tensor } from "../tensor.ts";
import type { Trace } from "../trace.ts";
import { attention } from "./attention.ts";
import { FORMULAS, map, rope, stridesOf } from "./elementwise.ts";
import { gemm, matricesOf, sizesOf } from "./gemm.ts";
import { hadamard } from "./hadamard.ts";
import { gather, largest } from "./indexing.ts";
import type { View } from "./kernel.ts";
import type { Launcher } from "./launcher.ts";
import type { Storage } from "./memory.ts";
import { reduce } from "./reduce.ts";
import { norm, quantize } from "./vectors.ts";

/**
 * Records the kernels of a trace and returns new storage for each output. An intermediate goes back to the pool after
 * its last use.
 */
export function execute<Name extends string>(
  gpu: Launcher,
  traced: Trace<Name>,
  storageOf: (tensor: Tensor) => Storage,
): Map<Name, Storage> {
  const { nodes, inputs, outputs } = withSharedQuantization(traced);
  const lastReader = new Map<Node, Node>();
  for (const node of nodes) {
    for (const operand of node.operands) lastReader.set(withoutReshapes(operand), node);
  }
  // An output is read by the caller, after all nodes.
  for (const node of outputs.values()) lastReader.delete(withoutReshapes(node));

  const values = new Map([...inputs].map(([node, tensor]) => [node, storageOf(tensor)]));
  /** The storages that this call allocated, and has neither freed nor returned. */
  const temporaries = new Set<Storage>();
  /** Returns a node's storage, and records its kernels the first time. */
  const valueOf = (operand: Node): Storage => {
    const node = withoutReshapes(operand);
    if (!values.has(node)) {
      const out = gpu.floats(sizeOf(node.shape));
      temporaries.add(out);
      values.set(node, out);
      recordKernels(gpu, node, out, valueOf);
    }
    return values.get(node)!;
  };
  try {
    for (const node of nodes) {
      // A scalar gets storage only if something other than an element-wise function asks for it.
      if (node.operation.kind !== "scalar") valueOf(node);
      for (const operand of node.operands.map(withoutReshapes)) {
        const value = values.get(operand);
        if (!value || lastReader.get(operand) !== node || !temporaries.has(value)) continue;
        temporaries.delete(value);
        value[Symbol.dispose]();
      }
    }
    const results = new Map<Name, Storage>();
    for (const [name, node] of outputs) {
      const value = valueOf(node);
      // An output that is an input, or that is returned under another name too, needs a copy.
      results.set(name, temporaries.has(value) ? value : gpu.memory.clone(value));
      temporaries.delete(value);
    }
    return results;
  } finally {
    for (const storage of temporaries) storage[Symbol.dispose]();
  }
}

/**
 * Rewrites a trace so that each `integerMatmul` reads the result of a `quantize` node. Products with the same input and
 * quantizer, such as q, k and v, share that node.
 */
function withSharedQuantization<Name extends string>(traced: Trace<Name>): Trace<Name> {
  const nodes: Node[] = [];
  const replacements = new Map<Node, Node>();
  const quantizeNodes = new Map<string, Node>();
  for (const node of traced.nodes) {
    const { id, operation, shape } = node;
    const operands = node.operands.map((operand) => replacements.get(operand)!);
    if (operation.kind === "integerMatmul") {
      const [x] = operands;
      const key = `${x.id}/${operation.bits}/${operation.clip}/${operation.clipStdDevs}`;
      if (!quantizeNodes.has(key)) {
        const quantized = new Node(id, { ...operation, kind: "quantize" }, [x], x.shape);
        quantizeNodes.set(key, quantized);
        nodes.push(quantized);
      }
      operands[0] = quantizeNodes.get(key)!;
    }
    const replacement = operands.length > 0 ? new Node(id, operation, operands, shape) : node;
    replacements.set(node, replacement);
    nodes.push(replacement);
  }
  const outputs = new Map([...traced.outputs].map(([name, node]) => [name, replacements.get(node)!]));
  return { ...traced, nodes, outputs };
}

/** A reshape shares its operand's memory. This follows reshapes back to the node that owns the memory. */
function withoutReshapes(node: Node): Node {
  return node.operation.kind === "reshape" ? withoutReshapes(node.operands[0]) : node;
}

/** Records the kernels that compute one node into `out`. */
function recordKernels(
  gpu: Launcher,
  { operation, operands, shape }: Node,
  out: Storage,
  valueOf: (node: Node) => Storage,
): void {
  const [x, y] = operands;
  const outView: View = { storage: out, strides: stridesOf(shape) };
  const viewOf = (node: Node): View => {
    const leadingOnes = Array<number>(shape.length - node.shape.length).fill(1);
    return { storage: valueOf(node), strides: stridesOf([...leadingOnes, ...node.shape]) };
  };
  switch (operation.kind) {
    case "input":
    case "call":
    case "reshape":
      throw new RangeError(`A node of kind ${operation.kind} has no kernel`);
    case "scalar":
      return map(gpu, FORMULAS.copy, shape, outView, [operation.value]);
    case "unary":
    case "binary": {
      const sources = operands.map((node) => (node.operation.kind === "scalar" ? node.operation.value : viewOf(node)));
      return map(gpu, FORMULAS[operation.fn], shape, outView, sources);
    }
    case "transpose": {
      const view = viewOf(x);
      const strides = operation.order.map((axis) => view.strides[axis]);
      return map(gpu, FORMULAS.copy, shape, outView, [{ ...view, strides }]);
    }
    case "slice": {
      const view = viewOf(x);
      const offset = operation.start * view.strides[operation.axis];
      return map(gpu, FORMULAS.copy, shape, outView, [{ ...view, offset }]);
    }
    case "concat": {
      let offset = 0;
      for (const part of operands) {
        map(gpu, FORMULAS.copy, part.shape, { ...outView, offset }, [viewOf(part)]);
        offset += part.shape[operation.axis] * outView.strides[operation.axis];
      }
      return;
    }
    case "gather":
      return gather(gpu, out, operands.map(valueOf), x.shape, shape[0]);
    case "largest":
      return largest(gpu, out, valueOf(x), x.shape[0], shape[0]);
    case "reduce":
      return reduce(gpu, out, valueOf(x), x.shape, operation);
    case "matmul":
      return gemm(gpu, {
        sizes: sizesOf(shape, x.shape, operation.transposeA),
        out: matricesOf(out, shape),
        a: matricesOf(valueOf(x), x.shape, operation.transposeA),
        b: matricesOf(valueOf(y), y.shape, operation.transposeB),
      });
    case "norm":
      return norm(gpu, out, valueOf(x), shape, operation);
    case "rope":
      return rope(gpu, out, operands.map(valueOf), shape, y.shape[1]);
    case "attention":
      return attention(gpu, out, operands.map(valueOf), { ...operation, q: shape, k: y.shape });
    case "hadamard":
      return hadamard(gpu, out, operands.map(valueOf), shape, y?.shape[0] ?? 1);
    case "quantize":
      return quantize(gpu, out, valueOf(x), shape, operation);
    case "integerMatmul":
      // `withSharedQuantization` has rounded x already, so this is a float product that reads b as int8 codes.
      return gemm(gpu, {
        sizes: sizesOf(shape, x.shape),
        out: matricesOf(out, shape),
        a: matricesOf(valueOf(x), x.shape),
        b: { ...matricesOf(valueOf(y), y.shape), layout: "i8 blocks" },
        scales: valueOf(operands[2]),
      });
  }
}
