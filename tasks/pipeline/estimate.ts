/** Estimates the memory and the disk that a run will take, and stops a run that the disk cannot hold. */
import { sizeOf, sumOf } from "../../base/array.ts";
import { RunError } from "../../base/errors.ts";
import { formatBytes } from "../../base/units.ts";
import { streamWidth } from "../../models/carried.ts";
import type { Decoder, FloatType } from "../../models/decoder.ts";
import { linearWeights, normCount, tableWeights, widestSite } from "../../models/sizes.ts";
import { gradientTokens } from "../../stages/backward/windows.ts";
import { generationBytes } from "../../stages/capture/own_text/generate.ts";
import { footprintOf, roomFor } from "../../stages/footprint.ts";
import { windowsWhileRounding } from "../../stages/gptq/first_tokens.ts";
import { storedHessianBytes } from "../../stages/gptq/hessian_files.ts";
import { type Recipe, tensorTypesOf } from "../../stages/recipe.ts";
import type { Run } from "../../stages/run.ts";
import type { Step } from "../../workflow/graph.ts";
import { freeDiskBytes } from "../../workflow/store.ts";
import { type Stage, STAGES } from "./plan.ts";
import type { Prepared } from "./prepare.ts";

/** What some stages will take, in bytes. */
export interface Estimate {
  /** The peak of the host's memory. */
  readonly memory: number;
  /** What stays in the store. */
  readonly stored: number;
  /** The peak on disk: what stays, and what is there only while a stage runs. */
  readonly disk: number;
}

/** The bytes of one stage's data. */
interface StageBytes {
  readonly result: number;
  /** The hidden states that it keeps while it runs: in memory as far as they fit, and otherwise on disk. */
  readonly hiddenStates: number;
  /** Two copies of its streams, since it keeps its last checkpoint until the next one is whole. */
  readonly checkpoints: number;
}

/** How many residual streams each method keeps for a window: none, the quantized model's, or the dense model's too. */
const STREAMS_BY_METHOD = { rtn: 0, search: 0, gptq: 1, gptaq: 2, refit: 2, omniquant: 2 };

/**
 * Estimates memory and disk from the model's shapes alone. With `run`, hidden states fill the room that its budget has
 * for them. Without, they all count as spilled to disk.
 */
export function estimate(
  decoder: Decoder,
  dtype: FloatType,
  recipe: Recipe,
  stages: readonly Stage[],
  run?: Run,
): Estimate {
  const onGpu = run?.backend.capabilities.separateMemory ?? false;
  const byStage = stages.map((stage) => {
    const { result, hiddenStates, checkpoints } = stageBytes(stage, decoder, dtype, recipe, onGpu);
    const room = run ? roomFor(stage, run) : { device: 0, memory: 0, experts: 0 };
    const spilled = Math.max(0, hiddenStates - room.device - room.memory);
    const unspilled = hiddenStates - spilled;
    const experts = hiddenStates > 0 ? room.experts : 0;
    const inHostMemory = onGpu ? Math.max(0, unspilled - room.device) : unspilled + experts;
    const writesText = stage === "capture" && recipe.writesOwnText && !onGpu;
    const forText = writesText ? Math.min(room.device, generationBytes(decoder, recipe)) : 0;
    const memory = footprintOf(stage, decoder, recipe, run?.backend).memory + Math.max(inHostMemory, forText);
    return { result, temporary: checkpoints + spilled, memory };
  });
  const stored = sumOf(byStage, ({ result }) => result);
  return {
    memory: Math.max(...byStage.map(({ memory }) => memory)),
    stored,
    disk: stored + Math.max(...byStage.map(({ temporary }) => temporary)),
  };
}

