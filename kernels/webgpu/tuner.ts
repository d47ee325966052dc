/** Finds the fastest tilings of the products and of attention, by timing the candidates on a device. */
import { Buffer } from "node:buffer";
import { RunError } from "../../base/errors.ts";
import { measureStrassen, type StrassenChoice } from "./strassen_trial.ts";
import { faultOf, TimedLauncher, type TunerSetup } from "./timing.ts";
import { ATTENTION_TRIAL, INTEGER_TRIAL, PRODUCT_TRIAL, randomMatrix, type Trial } from "./trials.ts";

/** A kernel's fastest tiling. */
export interface Choice {
  /** Its name, such as "128×64×16, 128 threads". */
  readonly tiling: string;
  /** Floating-point operations a second, of which a multiply-add is two. */
  readonly rate: number;
}

/** The choice for each kernel that is tuned. */
export interface Choices {
  readonly product: Choice;
  readonly attention: Choice;
  readonly integerProduct?: Choice;
  readonly strassen?: StrassenChoice;
  /** For each variant that was dropped, a clause that names it and its fault. */
  readonly dropped?: readonly string[];
}

/** The workload grows through these sizes until it can be timed, so that a slow device never gets a long submission. */
const SIZES = [256, 512, 1024, 2048, 4096];

/** A call that takes this long can be timed. */
const MIN_CALL_MS = 4;

/** One measurement repeats the call until it takes about this long, but at most `MAX_REPEATS` times. */
const MEASUREMENT_MS = 40;
const MAX_REPEATS = 64;

/** After this time on one kernel, no further candidate is started. */
const TIME_LIMIT_MS = 2000;

/** A candidate that takes this many times as long as the best so far is not measured a second time. */
const GIVE_UP_RATIO = 1.5;

/** One of a trial's two checks of correctness. */
type Check = "checkMain" | "checkVariants";

/** Returns the fastest tilings, or undefined if the device is short of memory or cannot run even the default ones. */
export async function measure(setup: TunerSetup): Promise<Choices | undefined> {
  try {
    const dropped: string[] = [];
    const onDrop = (fault: string): number => dropped.push(fault);
    const product = await findFastest(setup, PRODUCT_TRIAL, onDrop);
    const attention = await findFastest(setup, ATTENTION_TRIAL, onDrop);
    const integerProduct = await findFastest(setup, INTEGER_TRIAL, onDrop);
    const tiling = PRODUCT_TRIAL.candidates.find((tiling) => PRODUCT_TRIAL.name(tiling) === product.tiling)!;
    const strassen = await measureStrassen(setup, tiling, product.rate, onDrop);
    return { product, attention, integerProduct, strassen, dropped };
  } catch (error) {
    if (error instanceof RunError) return undefined;
    throw error;
  }
}

/** The candidates that a device with these limits and features can run. */
export function supportedTilings<Tiling>(
  trial: Trial<Tiling>,
  { limits, features }: Pick<GPUDevice, "limits" | "features">,
): Tiling[] {
  const fits = (tiling: Tiling): boolean => trial.workgroupBytes(tiling) <= limits.maxComputeWorkgroupStorageSize!;
  return trial.candidates.filter((tiling) => fits(tiling) && hasFeatureFor(trial, tiling, features));
}

/** Whether a device has any optional feature that a tiling needs. */
export function hasFeatureFor<Tiling>(trial: Trial<Tiling>, tiling: Tiling, features: GPUSupportedFeatures): boolean {
  const feature = trial.feature?.(tiling);
  return feature === undefined || features.has(feature as GPUFeatureName);
}

