/**
 * The one model of how long each step takes. It counts each kind of work, and divides by the machine's rates. The
 * constants were fitted to runs of SmolLM2 on a CPU.
 */
import { sumOf } from "../../base/array.ts";
import { cachedFloats } from "../../models/batch_cache.ts";
import { type Decoder, sitesByBlock } from "../../models/decoder.ts";
import { type Site, sitesProducedBy, weightsIn, withExpertSites } from "../../models/sites.ts";
import { activeWeights, linearWeights, normCount, tableWeights } from "../../models/sizes.ts";
import { balanceWindows, gradientTokens, gradientWindowLength } from "../../stages/backward/windows.ts";
import type { ZeroShotTask } from "../../stages/eval/zero_shot.ts";
import { windowsWhileRounding } from "../../stages/gptq/first_tokens.ts";
import { codebookRowShareOf } from "../../stages/gptq/losses.ts";
import { SAMPLE_ROWS } from "../../stages/gptq/sensitivity.ts";
import { isBalanceStep, isHessiansStep, isLossesStep, isOwnTextStep } from "../../stages/keys.ts";
import { passagesIn, type Recipe, refinementAt, tensorTypesOf } from "../../stages/recipe.ts";
import type { Run } from "../../stages/run.ts";
import { shardsOf, type Step } from "../../workflow/graph.ts";
import type { ExpectedStep } from "../../workflow/pace.ts";
import type { Plan } from "./plan.ts";
import { type Rates, secondsFor, type Work } from "./rates.ts";

/** A plan, with as much of its run as the times depend on. */
type TimedPlan = Plan & { readonly run: Pick<Run, "recipe" | "model"> };

/** Some parts of a step's work, which add up. */
type Parts = readonly Partial<Work>[];

/** The stages whose time a GPU does not shorten. */
const HOST_STAGES = ["solve", "fold"];

/** The serial work for each weight of the model, in the unit of `Work.serial`. */
const SERIAL = { read: 1, toInt8: 1.5, fold: 5, round: 10, dequantize: 5, write: 5 };
/** The serial work for each activation at a site's input, in a plain pass. It stands for all element-wise operations. */
const SERIAL_PER_ACTIVATION = 1.5;
/** What it costs to try all types with a codebook on a weight, and all other types, in the unit of `Work.search`. */
const TRIALS = { codebooks: 30, others: 5 };
/** A step of decoding reads all weights, which takes as long as multiplying them by this many tokens. */
const TOKENS_PER_DECODING_STEP = 12;
/** The number of passages that are usually decoded at once. */
const DECODING_BATCH = 128;
/** A step of training, which goes forward and backward, takes as long as this many forward passes. */
const PASSES_PER_TRAINING_STEP = 5;
/** The assumed number of tokens in a zero-shot task that has not been read. It is about the built-in tasks' mean. */
const ASSUMED_TASK_TOKENS = 400_000;

/** The time of each of `stepsToRun`. A step that only merges shards is left out, since the shards do its work. */
export function expectedSteps(
  plan: TimedPlan & { readonly run: Pick<Run, "backend"> },
  stepsToRun: readonly Step[],
  rates: Rates,
): ExpectedStep[] {
  const { separateMemory } = plan.run.backend.capabilities;
  return stepsToRun.filter((step) => shardsOf(step).length === 0).map((step) => ({
    stage: step.stage,
    seconds: secondsOfStep(plan, step, rates) / (step.shard?.count ?? 1),
    fixed: separateMemory && HOST_STAGES.includes(step.stage),
  }));
}

/** The time of a step. For a shard, it is that of all shards together. */
export function secondsOfStep(plan: TimedPlan, step: Step, rates: Rates): number {
  return sumOf(workOf(plan, step), (work) => secondsFor(work, rates));
}

/** The time of writing a finished model into an export's files. */
export function secondsToExport(decoder: Decoder, rates: Rates): number {
  return secondsFor({ serial: SERIAL.write * (linearWeights(decoder) + tableWeights(decoder)) }, rates);
}

