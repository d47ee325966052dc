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
  const { nodes, inputs, outputs } = withSharedRounding(traced);
  const lastUser = new Map<Node, Node | undefined>();
  for (const node of nodes) for (const operand of node.operands) lastUser.set(sourceOf(operand), node);
  for (const node of outputs.values()) lastUser.set(sourceOf(node), undefined);

  const values = new Map([...inputs].map(([node, tensor]) => [node, storageOf(tensor)]));
  const owned = new Set<Storage>();
  const valueOf = (operand: Node): Storage => {
    const node = sourceOf(operand);
    if (!values.has(node)) {
      const out = gpu.floats(sizeOf(node.shape));
      owned.add(out);
      values.set(node, out);
      record(gpu, node, out, valueOf);
    }
    return values.get(node)!;
  };
  try {
    for (const node of nodes) {
      // A scalar gets storage only if something other than an element-wise function asks for it.
      if (node.operation.kind !== "scalar") valueOf(node);
      for (const operand of node.operands.map(sourceOf)) {
        const value = values.get(operand);
        if (value && lastUser.get(operand) === node && owned.delete(value)) value[Symbol.dispose]();
      }
    }
    return new Map([...outputs].map(([name, node]) => {
      const value = valueOf(node);
      return [name, owned.delete(value) ? value : gpu.memory.clone(value)];
    }));
  } finally {
    for (const storage of owned) storage[Symbol.dispose]();
  }
}

/** Gives each integer product an operand that is already rounded, once for all the products that share it. */
function withSharedRounding<Name extends string>(traced: Trace<Name>): Trace<Name> {
  const nodes: Node[] = [];
  const rebuilt = new Map<Node, Node>();
  const rounded = new Map<string, Node>();
  for (const node of traced.nodes) {
    const { id, operation, shape } = node;
    const operands = node.operands.map((operand) => rebuilt.get(operand)!);
    if (operation.kind === "integerMatmul") {
      const [x, key] = [operands[0], `${[operands[0].id, operation.bits, operation.clip, operation.reach]}`];
      if (!rounded.has(key)) {
        rounded.set(key, new Node(id, { ...operation, kind: "quantize" }, [x], x.shape));
        nodes.push(rounded.get(key)!);
      }
      operands[0] = rounded.get(key)!;
    }
    rebuilt.set(node, operands.length > 0 ? new Node(id, operation, operands, shape) : node);
    nodes.push(rebuilt.get(node)!);
  }
  return { ...traced, nodes, outputs: new Map([...traced.outputs].map(([name, node]) => [name, rebuilt.get(node)!])) };
}

/** The node whose memory holds a node's elements. */
function sourceOf(node: Node): Node {
  return node.operation.kind === "reshape" ? sourceOf(node.operands[0]) : node;
}

function record(
  gpu: Launcher,
  { operation, operands, shape }: Node,
  out: Storage,
  valueOf: (node: Node) => Storage,
): void {
  const [x, y] = operands;
  const whole: View = { storage: out, strides: stridesOf(shape) };
  const viewOf = (node: Node): View => {
    const missing = Array<number>(shape.length - node.shape.length).fill(1);
    return { storage: valueOf(node), strides: stridesOf([...missing, ...node.shape]) };
  };
  switch (operation.kind) {
    case "input":
    case "call":
    case "reshape":
      throw new RangeError(`A node of kind ${operation.kind} has no kernel`);
    case "scalar":
      return map(gpu, FORMULAS.copy, shape, whole, [operation.value]);
    case "unary":
    case "binary": {
      const sources = operands.map((node) => (node.operation.kind === "scalar" ? node.operation.value : viewOf(node)));
      return map(gpu, FORMULAS[operation.fn], shape, whole, sources);
    }
    case "transpose": {
      const { storage, strides } = viewOf(x);
      return map(gpu, FORMULAS.copy, shape, whole, [{
        storage,
        strides: operation.order.map((axis) => strides[axis]),
      }]);
    }
    case "slice": {
      const view = viewOf(x);
      return map(gpu, FORMULAS.copy, shape, whole, [{
        ...view,
        offset: operation.start * view.strides[operation.axis],
      }]);
    }
    case "concat": {
      let offset = 0;
      for (const part of operands) {
        map(gpu, FORMULAS.copy, part.shape, { ...whole, offset }, [viewOf(part)]);
        offset += part.shape[operation.axis] * whole.strides[operation.axis];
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
      return gemm(gpu, {
        sizes: sizesOf(shape, x.shape),
        out: matricesOf(out, shape),
        a: matricesOf(valueOf(x), x.shape),
        b: { ...matricesOf(valueOf(y), y.shape), layout: "i8 blocks" },
        scales: valueOf(operands[2]),
      });
  }
}
