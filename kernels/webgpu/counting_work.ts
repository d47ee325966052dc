import { sizeOf, spans, sumOf } from "../../base/array.ts";
import type { Tile } from "../backend.ts";
import type { Node } from "../graph.ts";
import type { RowMixing } from "../operations.ts";
import { ELEMENT_BYTES, type Tensor } from "../tensor.ts";
import { CHUNK } from "./attention_code.ts";
import { DEFAULT_TILINGS, TILE_MULTIPLE } from "./candidates.ts";
import { MAX_SUM_LENGTH } from "./gemm.ts";
import { MAX_ORDER } from "./hadamard.ts";
import { isProduct, isView, sharesMemory, type Step } from "./plan.ts";
import { tilesPerBand } from "./probe.ts";
import { STRASSEN_GROWTH, STRASSEN_PRODUCTS } from "./strassen.ts";
import { BAND_ROWS } from "./summed_norm.ts";

/** The cost of some kernels. Element-wise arithmetic is not in `multiplyAdds`, because memory is what limits it. */
export interface Work {
  readonly multiplyAdds: number;
  /** The bytes read and written in the device's memory, if each operand is fetched once for each pass over it. */
  readonly bytes: number;
}

/** The bytes of some arrays together. */
export function bytesIn(...arrays: Pick<Tensor, "shape" | "dtype">[]): number {
  return sumOf(arrays, ({ shape, dtype }) => sizeOf(shape) * ELEMENT_BYTES[dtype]);
}

/** The bytes that a kernel reads of an operand. Of a stack, it reads one member for each run of rows. */
function bytesRead(operand: Node): number {
  const runs = operand.operation.kind === "choice" ? operand.operands[1].shape[0] : 1;
  return runs * bytesIn(operand);
}

/** The work of a step's kernels. */
export function workOf(step: Step): Work {
  const { node, fused, partsInPlace = [], keptProduct, rowSums } = step;
  if (sharesMemory(node)) return { multiplyAdds: 0, bytes: 0 };
  // A step that computes products on its way has the arithmetic of those. They all have the same shapes.
  const products = [...fused, node].filter(isProduct);
  const { operation, operands, shape } = products[0] ?? node;
  const [x, y] = operands;
  const size = sizeOf(shape);
  // Of an array that is only sliced, a kernel reads only the slices.
  const functions = [...fused.filter((part) => !isView(part)), node];
  const arraysRead = new Set(functions.flatMap((part) => part.operands).filter((part) => !functions.includes(part)));
  const bytesWritten = keptProduct ? bytesIn(node, keptProduct) : bytesIn(node);
  const bytes = bytesWritten + sumOf(fused.length > 0 ? [...arraysRead] : operands, bytesRead);
  switch (operation.kind) {
    case "input":
    case "scalar":
      return { multiplyAdds: 0, bytes: 0 };
    case "concat":
      return { multiplyAdds: 0, bytes: bytes - 2 * bytesIn(...partsInPlace) };
    case "slice":
    case "gather":
      return { multiplyAdds: 0, bytes: 2 * bytesIn(node) };
    case "norm":
      // The sum of each band of rows is written and read again.
      return { multiplyAdds: 0, bytes: rowSums ? bytes + 2 * bytesIn(node) / BAND_ROWS + bytesIn(rowSums) : bytes };
    case "matmul": {
      const k = x.shape.at(operation.transposeA ? -2 : -1)!;
      if (step.mixing) return strassenWork([...shape, k], step.mixing);
      // Each further part of a long sum reads the result so far, and writes it again.
      const furtherParts = 2 ** Math.max(0, Math.ceil(Math.log2(k / MAX_SUM_LENGTH))) - 1;
      return { multiplyAdds: products.length * size * k, bytes: bytes + 2 * furtherParts * bytesIn(node) };
    }
    case "integerMatmul":
      return { multiplyAdds: size * y.shape[0], bytes };
    case "attention": {
      const [queries, heads, valueSize] = shape;
      const perPair = heads * (x.shape[2] + valueSize);
      return { multiplyAdds: perPair * scoredPairs(queries, y.shape[0], operation.window), bytes };
    }
    case "hadamard": {
      const coreSize = y?.shape[0] ?? 0;
      const order = shape.at(-1)! / (coreSize || 1);
      const butterflyPasses = Math.max(1, Math.ceil(Math.log2(order) / Math.log2(MAX_ORDER)));
      const passes = butterflyPasses + (coreSize > 0 ? 1 : 0);
      return { multiplyAdds: size * coreSize, bytes: 2 * bytesIn(node) * passes };
    }
    default:
      return { multiplyAdds: 0, bytes };
  }
}

/** The work of `strassenPair` without summing the weights. The isolated rows count as whole tiles, because they are few. */
function strassenWork([m, n, k]: readonly number[], { windowLength, isolatedRows }: RowMixing): Work {
  const floats = m * k * (1 + 2 * STRASSEN_GROWTH) + 2 * n * k * STRASSEN_GROWTH + m * n;
  const rows = m / windowLength * isolatedRows;
  // Those rows are gathered, multiplied with both weights, and scattered.
  const isolatedFloats = rows > 0 ? 3 * rows * (k + n) + 2 * n * k : 0;
  const tileRows = DEFAULT_TILINGS.product.rows;
  const paddedRows = Math.ceil(rows / tileRows) * tileRows;
  return { multiplyAdds: 2 * (m * STRASSEN_PRODUCTS / 8 + paddedRows) * n * k, bytes: 4 * (floats + isolatedFloats) };
}

/** The work of summing the parts of one weight for `strassenPair`. */
export function weightSumsWork(weight: Node): Work {
  return { multiplyAdds: 0, bytes: (1 + STRASSEN_GROWTH) * bytesIn(weight) };
}

/** The work of `Backend.addUpperGram` on one tile, under the largest tiling, which skips the least. */
export function upperGramWork({ sum, top, left }: Tile, tokens: number): Work {
  const [height, width] = sum.shape;
  const computed = sumOf(spans(width, TILE_MULTIPLE), ([start, end]) => {
    const rows = Math.ceil((left + start + TILE_MULTIPLE - top) / TILE_MULTIPLE) * TILE_MULTIPLE;
    return Math.min(height, rows) * (end - start);
  });
  return { multiplyAdds: computed * tokens, bytes: 4 * (2 * computed + (height + width) * tokens) };
}

/** The work of `Backend.probe` if it skips nothing. Each band of rows leaves a score and a row for each direction. */
export function probeWork(m: number, count: number, width: number): Work {
  const bandResults = 2 * m * Math.ceil(count / (tilesPerBand(width) * TILE_MULTIPLE));
  const keysAndOrders = 3 * (count + m);
  return {
    multiplyAdds: count * m * width,
    bytes: 4 * ((count + m) * width + 2 * bandResults + keysAndOrders + 3 * m),
  };
}

/**
 * The number of pairs of a query and a key that causal attention scores. The default tiling takes `CHUNK` queries and
 * `CHUNK` keys at a time, so it computes whole squares on the diagonal.
 */
function scoredPairs(queries: number, keys: number, window: number | null): number {
  return sumOf(spans(queries, CHUNK), ([start]) => {
    const position = keys - queries + start;
    const firstKey = Math.max(0, position - (window ?? keys) + 1);
    const endKey = Math.min(keys, position + CHUNK);
    return CHUNK ** 2 * Math.ceil((endKey - firstKey) / CHUNK);
  });
}