function stageBytes(stage: Stage, decoder: Decoder, dtype: FloatType, recipe: Recipe, onGpu: boolean): StageBytes {
  const { layers, hidden, headSize, vocabulary, layerInputs } = decoder;
  const { windowLength } = recipe;
  const windows = stage === "gptq" ? windowsWhileRounding(recipe) : recipe.calibrationWindows;
  const stream = f32Bytes(windows, windowLength, streamWidth(decoder));
  switch (stage) {
    case "capture": {
      const result = recipe.rotation === "dartquant"
        ? 1.5 * normCount(decoder) * recipe.dartquant.sampleShare * stream
        : f32Bytes(recipe.thinquant.directions, hidden / 4 + layers * headSize);
      const keptInBf16 = recipe.balance.keepsStreams ? 2 * layers * gradientTokens(recipe) * streamWidth(decoder) : 0;
      return { result: result + keptInBf16, hiddenStates: stream, checkpoints: 2 * stream };
    }
    case "fold": {
      const perLayerTable = layerInputs ? layers * layerInputs.vocabulary * layerInputs.width : 0;
      const weights = linearWeights(decoder) + 2 * vocabulary * hidden + perLayerTable;
      return { result: (dtype === "f32" ? 4 : 2) * weights, hiddenStates: 0, checkpoints: 0 };
    }
    case "gptq": {
      const grid = recipe.weightFormat?.grid;
      // The store keeps scales in f32, which is twice the 16 bits that `scaleBits` counts.
      const bitsPerWeight = grid ? grid.bits + 2 * grid.scaleBits([1, hidden]) / hidden : 0;
      // The CPU keeps each window's input of a site, which a GPU computes again if it has no room.
      const siteInputs = onGpu ? 0 : f32Bytes(windows, windowLength, widestSite(decoder));
      const streams = STREAMS_BY_METHOD[recipe.rounding.method];
      // The backward pass keeps the input of every block, unless the balance has stored those.
      const keptBlocks = recipe.balance.keepsStreams ? 1 : layers;
      const blockInputs = recipe.rounding.isGuided
        ? f32Bytes(keptBlocks + 2, gradientTokens(recipe), streamWidth(decoder))
        : 0;
      const tables = tensorTypesOf(recipe) ? tableWeights(decoder) : 0;
      const hessians = recipe.rounding.sharesHessians ? storedHessianBytes(decoder) : 0;
      return {
        result: (linearWeights(decoder) + tables) * bitsPerWeight / 8 + hessians,
        hiddenStates: Math.max(streams * (stream + siteInputs), blockInputs),
        checkpoints: 2 * streams * stream,
      };
    }
    case "eval":
      // It scores 16 windows at a time, and stores the last hidden states of 2048 tokens for each of the two models.
      return {
        result: f32Bytes(2, 2048, hidden),
        hiddenStates: f32Bytes(16, windowLength, streamWidth(decoder)),
        checkpoints: 0,
      };
    default:
      return { result: 0, hiddenStates: 0, checkpoints: 0 };
  }
}

function f32Bytes(...shape: number[]): number {
  return 4 * sizeOf(shape);
}

/** Reports what `stepsToRun` will take, and throws a `RunError` if the store's disk cannot hold that. */
export async function checkRoom({ run, store }: Prepared, stepsToRun: readonly Step[]): Promise<void> {
  const { model, recipe, reporter } = run;
  const stages = [...new Set(stepsToRun.map(({ stage }) => stage as Stage))];
  const { memory, disk } = estimate(model.decoder, model.dtype, recipe, stages, run);
  const stageNames = stages.length === STAGES.length ? "all eight stages" : stages.join(", ");
  reporter.info(`To run: ${stageNames}. Estimated: ${formatBytes(memory)} of memory, ${formatBytes(disk)} of disk.`);
  const free = await freeDiskBytes(store.path);
  if (disk <= free) return;
  // What an interrupted run of these stages wrote is part of the estimate, and is on the disk already.
  const { removed } = await store.gc({ dryRun: true });
  const interrupted = removed.filter(({ reason, stage }) => reason === "unfinished" && stages.includes(stage as Stage));
  if (disk <= free + sumOf(interrupted, ({ bytes }) => bytes)) return;
  throw new RunError(
    `This run needs about ${formatBytes(disk)} of disk, and ${store.path} has room for ${formatBytes(free)}. ` +
      "Free some space, run gc, or choose another --store.",
  );
}
