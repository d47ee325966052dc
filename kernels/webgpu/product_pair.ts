/**
 * The kernels for functions of two products with the same left factor: the gate and the up projection of an MLP, or the
 * two halves of a head that RoPE mixes. They interleave the columns of the two right factors as they load them. Each
 * thread therefore ends up with both products' elements at an index, and neither product is ever stored.
 */
import { type ProductTiling, productTilingFor, TILE_MULTIPLE } from "./candidates.ts";
import { ROTATED } from "./elementwise.ts";
import { type Expression, expressionKernel, type OwnValue } from "./expression.ts";
import type { Kernel, View } from "./kernel.ts";
import type { Launcher } from "./launcher.ts";
import type { Storage } from "./memory.ts";
import { productCode, productThreads } from "./product.ts";
import type { Space } from "./tiling.ts";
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
  const { code, reads, integers, floats } = expressionKernel<View>(epilogue, (view) => view);
  gpu.launch({
    ...pairSpace(tiling, [m, n, 1, k]),
    reads: { a: rowsOf(a, k, [k]), b: rowsOf(b, k, [0, k]), twin: rowsOf(twin, k, [0, k]), ...reads },
    writes: { out: { storage: out, strides: [n, 1] } },
    integers: { depth: k, ...integers },
    floats,
    code: pairCode(tiling, code, STORE_EVALUATED),
  });
}

/** Stores the value of an epilogue, for `pairFunctions`. */
export const STORE_EVALUATED = "out[at] = evaluate(index, pair);";

/** `out` is `[tokens, heads, size]`, `a` `[tokens, k]` and `b` `[heads · size, k]`. The tables are `[tokens, size / 2]`. */
export type RopeProduct = Record<"out" | "a" | "b" | "cos" | "sin", Storage>;

/**
 * Records `Graph.rope` on all channels of a · bᵀ. As for `productPair`, k must be at most `MAX_SUM_LENGTH`, and only
 * tests pass a `tiling`.
 */
export function ropeProduct(
  gpu: Launcher,
  { out, a, b, cos, sin }: RopeProduct,
  [tokens, heads, size, k]: readonly number[],
  tiling: ProductTiling = productTilingFor(gpu.tilings, 1, tokens, heads * size),
): void {
  const pairs = size / 2;
  const firstHalves = rowsOf(b, k, [0, k, size * k]);
  gpu.launch({
    ...pairSpace(tiling, [tokens, pairs, heads, k]),
    reads: {
      a: rowsOf(a, k, [k]),
      b: firstHalves,
      twin: { ...firstHalves, offset: pairs * k },
      cosines: { storage: cos, strides: [pairs, 1] },
      sines: { storage: sin, strides: [pairs, 1] },
    },
    writes: { out: { storage: out, strides: [heads * size, 1, size], vectorLength: pairs + 1 } },
    integers: { depth: k, pairs },
    code: pairCode(tiling, ROTATED, STORE_ROTATED),
  });
}

const STORE_ROTATED = `
  let cosine = cosines[cosines_at(index)];
  let sine = sines[sines_at(index)];
  out[at] = rotated(pair.x, -pair.y, cosine, sine);
  out[at + p.pairs] = rotated(pair.y, pair.x, cosine, sine);`;

/** The view of a factor whose rows have this `length`. */
export function rowsOf(storage: Storage, length: number, strides: number[]): View {
  return { storage, layout: "blocks", strides, vectorLength: length };
}

/** The index space (m, n, head) of a pair of products for each head, with sums of length k. */
export function pairSpace(
  tiling: ProductTiling,
  [m, n, heads, k]: readonly number[],
): Space & Pick<Kernel, "costIsExact"> {
  const tileColumns = tiling.columns / 2;
  return {
    axes: [{ length: m, step: TILE_MULTIPLE }, { length: n, step: TILE_MULTIPLE }, { length: heads }],
    workgroups: ([m, n, heads]) => Math.ceil(m / tiling.rows) * Math.ceil(n / tileColumns) * heads,
    // A thin matrix takes as long as a whole tile.
    cost: 2 * k * Math.max(1, tiling.rows / m) * Math.max(1, tileColumns / n),
    costIsExact: true,
  };
}

/** The shader for a `pairSpace`, with the `declarations` that `store` needs. */
const pairCode = memoized((tiling: ProductTiling, declarations: string, store: string): string => `
  ${declarations} ${pairFunctions(tiling, store)}
  ${entryPoint(productThreads(tiling))} {
    let origin = origin_of(group);
    let left = Factor(a_at(origin), p.depth, 1, p.size.x - origin.x, 0);
    let right = Factor(b_at(origin), p.depth, 1, p.size.y - origin.y, twin_at(origin));
    store_tile(thread, origin, multiply(thread, left, right, p.depth), 0);
  }`);

/**
 * Declares the paired `productCode`, and two functions for a `pairSpace`. `origin_of` gives the first index of a
 * workgroup's tile, and `store_tile` runs the statements in `store` at each `index` of a thread's blocks. They get both
 * products' elements as `pair`, and the position in `out`, moved by an offset, as `at`.
 */
export function pairFunctions(tiling: ProductTiling, store: string): string {
  return `${productCode(tiling, "paired")}
    fn origin_of(group: i32) -> vec4i {
      let sides = vec2i(${tiling.rows}, ${tiling.columns / 2});
      return unravel(group, vec4i((p.size.xy + sides - 1) / sides, p.size.z, 1)) * vec4i(sides, 1, 0);
    }
    fn store_tile(thread: i32, origin: vec4i, blocks: array<mat4x4f, BLOCKS>, offset: i32) {
      var c = blocks;
      for (var q = 0; q < BLOCKS; q++) {
        let first = origin + vec4i(corner(thread, q) >> vec2u(0, 1), 0, 0);
        var block = transpose(c[q]);
        for (var i = 0; i < min(4, p.size.x - first.x); i++) {
          for (var j = 0; j < min(2, p.size.y - first.y); j++) {
            let index = first + vec4i(i, j, 0, 0);
            let at = out_at(index) + offset;
            let pair = select(block[i].xy, block[i].zw, j == 1);
            ${store}
          }
        }
      }
    }`;
}