function workOf(plan: TimedPlan, step: Step): Parts {
  const { recipe, model: { decoder } } = plan.run;
  if (isOwnTextStep(step)) return ownTextWork(decoder, recipe, recipe.calibrationWindows / (plan.mixture?.texts ?? 1));
  if (isLossesStep(step)) return lossesWork(decoder, recipe);
  if (isHessiansStep(step)) return [loadingWork(decoder, true), ...calibrationWork(decoder, recipe)];
  switch (step.stage) {
    case "capture":
      return captureWork(decoder, recipe, isBalanceStep(step));
    case "solve":
      return solveWork(decoder, recipe);
    case "fold":
      return [{ serial: SERIAL.fold * (linearWeights(decoder) + 2 * decoder.vocabulary * decoder.hidden) }];
    case "gptq":
      return roundingWork(decoder, recipe);
    case "eval":
      return evalWork(plan, step);
    default:
      return [];
  }
}

/** A forward pass through the blocks. `elementwise` multiplies the work outside the matrix products. */
function passWork(
  decoder: Decoder,
  tokens: number,
  { int8 = false, f32Experts = false, context = 0, elementwise = 1 },
): Partial<Work> {
  const sites = sitesByBlock(decoder).flat();
  const int8Weights = int8 ? weightsIn(sites, f32Experts ? 0 : "active") : 0;
  const attentionWidths = sumOf(sitesProducedBy("attention", sites), ({ width }) => width);
  const activations = sumOf(
    sites,
    ({ width, experts }) => width + (experts ? experts.active * experts.product.width : 0),
  );
  return {
    f32: tokens * (2 * (activeWeights(decoder) - int8Weights) + 4 * context * attentionWidths),
    int8: tokens * 2 * int8Weights,
    serial: tokens * activations * SERIAL_PER_ACTIVATION * elementwise,
  };
}

function loadingWork(decoder: Decoder, int8: boolean): Partial<Work> {
  return { serial: (SERIAL.read + (int8 ? SERIAL.toInt8 : 0)) * linearWeights(decoder) };
}

function headWork({ vocabulary, hidden }: Decoder, tokens: number, int8 = false): Partial<Work> {
  return { [int8 ? "int8" : "f32"]: tokens * 2 * vocabulary * hidden, serial: tokens * vocabulary };
}

function ownTextWork(decoder: Decoder, recipe: Recipe, windows: number): Parts {
  const { count, length } = passagesIn(recipe.windowLength, recipe.ownText);
  const tokens = windows * count * length;
  const steps = Math.ceil(windows * count / DECODING_BATCH) * length;
  const chargedTokens = tokens + TOKENS_PER_DECODING_STEP * steps;
  const cachedPerToken = cachedFloats(decoder);
  return [
    loadingWork(decoder, true),
    passWork(decoder, chargedTokens, { int8: true }),
    headWork(decoder, chargedTokens, recipe.int8.textHead),
    // Each token reads its passage's KV cache.
    { serial: tokens * cachedPerToken * length / 16 },
  ];
}

function captureWork(decoder: Decoder, recipe: Recipe, isBalance: boolean): Parts {
  const { capture: int8 } = recipe.int8;
  const rotationWindows = recipe.rotation === "dartquant" ? null : recipe.thinquant.windows;
  const windows = isBalance
    ? balanceWindows(recipe, recipe.calibrationWindows)
    : Math.min(recipe.calibrationWindows, rotationWindows ?? Infinity);
  const tokens = windows * recipe.windowLength;
  const parts = [
    loadingWork(decoder, int8),
    passWork(decoder, tokens, { int8, context: recipe.windowLength, elementwise: isBalance ? 2 : 1.5 }),
  ];
  const sites = sitesByBlock(decoder).flat();
  if (isBalance && recipe.balance.mode !== "online") return parts;
  if (isBalance) return [...parts, ...summingWork(sites, tokens, int8), ...factoringWork(sites)];
  if (recipe.rotation === "dartquant") return parts;
  // The probe multiplies each norm's output by its directions, but skips most of those products.
  return [...parts, { f32: tokens * normCount(decoder) * decoder.hidden * recipe.thinquant.directions / 4 }];
}

