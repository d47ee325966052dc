import { sizeOf, sumOf } from "../../base/array.ts";
import type { Node } from "../graph.ts";
import { type Binary, magnitudeBits, type Operation, type Unary } from "../operations.ts";
import { ELEMENT_BYTES } from "../tensor.ts";
import { attention } from "./attention.ts";
import type { Choices } from "./choices.ts";
import { copyOf, type Expression, FORMULAS, OWN_VALUES, type OwnValue } from "./expression.ts";
import { map, rope, stridesOf } from "./elementwise.ts";
import { gemm, matricesOf, type Product, sizesOf } from "./gemm.ts";
import { hadamard } from "./hadamard.ts";
import { gather, largest } from "./indexing.ts";
import { integerProduct } from "./integer_product.ts";
import type { View } from "./kernel.ts";
import type { Launcher } from "./launcher.ts";
import { partOf, type Storage } from "./memory.ts";
import { isElementwise, isProduct, type Plan, sharesMemory, type Step } from "./plan.ts";
import { productPair, ropeProduct } from "./product_pair.ts";
import { reduce } from "./reduce.ts";
import { strassenPair } from "./strassen.ts";
import { summedNorm } from "./summed_norm.ts";
import { norm, packActivations, quantize } from "./vectors.ts";

/**
 * Records the kernels of a plan and returns new storage for each output. An intermediate goes back to the pool after
 * its last use.
 */
export function execute<Name extends string>(
  gpu: Launcher,
  { steps, outputs }: Plan<Name>,
  inputs: ReadonlyMap<Node, Storage>,
): Map<Name, Storage> {
  const stepOf = new Map(steps.map((step) => [step.node, step]));
  const lastReader = new Map<Node, Node>();
  /** The concatenation in whose array a node is computed, if there is one. */
  const concatOf = new Map<Node, Node>();
  for (const { node, operands, partsInPlace = [] } of steps) {
    for (const operand of operands) lastReader.set(ownerOf(operand), node);
    for (const part of partsInPlace) concatOf.set(part, node);
  }
  // An output is read by the caller, after all nodes.
  for (const node of outputs.values()) lastReader.delete(ownerOf(node));

  const storages = new Map(inputs);
  const computed = new Set(inputs.keys());
  /** The storages that this call allocated, and has neither freed nor returned. */
  const temporaries = new Set<Storage>();
  const storageOf = (node: Node): Storage =>
    storages.getOrInsertComputed(node, () => {
      const concat = concatOf.get(node);
      if (concat) {
        const earlierParts = concat.operands.slice(0, concat.operands.indexOf(node));
        return partOf(storageOf(concat), sumOf(earlierParts, bytesOf), bytesOf(node));
      }
      const storage = gpu.memory.allocate(bytesOf(node));
      temporaries.add(storage);
      return storage;
    });
  /** Returns a node's storage, and records its kernels the first time. */
  const valueOf = (node: Node): Storage => {
    const { operation, operands: [operand], shape } = node;
    if (sharesMemory(node)) {
      if (operation.kind !== "slice") return valueOf(operand);
      return partOf(valueOf(operand), operation.start * bytesOf(node) / shape[0], bytesOf(node));
    }
    if (!computed.has(node)) {
      const step = stepOf.get(node)!;
      computed.add(node);
      if (step.keptProduct) computed.add(step.keptProduct);
      if (step.rowSums) computed.add(step.rowSums);
      recordKernels(gpu, step, storageOf(node), valueOf);
    }
    return storageOf(node);
  };
  try {
    for (const { node, operands } of steps) {
      // A scalar gets storage only if something other than an element-wise function asks for it.
      if (node.operation.kind !== "scalar") valueOf(node);
      for (const operand of operands.map(ownerOf)) {
        const storage = storages.get(operand);
        if (!storage || lastReader.get(operand) !== node || !temporaries.has(storage)) continue;
        temporaries.delete(storage);
        storage[Symbol.dispose]();
      }
    }
    const results = new Map<Name, Storage>();
    for (const [name, node] of outputs) {
      const value = valueOf(node);
      // An output needs a copy if it is an input, a part of another array, or returned under another name too.
      results.set(name, temporaries.has(value) ? value : gpu.memory.clone(value));
      temporaries.delete(value);
    }
    return results;
  } finally {
    for (const storage of temporaries) storage[Symbol.dispose]();
  }
}

