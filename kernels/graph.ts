import { sizeOf } from "../base/array.ts";
import type {
  Binary,
  Operation,
  Quantizer,
  Reduction,
  Routine,
  RoutineGradient,
  RowMixing,
  Unary,
} from "./operations.ts";
import type { Tensor } from "./tensor.ts";

/** One value of a traced computation. Its operands were made before it, so `id` order is an order of execution. */
export class Node {
  constructor(
    readonly id: number,
    readonly operation: Operation,
    readonly operands: readonly Node[],
    readonly shape: readonly number[],
    readonly dtype: Tensor["dtype"] = "f32",
  ) {}
}

/** A traced value, or a tensor, which becomes an input of the graph when first used. */
export type Operand = Node | Tensor;

/** Which factors of `Graph.matmul` are transposed, and whether it may mix rows. */
interface MatmulOptions {
  readonly transposeA?: boolean;
  readonly transposeB?: boolean;
  readonly mixing?: RowMixing;
}

/** Records tensor operations without running them, for a back end to compile. A negative axis counts from the end. */
export class Graph {
  readonly nodes: Node[] = [];
  /** The input node of each tensor, in order of first use. */
  readonly inputs: Map<Tensor, Node> = new Map();

  /** The node of an operand. A number becomes a scalar that is part of the graph's structure. */
  node(operand: Operand | number): Node {
    if (operand instanceof Node) return operand;
    if (typeof operand === "number") return this.#add({ kind: "scalar", value: operand }, [], []);
    const node = this.inputs.get(operand) ?? this.#add({ kind: "input" }, [], operand.shape, operand.dtype);
    this.inputs.set(operand, node);
    return node;
  }

  unary(fn: Unary, x: Operand): Node {
    return this.#add({ kind: "unary", fn }, [x], x.shape);
  }

  binary(fn: Binary, a: Operand | number, b: Operand | number): Node {
    const left = this.node(a);
    const right = this.node(b);
    const rank = Math.max(left.shape.length, right.shape.length);
    const shape = Array.from({ length: rank }, (_, axis) => {
      const m = left.shape.at(axis - rank) ?? 1;
      const n = right.shape.at(axis - rank) ?? 1;
      expect(m === n || m === 1 || n === 1, fn, left, right);
      return Math.max(m, n);
    });
    return this.#add({ kind: "binary", fn }, [left, right], shape);
  }

  add(a: Operand | number, b: Operand | number): Node {
    return this.binary("add", a, b);
  }

  sub(a: Operand | number, b: Operand | number): Node {
    return this.binary("sub", a, b);
  }

  mul(a: Operand | number, b: Operand | number): Node {
    return this.binary("mul", a, b);
  }

  div(a: Operand | number, b: Operand | number): Node {
    return this.binary("div", a, b);
  }

  reduce(fn: Reduction, x: Operand, axis = -1): Node {
    axis = axisOf(x, axis);
    return this.#add({ kind: "reduce", fn, axis }, [x], x.shape.with(axis, 1));
  }

  /** The same elements in another shape; one length may be −1. */
  reshape(x: Operand, target: readonly number[]): Node {
    const shape = target.map((length) => (length === -1 ? sizeOf(x.shape) / -sizeOf(target) : length));
    expect(shape.every(Number.isInteger) && sizeOf(shape) === sizeOf(x.shape), `reshape to [${target}]`, x);
    return this.#add({ kind: "reshape", target }, [x], shape);
  }

  /** Axis i of the result is axis `order[i]` of `x`. */
  transpose(x: Operand, order: readonly number[] = [1, 0]): Node {
    expect(order.length === x.shape.length, `transpose by [${order}]`, x);
    return this.#add({ kind: "transpose", order }, [x], order.map((axis) => x.shape[axis]), x.dtype);
  }

  slice(x: Operand, axis: number, start: number, end: number): Node {
    axis = axisOf(x, axis);
    expect(0 <= start && start < end && end <= x.shape[axis], `slice ${start}:${end} on axis ${axis}`, x);
    return this.#add({ kind: "slice", axis, start, end }, [x], x.shape.with(axis, end - start));
  }

