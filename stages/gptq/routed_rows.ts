/** Collects the calibration tokens from which an expert's Hessian is summed. */
import { range, sizeOf, spans } from "../../base/array.ts";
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

/** Windows are joined into matrices of at most this many bytes, which any GPU can allocate. */
const MAX_JOINED_BYTES = 2 ** 28;

/** The experts' input at all of the text's tokens, in parts that have `partLength` rows, except perhaps the last. */
export interface ExpertInputs extends Disposable {
  readonly partLength: number;
  /** The bytes that the parts take on the device, beyond those of the windows. */
  readonly bytes: number;
  /** Lends a part in the quantized model and then, if there is a teacher, in the dense model. */
  lend(part: number, loans: DisposableStack): Promise<Tensor[]>;
}

/**
 * Every expert takes a few rows of every window. If the windows' inputs fit in `room` bytes, this joins them into large
 * parts, from which one gather takes many rows. Otherwise each window is a part.
 */
export async function expertInputs(
  backend: Backend,
  visit: Visit,
  [windows, length]: readonly number[],
  room: number,
): Promise<ExpertInputs> {
  const lendWindow: ExpertInputs["lend"] = async (window, loans) => {
    const { state, dense } = await visit(window, loans);
    return dense ? [state.input, dense] : [state.input];
  };
  using firstLoans = new DisposableStack();
  const first = await lendWindow(0, firstLoans);
  const windowBytes = Float32Array.BYTES_PER_ELEMENT * sizeOf(first[0].shape);
  firstLoans.dispose();
  const windowsPerPart = Math.floor(MAX_JOINED_BYTES / windowBytes);
  const bytes = first.length * windows * windowBytes;
  if (windowsPerPart < 2 || bytes > room) {
    return { partLength: length, bytes: 0, lend: lendWindow, [Symbol.dispose]: () => {} };
  }

  using resources = new DisposableStack();
  const parts: Tensor[][] = [];
  for (const [start, end] of spans(windows, windowsPerPart)) {
    const matrices = first.map(({ shape }) => resources.use(backend.zeros([(end - start) * length, shape[1]])));
    for (const i of range(end - start)) {
      using loans = new DisposableStack();
      for (const [model, input] of (await lendWindow(start + i, loans)).entries()) {
        await backend.copy(backend.rows(matrices[model], i * length, (i + 1) * length), input);
      }
    }
    parts.push(matrices);
  }
  const owned = resources.move();
  return {
    partLength: windowsPerPart * length,
    bytes,
    lend: (part) => Promise.resolve(parts[part]),
    [Symbol.dispose]: () => owned.dispose(),
  };
}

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

/** Gathers `tokens` in batches of at most `length` rows. Each is disposed when the next is asked for. */
export async function* routedRows(
  backend: Backend,
  { partLength, lend }: ExpertInputs,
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
    for (const [part, inPart] of Map.groupBy(batch, ([token]) => Math.floor(token / partLength))) {
      using loans = new DisposableStack();
      const sources = await lend(part, loans);
      const positions = new Float32Array(paddedRows(inPart.length, length));
      positions.set(inPart.map(([token]) => token % partLength));
      const indices = loans.use(uploadVector(backend, positions));
      for (const [i, source] of sources.entries()) {
        using rows = await evaluate(backend, (graph) => graph.gather(source, indices));
        matrices[i] ??= resources.use(backend.zeros([height, source.shape[1]]));
        const target = backend.rows(matrices[i], filled, filled + inPart.length);
        await backend.copy(target, backend.rows(rows, 0, inPart.length));
      }
      filled += inPart.length;
    }
    const roots = new Float32Array(height);
    roots.set(batch.map(([, weight]) => Math.sqrt(weight)));
    const rootWeights = resources.use(backend.upload({ data: roots, shape: [height, 1] }));
    yield { input: matrices[0], dense: matrices[1], rootWeights };
  }
}