/** Finds the fastest tiling that gives the same bytes as the default one. `onDrop` hears of each that does not. */
async function findFastest<Tiling>(
  setup: TunerSetup,
  trial: Trial<Tiling>,
  onDrop: (fault: string) => void,
): Promise<Choice> {
  const passes = async (candidate: Candidate<Tiling>, check: Check, expected: Buffer): Promise<boolean> => {
    const fault = await faultOf(async () => expected.equals(await candidate.resultsOf(check)));
    if (fault) onDrop(`The variant "${trial.name(candidate.tiling)}" of the ${trial.kernel} kernel ${fault}`);
    return fault === undefined;
  };
  const deadline = setup.clock() + TIME_LIMIT_MS;
  const [defaultTiling, ...otherTilings] = supportedTilings(trial, setup.device);
  await using baseline = new Candidate(setup, trial, defaultTiling);
  const expectedMain = await baseline.resultsOf("checkMain");
  const { size, repeats } = await sizeMeasurement(baseline);
  const baselineMs = await baseline.time(size, repeats);
  const choiceOf = (tiling: Tiling, milliseconds: number): Choice => ({
    tiling: trial.name(tiling),
    rate: 2 * size ** 3 * repeats / (milliseconds / 1000),
  });

  await using candidates = new AsyncDisposableStack();
  // The candidates that beat the baseline, the fastest first.
  const ranking: { candidate: Candidate<Tiling>; milliseconds: number }[] = [];
  for (const tiling of otherTilings) {
    if (setup.clock() > deadline) break;
    const candidate = candidates.use(new Candidate(setup, trial, tiling));
    if (!await passes(candidate, "checkMain", expectedMain)) continue;
    const bestMs = ranking[0]?.milliseconds ?? baselineMs;
    const milliseconds = await candidate.time(size, repeats, GIVE_UP_RATIO * bestMs);
    if (milliseconds < baselineMs) ranking.push({ candidate, milliseconds });
    ranking.sort((a, b) => a.milliseconds - b.milliseconds);
  }

  // The variants take time to compile, so they are checked only for a candidate that would win.
  let expectedVariants: Buffer | undefined;
  for (const { candidate, milliseconds } of ranking) {
    expectedVariants ??= await baseline.resultsOf("checkVariants");
    if (await passes(candidate, "checkVariants", expectedVariants)) return choiceOf(candidate.tiling, milliseconds);
  }
  return choiceOf(defaultTiling, baselineMs);
}

/** Chooses the size of the workload and the number of calls in one measurement. */
async function sizeMeasurement<Tiling>(baseline: Candidate<Tiling>): Promise<{ size: number; repeats: number }> {
  let size = 0;
  let callMs = 0;
  for (size of SIZES) {
    callMs = await baseline.time(size, 1);
    if (callMs >= MIN_CALL_MS) break;
  }
  return { size, repeats: Math.min(MAX_REPEATS, Math.ceil(MEASUREMENT_MS / callMs)) };
}

/** Runs one tiling. */
class Candidate<Tiling> implements AsyncDisposable {
  readonly #gpu: TimedLauncher;

  constructor(setup: TunerSetup, readonly trial: Trial<Tiling>, readonly tiling: Tiling) {
    this.#gpu = new TimedLauncher(setup);
  }

  /**
   * Runs a check and returns its results. `checkMain` also compiles the shader, so that no measurement includes that.
   */
  async resultsOf(check: Check): Promise<Buffer> {
    const results = this.trial[check](this.#gpu, this.tiling);
    const parts = await Promise.all(results.map((storage) => this.#gpu.memory.download(storage)));
    return Buffer.concat(parts.map((part) => new Uint8Array(part)));
  }

  /** The milliseconds for `repeats` calls, as `TimedLauncher.time` gives them. */
  async time(size: number, repeats: number, giveUpMs = Infinity): Promise<number> {
    const gpu = this.#gpu;
    using arrays = new DisposableStack();
    arrays.defer(() => gpu.memory.trim());
    const x = arrays.use(randomMatrix(gpu, size, size));
    const out = arrays.use(gpu.floats(size * size));
    gpu.memory.clear(out);
    return await gpu.time(() => {
      for (let i = 0; i < repeats; i++) {
        this.trial.benchmark(gpu, this.tiling, out, x, size);
        gpu.queue.flush();
      }
    }, giveUpMs);
  }

  [Symbol.asyncDispose](): Promise<void> {
    return this.#gpu[Symbol.asyncDispose]();
  }
}
