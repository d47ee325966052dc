/** A rough model of how long each step takes, by counting its operations. */
import { sumOf } from "../../base/array.ts";
import { type Decoder, sitesByBlock } from "../../models/decoder.ts";
import { sitesProducedBy } from "../../models/sites.ts";
import { activeWeights, linearWeights, normCount, widestSite } from "../../models/sizes.ts";
import type { ZeroShotTask } from "../../stages/eval/zero_shot.ts";
import { isLossesStep } from "../../stages/keys.ts";
import type { Recipe } from "../../stages/recipe.ts";
import { shardsOf, type Step } from "../../workflow/graph.ts";
import type { ExpectedStep } from "../../workflow/pace.ts";
import type { Prepared } from "./prepare.ts";

/** The stages whose time a GPU does not shorten. */
const HOST_STAGES = ["solve", "fold"];

/** Reading, converting and writing one weight takes as long as this many operations of a matrix product. */
const OPERATIONS_TO_MOVE_A_WEIGHT = 5000;
/** Searching for one weight's scale and rounding it takes as long as this many. */
const OPERATIONS_TO_ROUND_A_WEIGHT = 3000;
/** A step of training, which goes forward and backward, takes as long as this many forward passes. */
const PASSES_PER_TRAINING_STEP = 5;
/** The time of each method's passes over the calibration text, with GPTQ's as 1. Two also run the dense model. */
const CALIBRATION_PASSES = { rtn: 0, omniquant: 0, gptq: 1, gptaq: 2.5, refit: 2.5 };

/** The operations per second that a pass through the blocks reaches, going by two cores of an AMD EPYC. */
export function operationsPerSecond(threads: number): number {
  return 145e9 * threads;
}

/** The approximate time of each of `stepsToRun` on this machine's CPU. A step that only merges shards is left out. */
export function expectedSteps(prepared: Prepared, stepsToRun: readonly Step[]): ExpectedStep[] {
  const { model, recipe, backend, machine } = prepared.run;
  const scoredTokens = scoredTokensByStep(prepared);
  return stepsToRun.filter((step) => shardsOf(step).length === 0).map((step) => {
    const work = isLossesStep(step) ? "losses" : step.stage;
    const operations = estimateOperations(work, model.decoder, recipe, scoredTokens.get(step) ?? 0);
    const shardCount = step.shard?.count ?? 1;
    return {
      stage: step.stage,
      seconds: operations / shardCount / operationsPerSecond(machine.processor.threads),
      fixed: backend.name !== "cpu" && HOST_STAGES.includes(step.stage),
    };
  });
}

/** The number of tokens that each step of eval reads. A shard has the number of its whole step. */
function scoredTokensByStep({ scores, tasks }: Prepared): Map<Step, number> {
  const tokensByStep = new Map<Step, number>();
  for (const { dense, quantized, text } of scores) {
    const steps = [dense, quantized, ...shardsOf(dense), ...shardsOf(quantized)];
    for (const step of steps) tokensByStep.set(step, text.tokens.data.length);
  }
  for (const { dense, quantized, task } of tasks) {
    for (const step of [dense, quantized]) tokensByStep.set(step, tokensInTask(task));
  }
  return tokensByStep;
}

/** An item's choices share their context, which is read only once. */
function tokensInTask({ items }: ZeroShotTask): number {
  return sumOf(items, ({ options: [first, ...others] }) => first.tokens.length + sumOf(others, ({ scored }) => scored));
}

/**
 * The approximate number of operations of a stage, or of the step that measures `losses`. `scoredTokens` is the number
 * of tokens that a step of eval reads.
 */
export function estimateOperations(stage: string, decoder: Decoder, recipe: Recipe, scoredTokens: number): number {
  const { hidden, vocabulary } = decoder;
  const tokens = recipe.calibrationWindows * recipe.windowLength;
  const perToken = operationsPerToken(decoder, recipe.windowLength);
  switch (stage) {
    case "capture":
      return 1.5 * tokens * perToken.blocks;
    case "losses":
      // An eighth of the text goes forward and backward.
      return 3 * tokens * (perToken.blocks + perToken.head) / 8;
    case "solve":
      return solveOperations(decoder, recipe, perToken);
    case "fold":
      return OPERATIONS_TO_MOVE_A_WEIGHT * (linearWeights(decoder) + 2 * vocabulary * hidden);
    case "gptq":
      return roundingOperations(decoder, recipe, perToken);
    case "eval":
      return scoredTokens * (perToken.blocks + perToken.head) + OPERATIONS_TO_MOVE_A_WEIGHT * linearWeights(decoder);
    default:
      return 0;
  }
}

/** The operations that one token takes: through all blocks, through the head, and into the Hessians of all sites. */
type TokenOperations = Record<"blocks" | "head" | "hessians", number>;

function operationsPerToken(decoder: Decoder, windowLength: number): TokenOperations {
  const sites = sitesByBlock(decoder).flat();
  const attentionWidths = sumOf(sitesProducedBy("attention", sites), ({ width }) => width);
  return {
    blocks: 2 * activeWeights(decoder) + 2 * windowLength * attentionWidths,
    head: 2 * decoder.vocabulary * decoder.hidden,
    hessians: sumOf(
      sites,
      ({ width, experts }) => experts ? experts.active * (width ** 2 + experts.product.width ** 2) : width ** 2,
    ),
  };
}

function solveOperations(decoder: Decoder, recipe: Recipe, perToken: TokenOperations): number {
  const { thinquant, dartquant, spinquant, windowLength } = recipe;
  switch (recipe.rotation) {
    case "thinquant":
      return 100_000 * decoder.hidden * thinquant.budget ** 2;
    case "dartquant": {
      const sampleSize = dartquant.sampleShare * normCount(decoder) * recipe.calibrationWindows * windowLength;
      return dartquant.epochs * sampleSize * 4 * decoder.hidden ** 2;
    }
    case "spinquant": {
      const trainedTokens = spinquant.steps * spinquant.batchSize * windowLength;
      return trainedTokens * PASSES_PER_TRAINING_STEP * (perToken.blocks + perToken.head);
    }
    default:
      return 0;
  }
}

function roundingOperations(decoder: Decoder, recipe: Recipe, perToken: TokenOperations): number {
  const { method } = recipe.rounding;
  const tokens = recipe.calibrationWindows * recipe.windowLength;
  const gathering = tokens * (1.3 * perToken.blocks + perToken.hessians);
  const factoring = 3 * perToken.hessians * widestSite(decoder);
  const rounding = OPERATIONS_TO_ROUND_A_WEIGHT * linearWeights(decoder);
  // OmniQuant is two steps of the stage gptq, and each is charged with half of the training.
  const epochs = method === "omniquant" ? recipe.omniquant.epochs : 0;
  const training = epochs * tokens * PASSES_PER_TRAINING_STEP * perToken.blocks / 2;
  return CALIBRATION_PASSES[method] * (gathering + factoring) + rounding + training;
}
