/**
 * The backward rules of element-wise and vector-wise operations. In each, `y` is the result and `g` is its gradient.
 */
import { meanOf, repeated } from "./gradients_shapes.ts";
import type { Graph, Node } from "./graph.ts";
import { type Binary, type Quantizer, type Reduction, SMALLEST_SCALE, type Unary } from "./operations.ts";

/** geluTanh(x) = x · sigmoid(x · (`LINEAR` + `CUBIC` · x²)). */
const LINEAR = 2 * Math.sqrt(2 / Math.PI);
const CUBIC = 0.044715 * LINEAR;

/** Rounding moves a value by half a step at most. One that moved by more than this share of a step was clipped. */
const CLIPPED = 0.5001;

/** The gradient of a unary function's operand. */
export function unaryGradient(graph: Graph, fn: Unary, y: Node, g: Node): Node {
  const [x] = y.operands;
  const gaussian = (variance: number): Node => graph.unary("exp", graph.mul(graph.mul(x, x), -0.5 / variance));
  switch (fn) {
    case "round":
      return g;
    case "neg":
      return graph.unary("neg", g);
    case "sign":
    case "binade":
      return graph.mul(g, 0);
    case "abs":
      return graph.mul(g, graph.unary("sign", x));
    case "sqrt":
      return graph.div(g, graph.mul(y, 2));
    case "exp":
      return graph.mul(g, y);
    case "log":
      return graph.div(g, x);
    case "erf":
      return graph.mul(g, graph.mul(gaussian(0.5), 2 / Math.sqrt(Math.PI)));
    case "tanh":
      return graph.mul(g, graph.sub(1, graph.mul(y, y)));
    case "sigmoid":
      return graph.mul(g, graph.mul(y, graph.sub(1, y)));
    case "silu": {
      const gate = graph.unary("sigmoid", x);
      return graph.mul(g, graph.add(gate, graph.mul(y, graph.sub(1, gate))));
    }
    case "gelu": {
      const normalCdf = graph.mul(graph.add(graph.unary("erf", graph.mul(x, Math.SQRT1_2)), 1), 0.5);
      return graph.mul(g, graph.add(normalCdf, graph.mul(graph.mul(x, gaussian(1)), 1 / Math.sqrt(2 * Math.PI))));
    }
    case "geluTanh": {
      const square = graph.mul(x, x);
      const gate = graph.unary("sigmoid", graph.mul(x, graph.add(graph.mul(square, CUBIC), LINEAR)));
      const slope = graph.add(graph.mul(square, 3 * CUBIC), LINEAR);
      return graph.mul(g, graph.add(gate, graph.mul(graph.mul(y, graph.sub(1, gate)), slope)));
    }
  }
}

/** The gradient of a binary function's operand `index`, still in the broadcast shape. */
export function binaryGradient(graph: Graph, fn: Binary, y: Node, g: Node, index: number): Node {
  const [a, b] = y.operands;
  switch (fn) {
    case "add":
      return g;
    case "sub":
      return index === 0 ? g : graph.unary("neg", g);
    case "mul":
      return graph.mul(g, index === 0 ? b : a);
    case "div":
      return index === 0 ? graph.div(g, b) : graph.div(graph.mul(g, y), graph.unary("neg", b));
    case "less":
      return graph.mul(g, 0);
    case "min":
    case "max": {
      const second = graph.mul(g, fn === "min" ? graph.binary("less", b, a) : graph.binary("less", a, b));
      return index === 0 ? graph.sub(g, second) : second;
    }
  }
}

/** The gradient of a reduction's operand. */
export function reductionGradient(graph: Graph, { fn, axis }: { fn: Reduction; axis: number }, y: Node, g: Node): Node {
  const [x] = y.operands;
  switch (fn) {
    case "sum":
      return repeated(graph, g, axis, x.shape[axis]);
    case "logSumExp":
      return graph.mul(graph.unary("exp", graph.sub(x, y)), g);
    case "argmax":
      return graph.mul(x, 0);
    case "min":
    case "max": {
      const attains = graph.sub(1, fn === "min" ? graph.binary("less", y, x) : graph.binary("less", x, y));
      return graph.mul(attains, graph.div(g, graph.reduce("sum", attains, axis)));
    }
  }
}

/**
 * The gradient of an integer product's input. It is an integer product too, so `g` is quantized as the input was. The
 * codes are transposed for it, which only a back end with `fastInt8` can do.
 */
export function integerMatmulGradient(graph: Graph, { bits, clip }: Quantizer, y: Node, g: Node): Node {
  const [x, codes, scales] = y.operands;
  const ones = graph.reshape(graph.add(graph.mul(graph.slice(x, 0, 0, 1), 0), 1), [-1]);
  return graph.integerMatmul(graph.mul(g, scales), graph.transpose(codes), ones, { bits, clip });
}

/** The gradient of a norm's operand. */
export function normGradient(
  graph: Graph,
  { centred, epsilon }: { centred: boolean; epsilon: number },
  y: Node,
  g: Node,
): Node {
  const centre = (values: Node): Node => (centred ? graph.sub(values, meanOf(graph, values)) : values);
  const x = centre(y.operands[0]);
  const rms = graph.unary("sqrt", graph.add(meanOf(graph, graph.mul(x, x)), epsilon));
  return graph.div(graph.sub(centre(g), graph.mul(y, meanOf(graph, graph.mul(g, y)))), rms);
}

/**
 * The gradient of a quantizer's operand, as OmniQuant computes it. Only the rounding counts as the identity, so a
 * clipped value gets no gradient, and the extremes that set the scale get one through it. The zero point counts as a
 * constant.
 */
export function rangeGradient(graph: Graph, { bits, clip }: Quantizer, y: Node, g: Node): Node {
  const [x] = y.operands;
  const axis = x.shape.length - 1;
  const scalePerSpan = clip / (2 ** bits - 1);
  const low = graph.reduce("min", x);
  const high = graph.reduce("max", x);
  const span = graph.sub(graph.binary("max", high, 0), graph.binary("min", low, 0));
  const scale = graph.binary("max", graph.mul(span, scalePerSpan), SMALLEST_SCALE);
  const error = graph.sub(y, x);
  // This is 1 for each value that was not clipped. With a clip ratio of 1 only a tie can be, which is ignored.
  const kept = clip < 1 ? graph.binary("less", graph.unary("abs", error), graph.mul(scale, CLIPPED)) : undefined;
  const moved = kept ? graph.sub(y, graph.mul(x, kept)) : error;
  const spanGradient = graph.mul(graph.div(graph.reduce("sum", graph.mul(g, moved)), scale), scalePerSpan);
  const highGradient = reductionGradient(
    graph,
    { fn: "max", axis },
    high,
    graph.mul(spanGradient, graph.binary("less", 0, high)),
  );
  const lowGradient = reductionGradient(
    graph,
    { fn: "min", axis },
    low,
    graph.mul(spanGradient, graph.binary("less", low, 0)),
  );
  return graph.add(kept ? graph.mul(g, kept) : g, graph.sub(highGradient, lowGradient));
}
