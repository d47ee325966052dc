/** Automatic differentiation of a graph. The gradient of the loss for a value is also called its cotangent. */
import { sumOf } from "../base/array.ts";
import { attentionGradients } from "./gradients_attention.ts";
import {
  binaryGradient,
  integerMatmulGradient,
  normGradient,
  rangeGradient,
  reductionGradient,
  unaryGradient,
} from "./gradients_rules.ts";
import { padded, summedTo } from "./gradients_shapes.ts";
import type { Graph, Node, Operand } from "./graph.ts";
import type { Quantizer, RoutineGradient } from "./operations.ts";

/** How gradients pass through operations that have no useful derivative. */
export interface GradientOptions {
  /**
   * Whether `quantize` also passes a gradient to the extremes that set its range, and none to the values that it
   * clips, as OmniQuant's does. Otherwise, and with `clipStdDevs`, it counts as the identity, as SpinQuant's does.
   */
  readonly throughRanges?: boolean;
  /** Values that count as constants, as after PyTorch's `detach`. */
  readonly fixed?: readonly Operand[];
}

/**
 * Reverse mode: appends to `graph` the gradient of Σ output · cotangent, over all `seeds`, for each of `operands`. It
 * adds only ordinary operations, so every back end runs the result. A cotangent has its output's shape.
 *
 * `round` counts as the identity. At a tie, `min` and `max` of two operands choose the first, so a clamp passes the
 * gradient of a value on its bound; the extremes of a reduction share theirs. Integer weights, gathered rows, RoPE
 * tables, masks and Hadamard cores have no gradient, and asking for one throws.
 */
export function gradients<Name extends string>(
  graph: Graph,
  seeds: readonly (readonly [output: Operand, cotangent: Operand])[],
  operands: Readonly<Record<Name, Operand>>,
  { throughRanges = false, fixed = [] }: GradientOptions = {},
): Record<Name, Node> {
  const wanted = Object.entries<Operand>(operands).map(([name, operand]) => [name, graph.node(operand)] as const);
  const constants = new Set(fixed.map((operand) => graph.node(operand)));
  const forward = [...graph.nodes];
  const varying = new Set(wanted.map(([, node]) => node));
  for (const node of forward) {
    if (!constants.has(node) && !isStepFunction(node) && node.operands.some((x) => varying.has(x))) varying.add(node);
  }

  const sums = new Map<Node, Node>();
  const accumulate = (node: Node, part: Node): void => {
    sums.set(node, sums.has(node) ? graph.add(sums.get(node)!, part) : part);
  };
  for (const [output, cotangent] of seeds) {
    if (`${output.shape}` !== `${cotangent.shape}`) {
      throw new RangeError(`Cannot seed an output [${output.shape}] with a cotangent [${cotangent.shape}]`);
    }
    accumulate(graph.node(output), graph.node(cotangent));
  }
  for (const node of forward.toReversed()) {
    if (!sums.has(node) || !varying.has(node) || !node.operands.some((x) => varying.has(x))) continue;
    const gradientOf = pullBack(graph, node, sums.get(node)!, throughRanges);
    node.operands.forEach((operand, index) => {
      if (!varying.has(operand)) return;
      const part = gradientOf(index);
      if (!part) throw new RangeError(`Cannot differentiate ${node.operation.kind} by its operand ${index}`);
      accumulate(operand, part);
    });
  }
  // The outputs do not depend on an operand that got no gradient, so its gradient is zero.
  const results = wanted.map(([name, node]) => [name, sums.get(node) ?? graph.mul(node, 0)]);
  return Object.fromEntries(results);
}

/** The gradient of a scalar `loss` for each of `operands`. */
export function lossGradients<Name extends string>(
  graph: Graph,
  loss: Operand,
  operands: Readonly<Record<Name, Operand>>,
  options?: GradientOptions,
): Record<Name, Node> {
  return gradients(graph, [[loss, graph.reshape(graph.node(1), loss.shape)]], operands, options);
}

/** Whether a node is a step function, whose derivative is zero almost everywhere. */
function isStepFunction({ operation }: Node): boolean {
  if (operation.kind === "largest") return true;
  return "fn" in operation && ["sign", "binade", "less", "argmax"].includes(operation.fn);
}

/**
 * The backward rule of one node, whose gradient is `g`. The result gives the gradient of the operand with a given
 * index, or undefined if that operand has none.
 */
function pullBack(graph: Graph, node: Node, g: Node, throughRanges: boolean): (index: number) => Node | undefined {
  const { operation, operands } = node;
  const [x, y, z] = operands;
  const inOrder = (...parts: Node[]) => (index: number): Node | undefined => parts[index];
  switch (operation.kind) {
    case "input":
    case "scalar":
    case "largest":
    case "gather":
    case "choice":
      return inOrder();
    case "call":
      return operation.gradient ? inOrder(...callGradients(graph, operation.gradient, node, g)) : inOrder();
    case "unary":
      return inOrder(unaryGradient(graph, operation.fn, node, g));
    case "binary":
      return (index) => summedTo(graph, binaryGradient(graph, operation.fn, node, g, index), operands[index].shape);
    case "reduce":
      return inOrder(reductionGradient(graph, operation, node, g));
    case "reshape":
      return inOrder(graph.reshape(g, x.shape));
    case "transpose":
      return inOrder(graph.transpose(g, operation.order.map((_, axis) => operation.order.indexOf(axis))));
    case "slice":
      return inOrder(padded(graph, g, operation.axis, operation.start, x.shape[operation.axis]));
    case "concat":
      return inOrder(...splitLike(graph, g, operands, operation.axis));
    case "matmul": {
      const { transposeA, transposeB } = operation;
      return inOrder(
        transposeA
          ? graph.matmul(y, g, { transposeA: transposeB, transposeB: true })
          : graph.matmul(g, y, { transposeB: !transposeB }),
        transposeB
          ? graph.matmul(g, x, { transposeA: true, transposeB: transposeA })
          : graph.matmul(x, g, { transposeA: !transposeA }),
      );
    }
    case "integerMatmul":
      return inOrder(integerMatmulGradient(graph, operation, node, g));
    case "norm":
      return inOrder(normGradient(graph, operation, node, g));
    case "rope":
      return inOrder(graph.rope(g, y, graph.unary("neg", z)));
    case "attention":
      return inOrder(...attentionGradients(graph, operation, node, g));
    case "hadamard":
      return inOrder(graph.hadamard(g, y && graph.transpose(y)));
    case "quantize":
      return inOrder(throughRanges && spansExtremes(operation) ? rangeGradient(graph, operation, node, g) : g);
  }
}

/** Whether a quantizer's range runs from a vector's smallest to its largest value, as `rangeGradient` assumes. */
function spansExtremes({ clipStdDevs, symmetric }: Quantizer): boolean {
  return !clipStdDevs && !symmetric;
}

function callGradients(graph: Graph, { routine, operandCount }: RoutineGradient, call: Node, g: Node): Node[] {
  const differentiable = call.operands.slice(0, operandCount);
  const shape = [differentiable[0].shape[0], sumOf(differentiable, ({ shape }) => shape[1])];
  return splitLike(graph, graph.call(routine, [g, ...call.operands], shape), differentiable, 1);
}

/** Cuts `joined` along an axis into pieces that are as long as `parts`. */
function splitLike(graph: Graph, joined: Node, parts: readonly Node[], axis: number): Node[] {
  let end = 0;
  return parts.map(({ shape }) => {
    const start = end;
    end += shape[axis];
    return graph.slice(joined, axis, start, end);
  });
}
