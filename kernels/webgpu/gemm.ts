import { DEFAULT_TILINGS, type ProductTiling, productTilingFor, TILE_MULTIPLE } from "./candidates.ts";
import { type Choices, FIND_MEMBER, launchWithChoices, toMember } from "./choices.ts";
import { type Expression, expressionKernel, type OwnValue } from "./expression.ts";
import type { Kernel, View } from "./kernel.ts";
import type { Launcher } from "./launcher.ts";
import type { Storage } from "./memory.ts";
import { productCode, productThreads } from "./product.ts";
import { entryPoint, memoized } from "./wgsl.ts";

/**
 * A longer inner axis takes several dispatches. That limits the rounding error of a sum, and llvmpipe silently ends a
 * thread's loops after 65,535 iterations.
 */
export const MAX_SUM_LENGTH = 16_384;

/** A batch of matrices. `strides` are for the batch, the row and the column; one of the last two is 1. */
export type Matrices = Omit<View, "vectorLength">;

/** `out = alpha · a · b · diag(scales) + beta · out`, where `sizes` is `[batch, m, n, k]`. */
export interface Product {
  readonly sizes: readonly number[];
  readonly out: Matrices;
  readonly a: Matrices;
  readonly b: Matrices;
  readonly scales?: Storage;
  readonly alpha?: number;
  readonly beta?: number;
  /** If present, a workgroup does nothing if all of its elements have row − column > `diagonal`. */
  readonly diagonal?: number;
  /** If present, the batch is 1, `b` and `scales` are stacks, and each run of rows takes the member chosen for it. */
  readonly choices?: Choices;
  /** A function of each finished element, whose value is stored in its place. It does not go with `choices`. */
  readonly epilogue?: Expression<View | OwnValue>;
  /** If present, it receives the elements as they are before the `epilogue`. */
  readonly plainOut?: Matrices;
}

/** Dense row-major matrices of `shape`, `[rows, columns]` or `[batch, rows, columns]`, or their transposes. */
export function matricesOf(storage: Storage, shape: readonly number[], transposed = false): Matrices {
  const [rows, columns] = shape.slice(-2);
  return { storage, strides: [rows * columns, ...(transposed ? [1, columns] : [columns, 1])] };
}

/** The `sizes` of a product with these shapes of the result and of the left factor. */
export function sizesOf(out: readonly number[], a: readonly number[], transposeA = false): number[] {
  const batch = out.at(-3) ?? 1;
  const [m, n] = out.slice(-2);
  const k = a.at(transposeA ? -2 : -1)!;
  return [batch, m, n, k];
}

/** Records a matrix product. Only the tuner and tests pass a `forcedTiling`. */
export function gemm(gpu: Launcher, product: Product, forcedTiling?: ProductTiling): void {
  const { choices, sizes: [, m, n, k] } = product;
  if (!choices) return gpu.launch(gemmKernel(gpu, product, forcedTiling));
  // Each run of rows becomes one product of a batch.
  const runLength = m / choices.runs;
  const byRuns = (x: Matrices): Matrices => ({ ...x, strides: x.strides.with(0, runLength * x.strides[1]) });
  const batched = {
    ...product,
    sizes: [choices.runs, runLength, n, k],
    out: byRuns(product.out),
    a: byRuns(product.a),
    b: { ...product.b, strides: product.b.strides.with(0, 0) },
  };
  const memberSizes: Record<string, number> = product.scales ? { b: k * n, scales: n } : { b: k * n };
  launchWithChoices(gpu, gemmKernel(gpu, batched, forcedTiling), choices, 0, memberSizes);
}

