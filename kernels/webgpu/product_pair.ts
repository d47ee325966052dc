/**
 * The kernel for a function of two products with the same left factor, such as the gate and the up projection of an
 * MLP. It interleaves the columns of the two right factors as it loads them. Each thread therefore ends up with both
 * products' elements at an index, and neither product is ever stored.
 */
import { type ProductTiling, productTilingFor, TILE_MULTIPLE } from "./candidates.ts";
import { type Expression, expressionKernel, type OwnValue } from "./expression.ts";
import type { View } from "./kernel.ts";
import type { Launcher } from "./launcher.ts";
import type { Storage } from "./memory.ts";
import { productCode, productThreads } from "./product.ts";
import { entryPoint, memoized } from "./wgsl.ts";

/** Dense matrices: `out` is `[m, n]`, `a` is `[m, k]`, and `b` and `twin` are `[n, k]`. */
export type ProductPair = Record<"out" | "a" | "b" | "twin", Storage>;

/**
 * Records `out` = `epilogue`(a · bᵀ, a · twinᵀ). A sum is never split among dispatches, so k must be at most
 * `MAX_SUM_LENGTH`. Only the tuner and tests pass a `forcedTiling`.
 */
export function productPair(
  gpu: Launcher,
  { out, a, b, twin }: ProductPair,
  [m, n, k]: readonly number[],
  epilogue: Expression<View | OwnValue>,
  forcedTiling?: ProductTiling,
): void {
  const tiling = forcedTiling ?? productTilingFor(gpu.tilings, 1, m, 2 * n);
  const tileColumns = tiling.columns / 2;
  const rowsOf = (storage: Storage, strides: number[]): View => (
    { storage, layout: "blocks", strides, vectorLength: k }
  );
  const { code, reads, integers, floats } = expressionKernel<View>(epilogue, (view) => view);
  gpu.launch({
    axes: [{ length: m, step: TILE_MULTIPLE }, { length: n, step: TILE_MULTIPLE }],
    workgroups: ([m, n]) => Math.ceil(m / tiling.rows) * Math.ceil(n / tileColumns),
    // A thin matrix takes as long as a whole tile.
    cost: 2 * k * Math.max(1, tiling.rows / m) * Math.max(1, tileColumns / n),
    costIsExact: true,
    reads: { a: rowsOf(a, [k]), b: rowsOf(b, [0, k]), twin: rowsOf(twin, [0, k]), ...reads },
    writes: { out: { storage: out, strides: [n, 1] } },
    integers: { depth: k, ...integers },
    floats,
    code: productPairCode(tiling, code),
  });
}

const productPairCode = memoized((tiling: ProductTiling, epilogue: string): string => `
  ${productCode(tiling, "paired")} ${epilogue}
  ${entryPoint(productThreads(tiling))} {
    let sides = vec2i(${tiling.rows}, ${tiling.columns / 2});
    let origin = unravel(group, vec4i((p.size.xy + sides - 1) / sides, 1, 1)) * vec4i(sides, 0, 0);
    let left = Factor(a_at(origin), p.depth, 1, p.size.x - origin.x, 0);
    let right = Factor(b_at(origin), p.depth, 1, p.size.y - origin.y, twin_at(origin));
    var c = multiply(thread, left, right, p.depth);
    for (var q = 0; q < BLOCKS; q++) {
      let first = origin + vec4i(corner(thread, q) >> vec2u(0, 1), 0, 0);
      var block = transpose(c[q]);
      for (var i = 0; i < min(4, p.size.x - first.x); i++) {
        for (var j = 0; j < min(2, p.size.y - first.y); j++) {
          let index = first + vec4i(i, j, 0, 0);
          out[out_at(index)] = evaluate(index, select(block[i].xy, block[i].zw, j == 1));
        }
      }
    }
  }`);