/** Follows the nodes that share their operands' memory back to the node that owns it. */
function ownerOf(node: Node): Node {
  return sharesMemory(node) ? ownerOf(node.operands[0]) : node;
}

function bytesOf({ shape, dtype }: Node): number {
  return sizeOf(shape) * ELEMENT_BYTES[dtype];
}

/** If the right `factor` of a product is a `Graph.choice`, gives its choices. */
function choicesOf(factor: Node, valueOf: (node: Node) => Storage): Choices | undefined {
  if (factor.operation.kind !== "choice") return undefined;
  const [stack, choices] = factor.operands;
  return { storage: valueOf(choices), runs: choices.shape[0], members: stack.shape[0] / factor.shape[0] };
}

/** The expression for `result`, which is the last of the `fused` nodes if there are any. `arrayOf` reads an operand. */
function expressionOf<Array>(fused: readonly Node[], result: Node, arrayOf: (node: Node) => Array): Expression<Array> {
  const functions = fused.filter(isElementwise);
  const allOperands = new Set([...functions.flatMap(({ operands }) => operands), result]);
  const inputs = [...allOperands].filter((node) => !functions.includes(node));
  const variables = [...inputs, ...functions];
  return {
    inputs: inputs.map((node) => (node.operation.kind === "scalar" ? node.operation.value : arrayOf(node))),
    formulas: functions.map(({ operation, operands }) => ({
      code: FORMULAS[(operation as { fn: Unary | Binary }).fn],
      operands: operands.map((operand) => variables.indexOf(operand)),
    })),
  };
}

