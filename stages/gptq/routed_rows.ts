/** Collects the calibration tokens from which an expert's Hessian is summed. */
import { range } from "../../base/array.ts";
import type { Backend } from "../../kernels/backend.ts";
import { uploadVector } from "../../kernels/matrices.ts";
import type { Tensor } from "../../kernels/tensor.ts";
import { evaluate } from "../../kernels/transfer.ts";
import { paddedRows } from "../../models/expert_schedule.ts";
import type { Visit } from "./block_calibration.ts";

/** The sample that stands for the whole text has this many times as many tokens as the input has channels. */
const SAMPLE_TOKENS_PER_CHANNEL = 2;
/** Steps of the golden ratio keep that sample from falling on the same positions in every window. */
const GOLDEN_RATIO_STEP = 0.618034;

/** Tokens by their positions in the whole text, in order, each with its weight in the Hessian. */
export type WeightedTokens = readonly (readonly [token: number, weight: number])[];

/**
 * The tokens for the Hessian of an expert that was sent the tokens `routed`, out of `total`. With fewer tokens than the
 * input's `width` the Hessian would be singular. An even sample of all tokens then makes up the missing weight, which
 * shrinks the expert's Hessian toward that of the whole text.
 */
export function shrunkTokens(routed: readonly number[], total: number, width: number): WeightedTokens {
  const weights = new Map(routed.map((token) => [token, 1]));
  const sampleSize = routed.length < width ? Math.min(total, SAMPLE_TOKENS_PER_CHANNEL * width) : 0;
  for (const i of range(sampleSize)) {
    const start = Math.floor(i * total / sampleSize);
    const end = Math.floor((i + 1) * total / sampleSize);
    const token = start + Math.floor(i * GOLDEN_RATIO_STEP % 1 * (end - start));
    weights.set(token, (weights.get(token) ?? 0) + (width - routed.length) / sampleSize);
  }
  return [...weights].sort(([a], [b]) => a - b);
}

/** A batch of an expert's tokens, padded to one of a few heights. */
export interface RoutedRows {
  /** `[rows, width]`: the expert's input in the quantized model. */
  readonly input: Tensor;
  /** The same in the dense model, if that runs too. */
  readonly dense?: Tensor;
  /** `[rows, 1]`: the square root of each token's weight, and 0 for padding. */
  readonly rootWeights: Tensor;
}

/**
 * Gathers `tokens` from their windows, in batches of at most one window's `length`. Each is disposed when the next is
 * asked for.
 */
export async function* routedRows(
  backend: Backend,
  visit: Visit,
  tokens: WeightedTokens,
  length: number,
): AsyncGenerator<RoutedRows> {
  for (let start = 0; start < tokens.length; start += length) {
    const batch = tokens.slice(start, start + length);
    const height = paddedRows(batch.length, length);
    using resources = new DisposableStack();
    // The quantized model's rows, and then any of the dense model.
    const matrices: Tensor[] = [];
    let filled = 0;
    for (const [window, inWindow] of Map.groupBy(batch, ([token]) => Math.floor(token / length))) {
      using loans = new DisposableStack();
      const { state, dense } = await visit(window, loans);
      const positions = new Float32Array(paddedRows(inWindow.length, length));
      positions.set(inWindow.map(([token]) => token % length));
      const indices = loans.use(uploadVector(backend, positions));
      const sources = dense ? [state.input, dense] : [state.input];
      for (const [i, source] of sources.entries()) {
        using rows = await evaluate(backend, (graph) => graph.gather(source, indices));
        matrices[i] ??= resources.use(backend.zeros([height, source.shape[1]]));
        const target = backend.rows(matrices[i], filled, filled + inWindow.length);
        await backend.copy(target, backend.rows(rows, 0, inWindow.length));
      }
      filled += inWindow.length;
    }
    const roots = new Float32Array(height);
    roots.set(batch.map(([, weight]) => Math.sqrt(weight)));
    const rootWeights = resources.use(backend.upload({ data: roots, shape: [height, 1] }));
    yield { input: matrices[0], dense: matrices[1], rootWeights };
  }
}
