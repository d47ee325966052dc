import { attentionGradients } from "./gradients_attention.ts";
import { binaryGradient, normGradient, rangeGradient, reductionGradient, unaryGradient } from "./gradients_rules.ts";
import { padded, summedTo } from "./gradients_shapes.ts";
import type { Graph, Node, Operand } from "./graph.ts";

/** How gradients pass what has no derivative of use. */
export interface GradientOptions {
  /**
   * Whether `quantize` also passes a gradient to the extremes that set its range, and none to the values that it
   * clips, as OmniQuant's does. Otherwise, and with a `reach`, it counts as the identity, as SpinQuant's does.
   */
  readonly throughRanges?: boolean;
  /** Values that count as constants. */
  readonly fixed?: readonly Operand[];
}

/**
 * Reverse mode: appends to `graph` the gradient of Σ output · cotangent, over all `seeds`, for each of `operands`. It
 * adds only ordinary operations, so every back end runs the result. A cotangent has its output's shape.
 *
 * `round` counts as the identity. At a tie, `min` and `max` of two operands choose the first, so a clamp passes the
 * gradient of a value on its bound; the extremes of a reduction share theirs. Integer products, RoPE tables, masks and
 * Hadamard cores have no gradient, and asking for one throws.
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
    if (!constants.has(node) && !isFlat(node) && node.operands.some((x) => varying.has(x))) varying.add(node);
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
    const partOf = pullBack(graph, node, sums.get(node)!, throughRanges);
    node.operands.forEach((operand, index) => {
      if (!varying.has(operand)) return;
      const part = partOf(index);
      if (!part) throw new RangeError(`Cannot differentiate ${node.operation.kind} by its operand ${index}`);
      accumulate(operand, part);
    });
  }
  const results = wanted.map(([name, node]) => [name, sums.get(node) ?? graph.mul(node, 0)]);
  return Object.fromEntries(results);
}

/** `gradients` of a `loss` with one element. */
export function lossGradients<Name extends string>(
  graph: Graph,
  loss: Operand,
  operands: Readonly<Record<Name, Operand>>,
  options?: GradientOptions,
): Record<Name, Node> {
  return gradients(graph, [[loss, graph.reshape(graph.node(1), loss.shape)]], operands, options);
}

/** Whether a node is constant almost everywhere. */
function isFlat({ operation }: Node): boolean {
  return "fn" in operation && ["sign", "binade", "less", "argmax"].includes(operation.fn);
}

/** Given the cotangent `g` of a node, makes that of each operand on demand, or undefined if it has none. */
function pullBack(graph: Graph, node: Node, g: Node, throughRanges: boolean): (index: number) => Node | undefined {
  const { operation, operands } = node;
  const [x, y, z] = operands;
  const only = (...parts: Node[]) => (index: number): Node | undefined => parts[index];
  switch (operation.kind) {
    case "input":
    case "scalar":
    case "integerMatmul":
    case "largest":
      return only();
    case "gather":
    case "call":
      throw new TypeError(`No gradient is written for ${operation.kind}`);
    case "unary":
      return only(unaryGradient(graph, operation.fn, node, g));
    case "binary":
      return (index) => summedTo(graph, binaryGradient(graph, operation.fn, node, g, index), operands[index].shape);
    case "reduce":
      return only(reductionGradient(graph, operation, node, g));
    case "reshape":
      return only(graph.reshape(g, x.shape));
    case "transpose":
      return only(graph.transpose(g, operation.order.map((_, axis) => operation.order.indexOf(axis))));
    case "slice":
      return only(padded(graph, g, operation.axis, operation.start, x.shape[operation.axis]));
    case "concat": {
      let end = 0;
      return only(...operands.map(({ shape }) => graph.slice(g, operation.axis, end, end += shape[operation.axis])));
    }
    case "matmul": {
      const { transposeA, transposeB } = operation;
      return only(
        transposeA
          ? graph.matmul(y, g, { transposeA: transposeB, transposeB: true })
          : graph.matmul(g, y, { transposeB: !transposeB }),
        transposeB
          ? graph.matmul(g, x, { transposeA: true, transposeB: transposeA })
          : graph.matmul(x, g, { transposeA: !transposeA }),
      );
    }
    case "norm":
      return only(normGradient(graph, operation, node, g));
    case "rope":
      return only(graph.rope(g, y, graph.unary("neg", z)));
    case "attention":
      return only(...attentionGradients(graph, operation, node, g));
    case "hadamard":
      return only(graph.hadamard(g, y && graph.transpose(y)));
    case "quantize":
      return only(throughRanges && !operation.reach ? rangeGradient(graph, operation, node, g) : g);
  }
}
