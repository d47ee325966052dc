/**
 * Decides which kernels compute a trace. A chain of element-wise functions becomes one kernel, with no arrays between,
 * and so does a large product, or a pair of them, with the chain that follows. A product also takes in a RoPE that
 * follows it, and a norm the sum of its rows. Nodes that only rearrange whole rows need no kernel.
 */
import { sizeOf } from "../../base/array.ts";
import { Node } from "../graph.ts";
import { magnitudeBits, quantizerId, type RowMixing } from "../operations.ts";
import type { Trace } from "../trace.ts";
import { TILE_MULTIPLE } from "./candidates.ts";
import { MAX_SUM_LENGTH } from "./gemm.ts";
import { fitsPackedProduct, ROW_TRAILER_BYTES } from "./integer_product.ts";
import { strassenSuits } from "./strassen.ts";
import { summedNormFits } from "./summed_norm.ts";

/** Every adapter gives a shader eight storage buffers. A reduction writes two, and one is left to spare. */
const MAX_ARRAYS = 5;
/** With more scalars than this, the parameters of a kernel with that many arrays would not fit its uniforms. */
const MAX_SCALARS = 12;
/** A longer chain would save little more, and take longer to compile. */
const MAX_FUSED_NODES = 24;
/** A product with a chain of functions is a shader of its own, which only a large result repays. */
export const MIN_FUSED_PRODUCT_SIZE = 2 ** 20;
/** Rows share memory with a larger array only if they start at a multiple of this many floats, as vector loads need. */
const SHARED_ROWS_ALIGNMENT = 4;

/** The kernels that compute one node into an array. */
export interface Step {
  readonly node: Node;
  /** The nodes that are computed on the way, and get no array. They are in order of execution. */
  readonly fused: readonly Node[];
  /** The nodes that `node` and the fused nodes read. Each is a scalar, or has an array of its own. */
  readonly operands: readonly Node[];
  /** For a concatenation, the parts that their own steps write straight into its array. */
  readonly partsInPlace?: readonly Node[];
  /** A fused product that gets an array after all, because it is an output. */
  readonly keptProduct?: Node;
  /** For a norm, a sum of its rows that the step computes too. */
  readonly rowSums?: Node;
  /** For a pair of products by Strassen's method, the `RowMixing` that allows it. */
  readonly mixing?: RowMixing;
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
  keptProduct?: Node;
}

/** Plans a trace that has no calls. A node is fused into a step if nothing outside that step reads it. */
export function planOf<Name extends string>(traced: Trace<Name>, usesStrassen = true): Plan<Name> {
  const { nodes, outputs } = withSharedQuantization(traced);
  const outputNodes = new Set(outputs.values());
  const readersOf = new Map<Node, Node[]>(nodes.map((node) => [node, []]));
  const stepOf = new Map<Node, GrowingStep>();
  const steps: GrowingStep[] = [];
  for (const node of nodes.toReversed()) {
    const readers = readersOf.get(node)!;
    const isOutput = outputNodes.has(node);
    const step = stepOf.get(readers[0]);
    const isPrivate = readers.every((reader) => stepOf.get(reader) === step && takesFusedOperands(reader));
    if (step && isPrivate && (!isOutput || canKeep(step, node)) && tryToFuse(step, node)) {
      stepOf.set(node, step);
      if (isOutput) step.keptProduct = node;
    } else {
      steps.push({ node, fused: [], operands: [...new Set(node.operands)] });
      stepOf.set(node, steps.at(-1)!);
    }
    for (const operand of node.operands) readersOf.get(operand)!.push(node);
  }
  const hasOneUse = (node: Node): boolean => readersOf.get(node)!.length === 1 && !outputNodes.has(node);
  const finalSteps = steps.toReversed()
    .map((step) => withPartsInPlace(step, hasOneUse))
    .map((step) => withProductBeforeRope(step, hasOneUse))
    .map((step) => withRowSums(step, steps))
    .map((step) => usesStrassen ? withStrassen(step) : step);
  const takenIn = new Set(finalSteps.flatMap(({ fused, rowSums }) => [...fused, rowSums]));
  return { steps: finalSteps.filter(({ node }) => !takenIn.has(node)), outputs };
}

/** A step computes its pair of products by Strassen's method if both may mix rows, and its chain reads no arrays. */
function withStrassen(step: Step): Step {
  const { node, fused } = step;
  const [mixing, twinMixing] = fused.filter(isProduct).map(mixingOf);
  if (!mixing || mixing !== twinMixing) return step;
  const functionOperands = [...fused, node].filter((part) => !isProduct(part)).flatMap(({ operands }) => operands);
  const readsArrays = functionOperands.some((operand) => !isScalar(operand) && !fused.includes(operand));
  return readsArrays ? step : { ...step, mixing };
}

/** The `RowMixing` of a product, if it has one and its weight suits Strassen's method. */
function mixingOf({ operation, operands: [, weight] }: Node): RowMixing | undefined {
  return operation.kind === "matmul" && strassenSuits(weight.shape) ? operation.mixing : undefined;
}