  concat(parts: readonly Operand[], axis: number): Node {
    axis = axisOf(parts[0], axis);
    expect(
      parts.every((part) => `${part.shape.with(axis, 0)}` === `${parts[0].shape.with(axis, 0)}`),
      "join",
      ...parts,
    );
    const length = parts.reduce((sum, part) => sum + part.shape[axis], 0);
    return this.#add({ kind: "concat", axis }, parts, parts[0].shape.with(axis, length));
  }

  /** The rows of `x` `[rows, width]` at `indices` `[count]`, which are whole numbers below `rows`. */
  gather(x: Operand, indices: Operand): Node {
    expect(x.shape.length === 2 && indices.shape.length === 1, "gather rows of", x, indices);
    return this.#add({ kind: "gather" }, [x, indices], [indices.shape[0], x.shape[1]]);
  }

  /**
   * The indices of the `count` largest numbers of a vector, or of each row of a matrix, by falling value. Of equal
   * ones the earlier comes first.
   */
  largest(x: Operand, count: number): Node {
    expect(x.shape.length <= 2 && 0 < count && count <= x.shape.at(-1)!, `take the ${count} largest of`, x);
    return this.#add({ kind: "largest" }, [x], x.shape.with(-1, count));
  }

  /**
   * One of the `members` that lie above each other in `stack`. It can only be the right factor of a product of two
   * matrices, or its `scales`. That product cuts its left factor into equal runs of rows, one for each of the `choices`,
   * and multiplies each run by the member with that index. Only a back end with `emptyStack` can do that.
   */
  choice(stack: Tensor, members: number, choices: Tensor): Node {
    expect(stack.shape[0] % members === 0 && choices.shape.length === 1, "choose members of", stack, choices);
    return this.#add({ kind: "choice" }, [stack, choices], stack.shape.with(0, stack.shape[0] / members), stack.dtype);
  }

  /** `[m, k] · [k, n]`, or `[batch, m, k] · [batch, k, n]`. The transposes swap the last two axes first. */
  matmul(a: Operand, b: Operand, { transposeA = false, transposeB = false, mixing }: MatmulOptions = {}): Node {
    const [m, k] = transposeA ? a.shape.slice(-2).reverse() : a.shape.slice(-2);
    const [inner, n] = transposeB ? b.shape.slice(-2).reverse() : b.shape.slice(-2);
    const batch = a.shape.slice(0, -2);
    expect(k === inner && batch.length <= 1 && `${batch}` === `${b.shape.slice(0, -2)}`, "multiply", a, b);
    if (mixing) expect(mixing.windowLength % 2 === 0 && m % mixing.windowLength === 0, "mix the rows of", a);
    return this.#add({ kind: "matmul", transposeA, transposeB, mixing }, [a, b], [...batch, m, n]);
  }

  /** x / √(mean x² + ε) over the last axis, with no gain. `centred` subtracts the mean first, as LayerNorm does. */
  norm(x: Operand, epsilon: number, centred = false): Node {
    return this.#add({ kind: "norm", centred, epsilon }, [x], x.shape);
  }

  /**
   * Rotary positions on `x` `[tokens, heads, size]`, with `cos` and `sin` `[tokens, pairs]`. Channel i < pairs is
   * rotated with channel i + pairs: (a, b) becomes (a cos − b sin, b cos + a sin). Channels from 2 · pairs on pass
   * through.
   */
  rope(x: Operand, cos: Operand, sin: Operand): Node {
    const fits = x.shape.length === 3 && cos.shape[0] === x.shape[0] && 2 * cos.shape[1] <= x.shape[2];
    expect(fits && `${cos.shape}` === `${sin.shape}`, "apply RoPE to", x, cos, sin);
    return this.#add({ kind: "rope" }, [x, cos, sin], x.shape);
  }

