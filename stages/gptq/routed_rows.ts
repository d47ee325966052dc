/** The calibration tokens that each expert is rounded by. */
import { range } from "../../base/array.ts";
import type { Backend } from "../../kernels/backend.ts";
import { uploadVector } from "../../kernels/matrices.ts";
import type { Tensor } from "../../kernels/tensor.ts";
import { evaluate } from "../../kernels/transfer.ts";
import { paddedRows } from "../../models/routing.ts";
import type { Visit } from "./block_calibration.ts";

/** The tokens that stand for all, as a multiple of an input's width. */
const SAMPLE = 2;

/** Tokens by their places in the whole text, in order, each with what it counts for. */
export type Weighted = readonly (readonly [token: number, weight: number])[];

/**
 * An expert's `own` tokens, of `total`. Fewer than its input is wide leave a Hessian singular, so what they lack of that
 * number is made up by an even sample of all tokens. That shrinks their Hessian toward the one of all.
 */
export function shrunkTokens(own: readonly number[], total: number, width: number): Weighted {
  const weights = new Map(own.map((token) => [token, 1]));
  const size = own.length < width ? Math.min(total, SAMPLE * width) : 0;
  for (const i of range(size)) {
    // The golden ratio's steps keep the sample from falling on the same places of every window.
    const [start, end] = [i, i + 1].map((edge) => Math.floor(edge * total / size));
    const token = start + Math.floor(i * 0.618034 % 1 * (end - start));
    weights.set(token, (weights.get(token) ?? 0) + (width - own.length) / size);
  }
  return [...weights].sort(([a], [b]) => a - b);
}

/** Some tokens' inputs `[rows, width]` in both models, and the `roots` `[rows, 1]` of their weights, which are 0 for padding. */
export interface RoutedRows {
  readonly input: Tensor;
  readonly dense?: Tensor;
  readonly roots: Tensor;
}

/** Collects `tokens` from their windows of that `length` in batches of up to as many. Each lives until the next is asked for. */
export async function* routedRows(
  backend: Backend,
  visit: Visit,
  tokens: Weighted,
  length: number,
): AsyncGenerator<RoutedRows> {
  for (let start = 0; start < tokens.length; start += length) {
    const batch = tokens.slice(start, start + length);
    const height = paddedRows(batch.length, length);
    using held = new DisposableStack();
    const wholes: Tensor[] = [];
    let filled = 0;
    for (const [window, own] of Map.groupBy(batch, ([token]) => Math.floor(token / length))) {
      using loans = new DisposableStack();
      const { state, dense } = await visit(window, loans);
      const places = new Float32Array(paddedRows(own.length, length));
      places.set(own.map(([token]) => token % length));
      const indices = loans.use(uploadVector(backend, places));
      for (const [i, source] of [state.input, ...dense ? [dense] : []].entries()) {
        using rows = await evaluate(backend, (graph) => graph.gather(source, indices));
        wholes[i] ??= held.use(backend.zeros([height, source.shape[1]]));
        await backend.copy(backend.rows(wholes[i], filled, filled + own.length), backend.rows(rows, 0, own.length));
      }
      filled += own.length;
    }
    const roots = new Float32Array(height);
    roots.set(batch.map(([, weight]) => Math.sqrt(weight)));
    yield { input: wholes[0], dense: wholes[1], roots: held.use(backend.upload({ data: roots, shape: [height, 1] })) };
  }
}