function lossesWork(decoder: Decoder, recipe: Recipe): Parts {
  const { gradients: int8 } = recipe.int8;
  const tokens = gradientTokens(recipe);
  const loading = loadingWork(decoder, int8);
  const settings = { int8, f32Experts: true, context: gradientWindowLength(recipe), elementwise: 2 };
  const wayForward = recipe.balance.keepsStreams ? [] : [loading, passWork(decoder, tokens, settings)];
  return [
    ...wayForward,
    // The way back repeats each block's forward pass.
    loading,
    passWork(decoder, 2 * tokens, settings),
    headWork(decoder, 2 * tokens),
    tensorTypesOf(recipe) ? trialWork(decoder, recipe) : {},
  ];
}

/** Trying every type on a sample of each tensor's rows. */
function trialWork(decoder: Decoder, recipe: Recipe): Partial<Work> {
  const sites = withExpertSites(sitesByBlock(decoder).flat());
  const sampleWeights = SAMPLE_ROWS * sumOf(sites, ({ width, linears }) => width * linears.length);
  return { search: sampleWeights * (TRIALS.others + TRIALS.codebooks * codebookRowShareOf(recipe)) };
}

function solveWork(decoder: Decoder, recipe: Recipe): Parts {
  const { thinquant, dartquant, spinquant, windowLength } = recipe;
  switch (recipe.rotation) {
    case "thinquant":
      return [{ serial: 200 * decoder.hidden * thinquant.budget ** 2 }];
    case "dartquant": {
      const sampleSize = dartquant.sampleShare * normCount(decoder) * recipe.calibrationWindows * windowLength;
      return [{ f32: dartquant.epochs * sampleSize * 4 * decoder.hidden ** 2 }];
    }
    case "spinquant": {
      const tokens = PASSES_PER_TRAINING_STEP * spinquant.steps * spinquant.batchSize * windowLength;
      return [passWork(decoder, tokens, { context: windowLength }), headWork(decoder, tokens)];
    }
    default:
      return [];
  }
}

/** Summing the Hessians of these sites. An expert's are summed over its own tokens. */
function summingWork(sites: readonly Site[], tokens: number, int8: boolean): Parts {
  return sites.flatMap((site) =>
    withExpertSites([site]).map(({ width }) => {
      const sums = 1.3 * tokens * (site.experts?.active ?? 1) * width ** 2;
      return int8 ? { int8: sums } : { f32: sums };
    })
  );
}

/** Factoring the Hessians of these sites. */
function factoringWork(sites: readonly Site[]): Parts {
  return sites.flatMap((site) => {
    const copies = site.experts?.count ?? 1;
    return withExpertSites([site]).map(({ width }) => ({
      f32: copies * width ** 3 / 2,
      serial: copies * 20 * width ** 2,
    }));
  });
}

/** The weights' prior, which is summed like a Hessian, and the sweeps, which each multiply the errors by the Hessian. */
function refiningWork(sites: readonly Site[], recipe: Recipe): Parts {
  return sites.map((site) => {
    const { weightPrior, sweeps } = refinementAt(recipe, site);
    const weights = sumOf(site.linears, ({ outputs }) => outputs * site.width);
    return {
      int8: weightPrior > 0 ? 1.3 * site.width * weights : 0,
      f32: sweeps * 2 * site.width * weights,
      serial: sweeps > 0 ? (SERIAL.dequantize + sweeps * SERIAL.round) * weights : 0,
    };
  });
}

/** One pass over the calibration text that sums all Hessians. */
function calibrationWork(decoder: Decoder, recipe: Recipe): Parts {
  const { int8, windowLength: context } = recipe;
  const tokens = windowsWhileRounding(recipe) * context;
  return [
    passWork(decoder, tokens, { int8: int8.rounding || int8.hadamardRounding, context }),
    ...summingWork(sitesByBlock(decoder).flat(), tokens, int8.rounding || int8.channelwiseSums),
  ];
}