  /**
   * Causal softmax(scale · q kᵀ + mask) v for `q` `[queries, heads, size]`, `k` `[keys, kvHeads, size]` and `v`
   * `[keys, kvHeads, valueSize]`. Head h reads KV head ⌊h · kvHeads / heads⌋. Query t stands at key
   * p = t + keys − queries and sees the keys s with p − window < s ≤ p. `mask` `[queries, keys]` holds finite numbers,
   * such as −1e30 to hide a key. `sinks` `[heads]` gives each head's softmax one more score, whose value is zero.
   */
  attention(
    q: Operand,
    k: Operand,
    v: Operand,
    { scale, window = null, mask, sinks }: { scale: number; window?: number | null; mask?: Operand; sinks?: Operand },
  ): Node {
    const fits = q.shape[0] <= k.shape[0] && q.shape[1] % k.shape[1] === 0 && q.shape[2] === k.shape[2];
    expect(fits && `${k.shape}` === `${v.shape.with(-1, k.shape[2])}`, "attend with", q, k, v);
    if (mask) expect(`${mask.shape}` === `${[q.shape[0], k.shape[0]]}`, "mask attention with", mask);
    if (sinks) expect(`${sinks.shape}` === `${q.shape[1]}`, "attend with the sinks", sinks);
    const operands = [q, k, v, sinks, mask].filter((operand) => operand !== undefined);
    const operation = { kind: "attention", scale, window, hasSinks: sinks !== undefined } as const;
    return this.#add(operation, operands, q.shape.with(2, v.shape[2]));
  }

  /**
   * Each column vector x along the last axis becomes (core ⊗ H) x / √p, where `core` is `[m, m]` (absent: 1) and H is
   * Sylvester's matrix of order p = width / m, a power of two. The transposed core gives the inverse.
   */
  hadamard(x: Operand, core?: Operand): Node {
    const order = x.shape.at(-1)! / (core?.shape[0] ?? 1);
    expect(Number.isInteger(Math.log2(order)) && order >= 1, "apply a Hadamard transform to", x);
    return this.#add({ kind: "hadamard" }, core ? [x, core] : [x], x.shape);
  }

  /** Rounds each vector along the last axis to its own grid, and returns the rounded values. */
  quantize(x: Operand, quantizer: Quantizer): Node {
    return this.#add({ ...quantizer, kind: "quantize" }, [x], x.shape);
  }

  /**
   * quantize(x) · codes, times `scales` `[n]`, for `x` `[m, k]` and i8 `codes` `[k, n]`. The codes lie within ±64:
   * AVX2's 8-bit product saturates beyond that.
   */
  integerMatmul(x: Operand, codes: Operand, scales: Operand, quantizer: Quantizer): Node {
    const fits = x.shape.length === 2 && x.shape[1] === codes.shape[0] && `${scales.shape}` === `${codes.shape[1]}`;
    expect(fits && codes.dtype === "i8", "multiply in integers", x, codes, scales);
    return this.#add({ ...quantizer, kind: "integerMatmul" }, [x, codes, scales], [x.shape[0], codes.shape[1]]);
  }

  /**
   * Calls host code on `operands`, for a result of the given `shape`. A back end cuts the graph here, and runs the
   * parts before and after the call separately. Without `gradient`, nothing can be differentiated through the call.
   */
  call(routine: Routine, operands: readonly Operand[], shape: readonly number[], gradient?: RoutineGradient): Node {
    return this.#add({ kind: "call", routine, gradient }, operands, shape);
  }

  /** Copies a node of another graph into this one, with new `operands`. */
  repeat({ operation, shape, dtype }: Node, operands: readonly Operand[]): Node {
    return this.#add(operation, operands, shape, dtype);
  }

  #add(operation: Operation, operands: readonly Operand[], shape: readonly number[], dtype?: Tensor["dtype"]): Node {
    const nodes = operands.map((operand) => this.node(operand));
    const node = new Node(this.nodes.length, operation, nodes, shape, dtype);
    this.nodes.push(node);
    return node;
  }
}

function axisOf(x: Operand, axis: number): number {
  expect(-x.shape.length <= axis && axis < x.shape.length, `take axis ${axis} of`, x);
  return axis < 0 ? axis + x.shape.length : axis;
}

function expect(holds: boolean, action: string, ...operands: Operand[]): void {
  if (!holds) throw new RangeError(`Cannot ${action} ${operands.map(({ shape }) => `[${shape}]`).join(" and ")}`);
}
