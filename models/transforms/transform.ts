import type { NdArray } from "../../base/array.ts";
import type { Graph, Operand } from "../../kernels/graph.ts";

/**
 * An affine map of vectors that is cheap to apply. Its parts act in the order listed. Norm gains, rotations, Hadamard
 * transforms and activation scalings all take this form, whether they are folded into weights or run at inference. The
 * fields' names are those of the stored arrays.
 */
export interface Transform<Array = NdArray> {
  /** A vector that is subtracted. */
  readonly shift?: Array;
  /** A factor for each channel. */
  readonly scale?: Array;
  /**
   * A block-diagonal matrix `[groups, size, size]`. The vector is cut into heads of `size` channels, and those into
   * `groups` runs of equal length. Every head of a group is multiplied by that group's matrix.
   */
  readonly mix?: Array;
  /** A matrix `[size, size]` that multiplies each run of `size` channels. */
  readonly blocks?: Array;
  /** If present, the last axis gets the Hadamard transform with this core, which is `[1, 1]` for a power of two. */
  readonly core?: Array;
  /** `read` and `write`, both `[rank, width]`, are a low-rank update: x becomes x + writeᵀ (read x). */
  readonly read?: Array;
  readonly write?: Array;
}

/** Applies a transform to each token of `x`, which is `[tokens, width]` or `[tokens, heads, size]`. */
export function applyTransform(graph: Graph, x: Operand, transform: Transform<Operand>): Operand {
  const { shift, scale, mix, blocks, core, read, write } = transform;
  if (shift) x = graph.sub(x, shift);
  if (scale) x = graph.mul(x, scale);
  if (mix) x = multiplyHeads(graph, x, mix);
  if (blocks) {
    const runs = graph.reshape(x, [-1, blocks.shape[0]]);
    x = graph.reshape(graph.matmul(runs, blocks, { transposeB: true }), x.shape);
  }
  if (core) x = graph.hadamard(x, core.shape[0] > 1 ? core : undefined);
  if (read && write) {
    const coordinates = graph.matmul(x, read, { transposeB: true });
    x = graph.add(x, graph.matmul(coordinates, write));
  }
  return x;
}

/** Multiplies each head of `x` by its group's matrix in `matrices` `[groups, size, size]`. */
function multiplyHeads(graph: Graph, x: Operand, matrices: Operand): Operand {
  const [groups, size] = matrices.shape;
  const tokens = x.shape[0];
  const byGroup = graph.transpose(graph.reshape(x, [tokens, groups, -1]), [1, 0, 2]);
  const products = graph.matmul(graph.reshape(byGroup, [groups, -1, size]), matrices, { transposeB: true });
  const byToken = graph.transpose(graph.reshape(products, [groups, tokens, -1]), [1, 0, 2]);
  return graph.reshape(byToken, x.shape);
}