/** What the search for a weight's scale costs, beside that of Q4_K in one piece. */
function searchFactor({ weightFormat }: Recipe): number {
  if (weightFormat?.kind !== "served") return 0.3;
  return weightFormat.grid.runLength ? 2 : 0.8;
}

function roundingWork(decoder: Decoder, recipe: Recipe): Parts {
  const { method } = recipe.rounding;
  const { windowLength: context } = recipe;
  const tokens = windowsWhileRounding(recipe) * context;
  const weights = linearWeights(decoder) + (tensorTypesOf(recipe) ? tableWeights(decoder) : 0);
  const rounding = {
    search: searchFactor(recipe) * weights,
    serial: (SERIAL.read + SERIAL.round + SERIAL.dequantize) * weights,
  };
  if (method === "rtn" || method === "search") return [rounding];
  if (method === "omniquant") {
    // OmniQuant is two steps of the stage gptq, and each is charged with half of the work.
    const trainedTokens = recipe.omniquant.epochs * tokens * PASSES_PER_TRAINING_STEP / 2;
    return [passWork(decoder, trainedTokens, { context }), loadingWork(decoder, false)];
  }

  const int8 = recipe.int8.rounding || recipe.int8.hadamardRounding;
  const int8Sums = recipe.int8.rounding || recipe.int8.channelwiseSums;
  const sites = sitesByBlock(decoder).flat();
  const feedback = { f32: sumOf(sites, (site) => site.width * weightsIn([site])) };
  const parts: Partial<Work>[] = [rounding, feedback, ...factoringWork(sites), ...refiningWork(sites, recipe)];
  if (recipe.rounding.sharesHessians) return parts;
  parts.push(...calibrationWork(decoder, recipe));
  if (method === "gptq") return parts;
  // The dense model runs too, and its difference from the quantized one is summed like a Hessian and solved for.
  const teacherTokens = method === "refit" && recipe.rounding.refit.minTeacherWindows !== null ? tokens / 2 : tokens;
  const crossSums = teacherTokens * sumOf(sites, ({ width }) => 2 * width * decoder.hidden);
  return [
    ...parts,
    passWork(decoder, 1.6 * teacherTokens, { int8, context, elementwise: 3 }),
    int8Sums ? { int8: crossSums } : { f32: crossSums },
    { f32: 2 * feedback.f32 },
  ];
}

function evalWork(plan: TimedPlan, step: Step): Parts {
  const { recipe, model: { decoder } } = plan.run;
  const isOneOf = (whole: Step): boolean => whole === step || shardsOf(whole).includes(step);
  const scoresIt = ({ dense, quantized }: Record<"dense" | "quantized", Step>): boolean =>
    isOneOf(dense) || isOneOf(quantized);
  const score = plan.scores.find(scoresIt);
  const task = plan.tasks.find(scoresIt);
  const tokens = score ? score.text.tokens.shape[0] * recipe.windowLength : tokensInTask(task!.task);
  const isQuantized = isOneOf((score ?? task!).quantized) && recipe.weightFormat !== null;
  // Integer weights and activations are multiplied as integers.
  const int8 = isQuantized && recipe.scheme.activations !== undefined && recipe.weightFormat?.kind === "integer";
  return [
    { serial: (isQuantized ? SERIAL.dequantize : SERIAL.read) * (linearWeights(decoder) + tableWeights(decoder)) },
    passWork(decoder, tokens, { int8, context: score ? recipe.windowLength : 0 }),
    // The quantized model is also compared with the dense one, on some of the tokens.
    headWork(decoder, tokens + (isQuantized ? 2 * Math.min(tokens, 2048) : 0)),
  ];
}

/** An item's choices share their context, which is read only once. */
function tokensInTask({ items }: ZeroShotTask): number {
  if (items.length === 0) return ASSUMED_TASK_TOKENS;
  return sumOf(items, ({ options: [first, ...others] }) => first.tokens.length + sumOf(others, ({ scored }) => scored));
}
