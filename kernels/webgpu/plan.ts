/**
 * Decides which kernels compute a trace. A chain of element-wise functions becomes one kernel, with no arrays between.
 */
import { sizeOf } from "../../base/array.ts";
import { Node } from "../graph.ts";
import { magnitudeBits, quantizerId } from "../operations.ts";
import type { Trace } from "../trace.ts";
import { fitsPackedProduct, ROW_TRAILER_BYTES } from "./integer_product.ts";

/** Every adapter gives a shader eight storage buffers. A reduction writes two, and one is left to spare. */
const MAX_ARRAYS = 5;
/** With more scalars than this, the parameters of a kernel with that many arrays would not fit its uniforms. */
const MAX_SCALARS = 12;
/** A longer chain would save little more, and take longer to compile. */
const MAX_FUSED_NODES = 24;

/** The kernels that compute one node into an array. */
export interface Step {
  readonly node: Node;
  /** The nodes that are computed on the way, and get no array. They are in order of execution. */
  readonly fused: readonly Node[];
  /** The nodes that `node` and the fused nodes read. Each is a scalar, or has an array of its own. */
  readonly operands: readonly Node[];
}

/** The steps of a trace in order of execution, and its outputs among their nodes. */
export interface Plan<Name extends string = string> {
  readonly steps: readonly Step[];
  readonly outputs: ReadonlyMap<Name, Node>;
}

/** A step that may still take in more nodes. */
interface GrowingStep extends Step {
  fused: Node[];
  operands: Node[];
}

/** Plans a trace that has no calls. A node is fused into a step if nothing outside that step reads it. */
export function planOf<Name extends string>(traced: Trace<Name>): Plan<Name> {
  const { nodes, outputs } = withSharedQuantization(traced);
  const outputNodes = new Set(outputs.values());
  const readersOf = new Map<Node, Node[]>(nodes.map((node) => [node, []]));
  const stepOf = new Map<Node, GrowingStep>();
  const steps: GrowingStep[] = [];
  for (const node of nodes.toReversed()) {
    const readers = readersOf.get(node)!;
    const step = outputNodes.has(node) ? undefined : stepOf.get(readers[0]);
    const isPrivate = readers.every((reader) => stepOf.get(reader) === step && takesFusedOperands(reader));
    if (step && isPrivate && tryToFuse(step, node)) {
      stepOf.set(node, step);
    } else {
      steps.push({ node, fused: [], operands: [...new Set(node.operands)] });
      stepOf.set(node, steps.at(-1)!);
    }
    for (const operand of node.operands) readersOf.get(operand)!.push(node);
  }
  return { steps: steps.reverse(), outputs };
}

/** Whether a node is a function of one or two numbers at each index. */
export function isElementwise({ operation }: Node): boolean {
  return operation.kind === "unary" || operation.kind === "binary";
}

/** Whether a kernel can read a node through other strides of its operand. */
export function isView({ operation }: Node): boolean {
  return operation.kind === "slice" || operation.kind === "transpose";
}

function takesFusedOperands(node: Node): boolean {
  return isElementwise(node) || node.operation.kind === "reduce";
}

function isScalar({ operation }: Node): boolean {
  return operation.kind === "scalar";
}

/** Moves one of a step's operands into the step, if its kernel can compute that too. */
function tryToFuse(step: GrowingStep, node: Node): boolean {
  // A reduction reads all of its arrays at the same position, so they can be neither views nor broadcast.
  const keepsSize = node.operands.every((operand) => isScalar(operand) || sizeOf(operand.shape) === sizeOf(node.shape));
  const suitsKernel = isElementwise(step.node) ? isElementwise(node) || isView(node) : isElementwise(node) && keepsSize;
  if (!suitsKernel || step.fused.length === MAX_FUSED_NODES) return false;

  const fused = [node, ...step.fused];
  const functions = [...fused, step.node].filter((reader) => !isView(reader));
  // Each view takes a binding of its own, even if another shows the same array.
  const bound = new Set(
    functions.flatMap(({ operands }) => operands).filter((operand) => !functions.includes(operand)),
  );
  const scalarCount = [...bound].filter(isScalar).length;
  if (scalarCount > MAX_SCALARS || bound.size - scalarCount > MAX_ARRAYS) return false;

  step.fused = fused;
  step.operands = [...new Set([...step.operands.filter((operand) => operand !== node), ...node.operands])];
  return true;
}

/**
 * Rewrites a trace so that each `integerMatmul` reads the result of a `quantize` node. Products with the same input and
 * quantizer, such as q, k and v, share that node. Its type is i8 if it holds packed codes, and f32 if rounded values.
 */
function withSharedQuantization<Name extends string>(traced: Trace<Name>): Pick<Trace<Name>, "nodes" | "outputs"> {
  const nodes: Node[] = [];
  const replacements = new Map<Node, Node>();
  const quantizeNodes = new Map<string, Node>();
  for (const node of traced.nodes) {
    const { id, operation, shape } = node;
    const operands = node.operands.map((operand) => replacements.get(operand)!);
    if (operation.kind === "integerMatmul") {
      const [x, codes] = operands;
      const isPacked = fitsPackedProduct(magnitudeBits(operation), codes.shape);
      const key = `${x.id}/${quantizerId(operation)}/${isPacked}`;
      if (!quantizeNodes.has(key)) {
        const quantizedShape = isPacked ? [x.shape[0], x.shape[1] + ROW_TRAILER_BYTES] : x.shape;
        const quantized = new Node(
          id,
          { ...operation, kind: "quantize" },
          [x],
          quantizedShape,
          isPacked ? "i8" : "f32",
        );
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
  return { nodes, outputs };
}