/** A step of an RMS norm takes in another of the `steps` that sums its rows, or each of some long runs of them. */
function withRowSums(step: Step, steps: readonly Step[]): Step {
  const norm = step.node;
  if (norm.operation.kind !== "norm" || norm.operation.centred) return step;
  const sumsRows = ({ operation, operands: [runs] }: Node): boolean => {
    if (operation.kind !== "reduce" || operation.fn !== "sum" || operation.axis !== runs.shape.length - 2) return false;
    const source = runs.operation.kind === "reshape" ? runs.operands[0] : runs;
    const [rows, width] = runs.shape.slice(-2);
    const isLarge = rows * width >= MIN_FUSED_PRODUCT_SIZE;
    return source === norm && width === norm.shape.at(-1) && isLarge && summedNormFits(rows, width);
  };
  return { ...step, rowSums: steps.find(({ node }) => sumsRows(node))?.node };
}

/** A step of RoPE takes in a large linear layer whose heads it alone reads, if it rotates all of their channels. */
function withProductBeforeRope(step: Step, hasOneUse: (node: Node) => boolean): Step {
  const { operation, operands: [heads, cos, sin], shape } = step.node;
  if (operation.kind !== "rope" || heads.operation.kind !== "reshape") return step;
  const [product] = heads.operands;
  if (!isPairable(product) || !hasOneUse(heads) || !hasOneUse(product)) return step;
  const [tokens, , size] = shape;
  // A smaller head would leave a part of each tile empty.
  const suitsKernel = product.shape[0] === tokens && size === 2 * cos.shape[1] && size % TILE_MULTIPLE === 0;
  if (!suitsKernel || sizeOf(shape) < MIN_FUSED_PRODUCT_SIZE) return step;
  return { ...step, fused: [product, heads], operands: [...product.operands, cos, sin] };
}

/** Whether a node lies in the memory of its operand. That holds for a reshape, a choice, and a slice of whole rows. */
export function sharesMemory({ operation, operands, shape }: Node): boolean {
  if (operation.kind !== "slice") return operation.kind === "reshape" || operation.kind === "choice";
  return operation.axis === 0 && operands[0].dtype === "f32" && hasAlignedRows(shape);
}

function hasAlignedRows(shape: readonly number[]): boolean {
  return sizeOf(shape.slice(1)) % SHARED_ROWS_ALIGNMENT === 0;
}

/** If a step joins whole rows, it need not copy a part that a kernel computes for it alone. */
function withPartsInPlace(step: Step, hasOneUse: (node: Node) => boolean): Step {
  const { operation, operands, shape } = step.node;
  if (operation.kind !== "concat" || operation.axis !== 0 || !hasAlignedRows(shape)) return step;
  const hasKernel = (part: Node): boolean => part.operands.length > 0 && !sharesMemory(part);
  return { ...step, partsInPlace: operands.filter((part) => hasKernel(part) && hasOneUse(part)) };
}

/** Whether a node is a product of f32 matrices. */
export function isProduct({ operation }: Node): boolean {
  return operation.kind === "matmul";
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

/** Whether a node is a product whose kernel can go on to compute an element-wise step. */
function canEndIn(step: Step, node: Node): boolean {
  if (!isProduct(node) || node.operands[1].operation.kind === "choice") return false;
  const others = step.fused.filter(isProduct);
  const hasRoom = others.length === 0 || (others.length === 1 && !step.keptProduct && canPair(node, others[0]));
  // Only a fused pair mixes rows. That changes its result, and so must not depend on how many windows are joined.
  const isWorthFusing = sizeOf(node.shape) >= MIN_FUSED_PRODUCT_SIZE || mixingOf(node) !== undefined;
  return hasRoom && isWorthFusing && `${node.shape}` === `${step.node.shape}`;
}

/** Whether `productPair` can compute two products of the same shape. They must have the same input. */
function canPair(first: Node, second: Node): boolean {
  return isPairable(first) && isPairable(second) && first.operands[0] === second.operands[0];
}

/** Whether a node is a linear layer that the kernels of product_pair.ts can compute. */
function isPairable({ operation, operands: [input, weight] }: Node): boolean {
  const isLinear = operation.kind === "matmul" && !operation.transposeA && operation.transposeB;
  return isLinear && weight.operation.kind !== "choice" && input.shape.length === 2 && input.shape[1] <= MAX_SUM_LENGTH;
}

/** Whether a step's kernel could store a node beside its own result. Only that of a single product can. */
function canKeep(step: Step, node: Node): boolean {
  return isProduct(node) && !step.fused.some(isProduct);
}

/** Moves one of a step's operands into the step, if its kernel can compute that too. */
function tryToFuse(step: GrowingStep, node: Node): boolean {
  // A reduction reads all of its arrays at the same position, so they can be neither views nor broadcast.
  const keepsSize = node.operands.every((operand) => isScalar(operand) || sizeOf(operand.shape) === sizeOf(node.shape));
  const suitsMap = isElementwise(node) || isView(node) || canEndIn(step, node);
  const suitsKernel = isElementwise(step.node) ? suitsMap : isElementwise(node) && keepsSize;
  if (!suitsKernel || step.fused.length === MAX_FUSED_NODES) return false;

  const fused = [node, ...step.fused];
  const computed = [...fused, step.node].filter((reader) => !isView(reader));
  // Each view takes a binding of its own, even if another shows the same array. So does each factor of a product.
  const functionOperands = computed.filter((reader) => !isProduct(reader)).flatMap(({ operands }) => operands);
  const factors = computed.filter(isProduct).flatMap(({ operands }) => operands);
  const bound = [...new Set(functionOperands.filter((operand) => !computed.includes(operand))), ...factors];
  const scalarCount = bound.filter(isScalar).length;
  if (scalarCount > MAX_SCALARS || bound.length - scalarCount > MAX_ARRAYS) return false;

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
