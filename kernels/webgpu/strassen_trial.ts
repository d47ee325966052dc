/** Decides whether a device uses Strassen's method, by checking and timing it against the plain pair of products. */
import { DEFAULT_TILINGS, type ProductTiling, TILE_MULTIPLE, type Tilings } from "./candidates.ts";
import type { Launcher } from "./launcher.ts";
import type { Storage } from "./memory.ts";
import { submissionWorkFor } from "./pace.ts";
import { productPair } from "./product_pair.ts";
import { MIN_OUTPUTS, strassenPair } from "./strassen.ts";
import { faultOf, TimedLauncher, type TunerSetup } from "./timing.ts";
import { ALIGNED_SIZES, DIFFERENCE, noise, RAGGED_SIZES, randomMatrix } from "./trials.ts";

/** Both rates count the floating-point operations of the plain pair, so the higher one is the faster method's. */
export interface StrassenChoice {
  readonly used: boolean;
  /** It is absent if the method was dropped. */
  readonly rate?: number;
  readonly plainRate: number;
}

/** The inputs of the MLP that is timed. It has the fewest outputs that the method is used for, where it gains least. */
const INPUTS = 2048;

/** The tokens of one timed pass are a multiple of `MIN_TOKENS`, which fills whole tiles with either method. */
const MIN_TOKENS = 2 * TILE_MULTIPLE;
const MAX_TOKENS = 8192;

/** The method gains an eighth at best, so a measurement must be long beside the latency of a wait. */
const MEASUREMENT_SECONDS = 0.25;

/** A result may differ from the plain pair's by this share of its typical size. Rounding stays far below that. */
const TOLERANCE = 1e-4;

/** Records a pair of products. */
type Method = (...args: Parameters<typeof strassenPair>) => void;

const plainPair: Method = (gpu, arrays, sizes, epilogue, _mixing, tiling) =>
  productPair(gpu, arrays, sizes, epilogue, tiling);

/** The choice that follows from two rates. */
export function strassenChoice(plainRate: number, rate?: number): StrassenChoice {
  return rate === undefined ? { used: false, plainRate } : { used: rate > plainRate, rate, plainRate };
}

/** Tries both methods with the fastest tiling of the product, which has reached `productRate`. */
export async function measureStrassen(
  setup: TunerSetup,
  tiling: ProductTiling,
  productRate: number,
  onDrop: (fault: string) => void,
): Promise<StrassenChoice> {
  const tilings: Tilings = { ...DEFAULT_TILINGS, product: tiling };
  await using plain = new TimedLauncher(setup, tilings);
  const expected = await resultsOf(plain, plainPair, tiling);
  const plainRate = await rateOf(plain, plainPair, productRate);

  await using strassen = new TimedLauncher(setup, tilings);
  let rate: number | undefined;
  const fault = await faultOf(async () => {
    const results = await resultsOf(strassen, strassenPair, tiling);
    // A small pass falls back on the default tiling, which must give the same numbers.
    const withDefault = await resultsOf(strassen, strassenPair, DEFAULT_TILINGS.product);
    if (!areClose(results, expected, TOLERANCE) || !areClose(results, withDefault, 0)) return false;
    rate = await rateOf(strassen, strassenPair, productRate);
    return true;
  });
  if (fault) onDrop(`Strassen's method ${fault}`);
  return strassenChoice(plainRate, rate);
}

/** Records a method on sizes whose halves do not fill whole tiles, and returns the results to compare. */
export function checkPair(gpu: Launcher, method: Method, tiling: ProductTiling): Storage[] {
  return [RAGGED_SIZES, ALIGNED_SIZES].map((halves) => {
    const [m, n, k] = halves.map((half) => 2 * half);
    const arrays = { out: gpu.floats(m * n), a: noise(gpu, m * k), b: noise(gpu, n * k), twin: noise(gpu, n * k + 1) };
    method(gpu, arrays, [m, n, k], DIFFERENCE, { windowLength: m, isolatedRows: 0 }, tiling);
    return arrays.out;
  });
}

async function resultsOf(gpu: Launcher, method: Method, tiling: ProductTiling): Promise<Float32Array> {
  const parts = await gpu.memory.downloadAll(checkPair(gpu, method, tiling));
  return new Float32Array(await new Blob(parts).arrayBuffer());
}

/** Whether no value is off by more than a share of the expected values' mean size. */
function areClose(values: Float32Array, expected: Float32Array, share: number): boolean {
  const meanSize = expected.reduce((sum, value) => sum + Math.abs(value), 0) / expected.length;
  return values.every((value, i) => Math.abs(value - expected[i]) <= share * meanSize);
}

/** Times several passes through one MLP. As in a run, each pass is about as large as one submission may be. */
async function rateOf(gpu: TimedLauncher, method: Method, productRate: number): Promise<number> {
  const workPerToken = 2 * MIN_OUTPUTS * INPUTS;
  const steps = Math.ceil(submissionWorkFor(productRate) / workPerToken / MIN_TOKENS);
  const tokens = Math.min(MAX_TOKENS, steps * MIN_TOKENS);
  const operationsPerPass = 2 * tokens * workPerToken;
  const passes = Math.ceil(MEASUREMENT_SECONDS * productRate / operationsPerPass);

  using arrays = new DisposableStack();
  arrays.defer(() => gpu.memory.trim());
  const a = arrays.use(randomMatrix(gpu, tokens, INPUTS));
  const weight = arrays.use(randomMatrix(gpu, MIN_OUTPUTS, INPUTS));
  const out = arrays.use(gpu.floats(tokens * MIN_OUTPUTS));
  const mixing = { windowLength: tokens, isolatedRows: 0 };
  const milliseconds = await gpu.time(() => {
    // New weights have no sums yet, so each try includes summing their parts once.
    using b = gpu.memory.clone(weight);
    using twin = gpu.memory.clone(weight);
    for (let pass = 0; pass < passes; pass++) {
      method(gpu, { out, a, b, twin }, [tokens, MIN_OUTPUTS, INPUTS], DIFFERENCE, mixing);
      gpu.queue.flush();
    }
  });
  return passes * operationsPerPass / (milliseconds / 1000);
}
