/**
 * The candidate tilings, which say how a product or attention is shared among workgroups and threads. All of them add
 * up each sum in the same order, or exactly, so they give the same bytes and the tuner is free to choose.
 */

/** A workgroup computes `rows` × `columns` elements of a product, and each thread `perThread` × `perThread` of them. */
export interface ProductTiling {
  readonly rows: number;
  readonly columns: number;
  /** How much of the inner axis is in workgroup memory at a time. */
  readonly depth: number;
  readonly perThread: 4 | 8;
  /** Whether the next part of the inner axis is fetched into registers while the current one is multiplied. */
  readonly prefetch: boolean;
  /** Whether the inner loop is written out, with a path for whole, aligned tiles. naga guards every loop. */
  readonly unrolled: boolean;
}

/** A workgroup takes `queries` queries of one head. Each row of eight threads takes `perThread` of them. */
export interface AttentionTiling {
  readonly queries: number;
  readonly perThread: 4 | 8;
  /** Whether the inner loop of its two products takes several steps at a time. */
  readonly unrolled: boolean;
  /** Whether a row of threads finds its largest score by subgroup shuffles, which saves a barrier. */
  readonly subgroups: boolean;
}

/** A workgroup computes `side` × `side` elements of an integer product. */
export interface IntegerTiling {
  readonly side: 64 | 128;
  /**
   * The form in which codes lie in workgroup memory. f16 holds each exactly in half of f32's room. With `dot4` they
   * stay packed, and `dot4I8Packed` multiplies four pairs at once.
   */
  readonly variant: "f32" | "f16" | "dot4";
  readonly unrolled: boolean;
}

/** One tiling for each kernel that is tuned. */
export interface Tilings {
  readonly product: ProductTiling;
  readonly attention: AttentionTiling;
  readonly integerProduct: IntegerTiling;
}

/**
 * The first candidate of each list is the default, and keeps its loops, because a software adapter compiles unrolled
 * code slowly. The likeliest winners come next, because tuning may run out of time.
 */
export const PRODUCT_TILINGS: readonly ProductTiling[] = [
  { rows: 64, columns: 64, depth: 16, perThread: 8, prefetch: false, unrolled: false },
  { rows: 128, columns: 128, depth: 16, perThread: 8, prefetch: true, unrolled: true },
  { rows: 64, columns: 64, depth: 32, perThread: 4, prefetch: true, unrolled: true },
  { rows: 128, columns: 64, depth: 16, perThread: 8, prefetch: true, unrolled: true },
  { rows: 64, columns: 64, depth: 16, perThread: 8, prefetch: false, unrolled: true },
  { rows: 128, columns: 128, depth: 32, perThread: 8, prefetch: false, unrolled: false },
];

export const ATTENTION_TILINGS: readonly AttentionTiling[] = [
  { queries: 32, perThread: 4, unrolled: false, subgroups: false },
  { queries: 64, perThread: 4, unrolled: true, subgroups: true },
  { queries: 128, perThread: 8, unrolled: true, subgroups: false },
  { queries: 64, perThread: 4, unrolled: true, subgroups: false },
  { queries: 128, perThread: 8, unrolled: true, subgroups: true },
  { queries: 128, perThread: 4, unrolled: false, subgroups: false },
];

export const INTEGER_TILINGS: readonly IntegerTiling[] = [
  { side: 64, variant: "f32", unrolled: false },
  { side: 64, variant: "dot4", unrolled: true },
  { side: 128, variant: "dot4", unrolled: true },
  { side: 128, variant: "f16", unrolled: true },
  { side: 128, variant: "f32", unrolled: true },
];

/** The tilings for small tensors, and for an adapter that was not tuned. They fit the limits of every adapter. */
export const DEFAULT_TILINGS: Tilings = {
  product: PRODUCT_TILINGS[0],
  attention: ATTENTION_TILINGS[0],
  integerProduct: INTEGER_TILINGS[0],
};

/** A multiple of every tiling's sides. Dispatches are cut at its multiples, so that no cut depends on the tiling. */
export const TILE_MULTIPLE = 128;

/** With fewer workgroups than this, much of a GPU would be idle. */
const MIN_WORKGROUPS = 64;

/** With its padding at the edges, a tuned tiling may compute this many times as much as the default one. */
const MAX_PADDING_RATIO = 1.15;

/** How a tiling covers a result: with how many workgroups, and how many elements they compute, padding included. */
interface Coverage {
  readonly workgroups: number;
  readonly paddedSize: number;
}

/** The tuned tiling if it suits `batch` products of shape `[m, n]`, and the default one otherwise. */
export function productTilingFor(tuned: Tilings, batch: number, m: number, n: number): ProductTiling {
  const coverageOf = ({ rows, columns }: ProductTiling): Coverage => {
    const workgroups = batch * Math.ceil(m / rows) * Math.ceil(n / columns);
    return { workgroups, paddedSize: workgroups * rows * columns };
  };
  return choose(tuned.product, DEFAULT_TILINGS.product, coverageOf);
}

/** The tuned tiling if it suits attention with this many queries and heads, and the default one otherwise. */
export function attentionTilingFor(tuned: Tilings, queries: number, heads: number): AttentionTiling {
  const coverageOf = (tiling: AttentionTiling): Coverage => {
    const workgroups = heads * Math.ceil(queries / tiling.queries);
    return { workgroups, paddedSize: workgroups * tiling.queries };
  };
  return choose(tuned.attention, DEFAULT_TILINGS.attention, coverageOf);
}

/** The tuned tiling if it suits an integer product of shape `[m, n]`, and the default one otherwise. */
export function integerTilingFor(tuned: Tilings, m: number, n: number): IntegerTiling {
  const coverageOf = ({ side }: IntegerTiling): Coverage => {
    const workgroups = Math.ceil(m / side) * Math.ceil(n / side);
    return { workgroups, paddedSize: workgroups * side * side };
  };
  return choose(tuned.integerProduct, DEFAULT_TILINGS.integerProduct, coverageOf);
}

function choose<Tiling>(tuned: Tiling, fallback: Tiling, coverageOf: (tiling: Tiling) => Coverage): Tiling {
  const withTuned = coverageOf(tuned);
  const withFallback = coverageOf(fallback);
  const keepsGpuBusy = withTuned.workgroups >= Math.min(MIN_WORKGROUPS, withFallback.workgroups);
  const padsLittle = withTuned.paddedSize <= MAX_PADDING_RATIO * withFallback.paddedSize;
  return keepsGpuBusy && padsLittle ? tuned : fallback;
}