function gemmKernel(gpu: Launcher, product: Product, forcedTiling?: ProductTiling): Kernel {
  const { out, a, b, scales, alpha = 1, beta = 0, diagonal, choices, plainOut } = product;
  const [batch, m, n, k] = product.sizes;
  const tiling = forcedTiling ?? productTilingFor(gpu.tilings, batch, m, n);
  // The index space is (batch, m, n, k). A factor has the stride 0 on the axis that it lacks.
  const reads: Record<string, View> = {
    a: { layout: "blocks", ...a, strides: [a.strides[0], a.strides[1], 0, a.strides[2]] },
    b: { layout: "blocks", ...b, strides: [b.strides[0], 0, b.strides[2], b.strides[1]] },
  };
  if (scales) reads.scales = { storage: scales, strides: [0, 0, 1] };
  const withBatchAxis = (view: View): View => ({ ...view, strides: [0, ...view.strides].slice(-3) });
  const epilogue = product.epilogue && expressionKernel<View>(product.epilogue, withBatchAxis);
  return {
    axes: [
      { length: batch },
      { length: m, step: TILE_MULTIPLE },
      { length: n, step: TILE_MULTIPLE },
      { length: k, step: DEFAULT_TILINGS.product.depth, maxLength: MAX_SUM_LENGTH, sequential: true },
    ],
    workgroups: ([batch, m, n]) => batch * Math.ceil(m / tiling.rows) * Math.ceil(n / tiling.columns),
    // A thin matrix takes as long as a whole tile.
    cost: Math.max(1, tiling.rows / m) * Math.max(1, tiling.columns / n),
    costIsExact: diagonal === undefined,
    reads: { ...reads, ...epilogue?.reads },
    writes: plainOut ? { out, plain_out: plainOut } : { out },
    integers: { diagonal: diagonal ?? m, inner_length: k, ...epilogue?.integers },
    floats: { alpha, beta, ...epilogue?.floats },
    code: gemmCode(tiling, scales !== undefined, choices !== undefined, epilogue?.code, plainOut !== undefined),
  };
}

/**
 * The shader of a product. If it is `scaled`, it multiplies each column of the result by its entry of `scales`. If it
 * `chooses`, it is for `launchWithChoices`. `epilogue` is the code of an `expressionKernel`. If it `keepsPlain`, it
 * also writes the view `plain_out`.
 */
export const gemmCode: typeof writeGemmCode = memoized(writeGemmCode);

function writeGemmCode(
  tiling: ProductTiling,
  scaled: boolean,
  chooses = false,
  epilogue = "",
  keepsPlain = false,
): string {
  const finish = `
    if (p.start.w + p.size.w == p.inner_length) {
      ${keepsPlain ? "plain_out[plain_out_at(index)] = value;" : ""}
      value = evaluate(index, vec2f(value));
    }`;
  return `${productCode(tiling)} ${epilogue}
  ${entryPoint(productThreads(tiling))} {
    let sides = vec2i(${tiling.rows}, ${tiling.columns});
    let tiles = vec4i(p.size.x, (p.size.yz + sides - 1) / sides, 1);
    let origin = unravel(group, tiles) * vec4i(1, sides, 0);
    if (p.start.y + origin.y - (p.start.z + origin.z + sides.y - 1) > p.diagonal) { return; }
    ${chooses ? FIND_MEMBER : ""}
    let left = Factor(a_at(origin), p.a_strides.y, p.a_strides.w, p.size.y - origin.y);
    let right = Factor(b_at(origin)${toMember("b", chooses)}, p.b_strides.z, p.b_strides.w, p.size.z - origin.z);
    var c = multiply(thread, left, right, p.size.w);
    // Later dispatches along the inner axis add to the result of the earlier ones.
    let beta = select(1, p.beta, p.start.w == 0);
    for (var q = 0; q < BLOCKS; q++) {
      let first = origin + vec4i(0, corner(thread, q), 0);
      var block = transpose(c[q]);
      for (var i = 0; i < min(4, p.size.y - first.y); i++) {
        let row = p.alpha * block[i];
        for (var j = 0; j < min(4, p.size.z - first.z); j++) {
          let index = first + vec4i(0, i, j, 0);
          var value = row[j]${scaled ? ` * scales[scales_at(index)${toMember("scales", chooses)}]` : ""};
          if (beta != 0) { value += beta * out[out_at(index)]; }
          ${epilogue && finish}
          out[out_at(index)] = value;
        }
      }
    }
  }`;
}