/** Records the kernels of one step, which write to `out`. */
function recordKernels(gpu: Launcher, step: Step, out: Storage, valueOf: (node: Node) => Storage): void {
  const { node, fused, partsInPlace = [], keptProduct, rowSums } = step;
  const { operation, operands, shape } = node;
  const [x, y] = operands;
  const outView: View = { storage: out, strides: stridesOf(shape) };
  /** Shows the array of a node, or for a slice or a transpose that has none, the array of its operand. */
  const ownView = (shown: Node): View => {
    const hasArray = shown !== node && !fused.includes(shown);
    if (hasArray) return { storage: valueOf(shown), strides: stridesOf(shown.shape) };
    const { storage, strides } = ownView(shown.operands[0]);
    const { operation } = shown;
    if (operation.kind === "transpose") return { storage, strides: operation.order.map((axis) => strides[axis]) };
    const { axis, start } = operation as Extract<Operation, { kind: "slice" }>;
    return { storage, strides: shown.shape[axis] > 1 ? strides : strides.with(axis, 0), offset: start * strides[axis] };
  };
  const broadcastView = (shown: Node): View => {
    const view = ownView(shown);
    return { ...view, strides: [...Array<number>(shape.length - shown.shape.length).fill(0), ...view.strides] };
  };
  const productOf = ({ operation, operands: [a, b] }: Node): Product => {
    const { transposeA, transposeB } = operation as Extract<Operation, { kind: "matmul" }>;
    return {
      sizes: sizesOf(shape, a.shape, transposeA),
      out: matricesOf(out, shape),
      a: matricesOf(valueOf(a), a.shape, transposeA),
      b: matricesOf(valueOf(b), b.shape, transposeB),
      choices: choicesOf(b, valueOf),
    };
  };
  switch (operation.kind) {
    case "input":
    case "call":
    case "reshape":
    case "choice":
      throw new RangeError(`A node of kind ${operation.kind} has no kernel`);
    case "scalar":
      return map(gpu, copyOf<View>(operation.value), shape, outView);
    case "unary":
    case "binary": {
      const products = fused.filter(isProduct);
      if (products.length === 0) return map(gpu, expressionOf([...fused, node], node, broadcastView), shape, outView);
      const viewOf = (shown: Node): View | OwnValue => OWN_VALUES[products.indexOf(shown)] ?? broadcastView(shown);
      const epilogue = expressionOf([...fused, node], node, viewOf);
      if (products.length === 1) {
        const plainOut = keptProduct && matricesOf(valueOf(keptProduct), shape);
        return gemm(gpu, { ...productOf(products[0]), epilogue, plainOut });
      }
      const [[a, b], [, twin]] = products.map(({ operands }) => operands);
      const arrays = { out, a: valueOf(a), b: valueOf(b), twin: valueOf(twin) };
      const sizes = [...shape, a.shape[1]];
      if (step.mixing) return strassenPair(gpu, arrays, sizes, epilogue as Expression<OwnValue>, step.mixing);
      return productPair(gpu, arrays, sizes, epilogue);
    }
    case "transpose":
    case "slice":
      return map(gpu, copyOf(ownView(node)), shape, outView);
    case "concat": {
      let offset = 0;
      for (const part of operands) {
        if (!partsInPlace.includes(part)) map(gpu, copyOf(ownView(part)), part.shape, { ...outView, offset });
        offset += part.shape[operation.axis] * outView.strides[operation.axis];
      }
      return;
    }
    case "gather":
      return gather(gpu, out, operands.map(valueOf), x.shape, shape[0]);
    case "largest":
      return largest(gpu, out, valueOf(x), x.shape, shape.at(-1)!);
    case "reduce":
      return reduce(gpu, out, expressionOf(fused, x, valueOf), x.shape, operation);
    case "matmul":
      return gemm(gpu, productOf(node));
    case "norm":
      if (!rowSums) return norm(gpu, out, valueOf(x), shape, operation);
      return summedNorm(
        gpu,
        { out, sums: valueOf(rowSums), x: valueOf(x) },
        rowSums.operands[0].shape,
        operation.epsilon,
      );
    case "rope": {
      if (fused.length === 0) return rope(gpu, out, operands.map(valueOf), shape, y.shape[1]);
      const [product] = fused;
      const [a, b, cos, sin] = [...product.operands, ...operands.slice(1)].map(valueOf);
      return ropeProduct(gpu, { out, a, b, cos, sin }, [...shape, product.operands[0].shape[1]]);
    }
    case "attention":
      return attention(gpu, out, operands.map(valueOf), { ...operation, q: x.shape, v: operands[2].shape });
    case "hadamard":
      return hadamard(gpu, out, operands.map(valueOf), shape, y?.shape[0] ?? 1);
    case "quantize":
      if (node.dtype === "i8") return packActivations(gpu, out, valueOf(x), x.shape, operation);
      return quantize(gpu, out, valueOf(x), shape, operation);
    case "integerMatmul":
      if (x.dtype === "i8") {
        const arrays = { out, activations: valueOf(x), codes: valueOf(y), scales: valueOf(operands[2]) };
        const choices = choicesOf(y, valueOf);
        return integerProduct(gpu, { ...arrays, choices }, [...shape, y.shape[0]], magnitudeBits(operation));
      }
      // The plan has rounded x already, so this is a float product that reads b as int8 codes.
      return gemm(gpu, {
        sizes: sizesOf(shape, x.shape),
        out: matricesOf(out, shape),
        a: matricesOf(valueOf(x), x.shape),
        b: { ...matricesOf(valueOf(y), y.shape), layout: "i8 blocks" },
        scales: valueOf(operands[2]),
        choices: choicesOf(y, valueOf),
      });
  }
}
