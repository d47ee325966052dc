/** Finds an adapter's fastest tilings, in the cache if that is still valid and otherwise by measuring. */
import { DEFAULT_TILINGS, type Tilings } from "./candidates.ts";
import { strassenShaders } from "./strassen.ts";
import { type StrassenChoice, strassenChoice } from "./strassen_trial.ts";
import type { TunerSetup } from "./timing.ts";
import { ATTENTION_TRIAL, INTEGER_TRIAL, PRODUCT_TRIAL, type Trial } from "./trials.ts";
import { type Choice, type Choices, hasFeatureFor, measure, supportedTilings } from "./tuner.ts";
import { driverStamps, readCache, writeCache } from "./tuning_cache.ts";
import { declare } from "./wgsl.ts";

/** The fastest tilings on an adapter, and their rates. */
export interface Tuning extends Choices {
  /** Whether they come from the cache of an earlier run. */
  readonly cached: boolean;
}

/** The adapter's tuning, or undefined if it cannot be measured. A device is opened only to measure. */
export async function tune(
  adapter: GPUAdapter,
  setup: Omit<TunerSetup, "device"> & Pick<GPUDevice, "features">,
  openDevice: () => Promise<GPUDevice>,
  folder: string | undefined,
): Promise<Tuning | undefined> {
  const { vendor, architecture, device: model, description } = adapter.info;
  // The key has all that the timings depend on: the hardware, Deno and the driver, and the code of the shaders.
  const key = JSON.stringify([
    [vendor, architecture, model, description, setup.limits],
    [Deno.version.deno, Deno.build.target, driverStamps()],
    declare({ reads: { x: { layout: "blocks" } }, writes: {} }),
    PRODUCT_TRIAL.candidates.map(PRODUCT_TRIAL.code),
    ATTENTION_TRIAL.candidates.map(ATTENTION_TRIAL.code),
    INTEGER_TRIAL.candidates.map((tiling) => INTEGER_TRIAL.code(tiling)),
    PRODUCT_TRIAL.candidates.map(strassenShaders),
  ]);
  const cached = readCache(folder, key) as Partial<Choices> | null | undefined;
  const abilities = { limits: adapter.limits, features: setup.features };
  const product = validChoice(PRODUCT_TRIAL, abilities, cached?.product);
  const attention = validChoice(ATTENTION_TRIAL, abilities, cached?.attention);
  const integerProduct = validChoice(INTEGER_TRIAL, abilities, cached?.integerProduct);
  const strassen = validStrassenChoice(cached?.strassen);
  const dropped = cached?.dropped;
  if (product && attention && integerProduct && strassen && Array.isArray(dropped)) {
    return { product, attention, integerProduct, strassen, dropped, cached: true };
  }

  // A faulty candidate may cause the loss of the device, so tuning has a device of its own.
  const device = await openDevice();
  const choices = await measure({ ...setup, device }).finally(() => device.destroy());
  if (!choices) return undefined;
  writeCache(folder, key, { adapter: description, ...choices });
  return { ...choices, cached: false };
}

/** Looks up the tilings that `choices` name. A default stands in for any that is absent, or lacks its feature. */
export function tilingsOf(choices: Choices | undefined, features: GPUSupportedFeatures): Tilings {
  const findTiling = <Tiling>(trial: Trial<Tiling>, choice?: Choice): Tiling | undefined =>
    trial.candidates.find((tiling) => trial.name(tiling) === choice?.tiling && hasFeatureFor(trial, tiling, features));
  return {
    product: findTiling(PRODUCT_TRIAL, choices?.product) ?? DEFAULT_TILINGS.product,
    attention: findTiling(ATTENTION_TRIAL, choices?.attention) ?? DEFAULT_TILINGS.attention,
    integerProduct: findTiling(INTEGER_TRIAL, choices?.integerProduct) ?? DEFAULT_TILINGS.integerProduct,
  };
}

/** Returns a cached choice if it names a tiling that the adapter supports and has a sensible rate. */
function validChoice<Tiling>(
  trial: Trial<Tiling>,
  device: Pick<GPUDevice, "limits" | "features">,
  cached?: Partial<Choice>,
): Choice | undefined {
  const tiling = supportedTilings(trial, device).map(trial.name).find((name) => name === cached?.tiling);
  const rate = cached?.rate;
  return tiling && isRate(rate) ? { tiling, rate } : undefined;
}

/** Returns the choice that cached rates lead to, if they are sensible. */
function validStrassenChoice(cached?: Partial<StrassenChoice>): StrassenChoice | undefined {
  const { plainRate, rate } = cached ?? {};
  return isRate(plainRate) && (rate === undefined || isRate(rate)) ? strassenChoice(plainRate, rate) : undefined;
}

function isRate(value?: number): value is number {
  return Number.isFinite(value) && value! > 0;
}
