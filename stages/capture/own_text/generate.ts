import { discard, firstNonFinite, type NdArray, range, rowsOf } from "../../../base/array.ts";
import { nonFiniteError } from "../../../base/errors.ts";
import { Random } from "../../../base/random.ts";
import { readNpy, writeNpy } from "../../../formats/npy.ts";
import { cacheBytes } from "../../../models/batch_cache.ts";
import { BatchDecoding } from "../../../models/batch_decoding.ts";
import { type Decoder, sitesByBlock } from "../../../models/decoder.ts";
import { residentHeadBytes } from "../../../models/resident_head.ts";
import { weightsIn } from "../../../models/sites.ts";
import { linearWeights, tokensPerExpertToken } from "../../../models/sizes.ts";
import type { Workspace } from "../../../workflow/store.ts";
import { roomFor } from "../../footprint.ts";
import { passagesIn, type Recipe } from "../../recipe.ts";
import type { Run } from "../../run.ts";
import type { Span } from "../../shards.ts";
import { LikeliestTokens } from "./likeliest.ts";
import type { Openings } from "./openings.ts";
import { candidateCount, Passage } from "./passage.ts";
import { loadGenerationWeights } from "./weights.ts";

/** The file with the token ids, both in a checkpoint and in the finished result. */
export const TOKENS_FILE = "tokens.npy";
/** The share of the device's memory budget that weights may take. The KV caches and the logits have the rest. */
const WEIGHTS_SHARE = 0.85;
/** The most passages in a batch. More would not speed up the matrix products, and an interruption loses one batch. */
const MAX_BATCH_SIZE = { cpu: 128, webgpu: 256 };
/** Each expert gets only a share of a batch, so a model with experts takes up to this many times the passages. */
const MAX_EXPERT_FACTOR = 4;

/** Token ids `[windows, length]`. */
export type TokenIds = NdArray<Int32Array>;

/**
 * Has the model write some of the text's windows, in batches of passages. Each passage has its own random stream, so it
 * is the same in any batch and any shard. The state of a checkpoint is the number of finished passages.
 */
export async function generateWindows(
  run: Run,
  openings: Openings,
  [firstWindow, endWindow]: Span,
  work: Workspace<number>,
): Promise<TokenIds> {
  const { backend, model, reporter } = run;
  const { seed, windowLength } = run.recipe;
  const { count: passagesPerWindow, length: passageLength } = passagesIn(windowLength, run.recipe.ownText);
  const windowCount = endWindow - firstWindow;
  const passageCount = windowCount * passagesPerWindow;
  const tokens = work.resumed
    ? await readNpy(work.resumed.path(TOKENS_FILE)) as TokenIds
    : { data: new Int32Array(windowCount * windowLength), shape: [windowCount, windowLength] };
  let finished = work.resumed?.state ?? 0;

  const startPassage = (index: number): Passage => {
    const numberInText = firstWindow * passagesPerWindow + index;
    const window = Math.floor(numberInText / passagesPerWindow);
    return new Passage(openings, window, passageLength, new Random(seed, `own text ${numberInText}`));
  };
  const copyIntoWindow = (passage: Passage, index: number): void => {
    const window = Math.floor(index / passagesPerWindow);
    const offset = (index % passagesPerWindow) * passageLength;
    const length = Math.min(passageLength, windowLength - offset);
    tokens.data.set(passage.tokens.slice(0, length), window * windowLength + offset);
  };

  const memoryBudget = roomFor("capture", run).device;
  using weights = await loadGenerationWeights(backend, model, WEIGHTS_SHARE * memoryBudget, work.scratch, {
    int8Experts: run.recipe.int8.experts,
    int8Head: run.recipe.int8.textHead,
  });
  const batchLimit = largestBatch(run, passageLength, memoryBudget - weights.bytes);
  using likeliest = backend.capabilities.separateMemory
    ? new LikeliestTokens(backend, model.decoder.vocabulary, openings.unusedIds, candidateCount(openings))
    : undefined;
  // The display starts after the loading, which would otherwise count toward the pace of the first tokens.
  const steps = passageLength - 1;
  using progress = reporter.progress("capture of the model's own text", passageCount * steps, {
    done: finished * steps,
  });
  while (finished < passageCount) {
    // The remaining passages are divided evenly, so that the last batch is not a small one.
    const remaining = passageCount - finished;
    const batchSize = Math.ceil(remaining / Math.ceil(remaining / batchLimit));
    const passages = range(batchSize).map((i) => startPassage(finished + i));
    using decoding = new BatchDecoding(backend, model, weights, passageLength);
    for (const position of range(steps)) {
      await decodeStep(decoding, passages, position, likeliest);
      progress.advance(batchSize);
    }
    for (const [i, passage] of passages.entries()) copyIntoWindow(passage, finished + i);
    finished += batchSize;
    if (finished < passageCount) await work.checkpoint(finished, { [TOKENS_FILE]: (path) => writeNpy(path, tokens) });
  }
  return tokens;
}

/**
 * Feeds the model each passage's token at `position`, and samples the next token unless a template has supplied it.
 * With `likeliest`, only the logits that sampling can use leave the device.
 */
async function decodeStep(
  decoding: BatchDecoding,
  passages: readonly Passage[],
  position: number,
  likeliest?: LikeliestTokens,
): Promise<void> {
  const tokens = passages.map(({ tokens }) => tokens[position]);
  const waiting = [...passages.entries()].filter(([, passage]) => passage.tokens.length === position + 1);
  if (likeliest) {
    using logits = await decoding.feedOnDevice(tokens);
    const candidates = await likeliest.of(logits);
    for (const [i, passage] of waiting) passage.extendFrom(candidates[i]);
    return;
  }
  const logits = await decoding.feed(tokens);
  if (firstNonFinite(logits.data) >= 0) throw nonFiniteError("the head");
  for (const [i, passage] of waiting) passage.extend(rowsOf(logits, i, i + 1).data);
  discard(logits);
}

/** The number of passages that can be decoded at once in `freeBytes` of memory. It is at least 2. */
function largestBatch({ backend, model: { decoder } }: Run, passageLength: number, freeBytes: number): number {
  const fitting = Math.floor(freeBytes / passageBytes(decoder, passageLength));
  return Math.max(2, Math.min(maxBatchSize(backend.name, decoder), fitting));
}

function maxBatchSize(backend: keyof typeof MAX_BATCH_SIZE, decoder: Decoder): number {
  return Math.floor(MAX_BATCH_SIZE[backend] * Math.min(tokensPerExpertToken(decoder), MAX_EXPERT_FACTOR));
}

/** The memory that each passage of a batch takes. */
function passageBytes(decoder: Decoder, passageLength: number): number {
  // One block's KV cache exists twice while it grows.
  const kvCacheBytes = cacheBytes(decoder, passageLength) * (1 + 1 / decoder.layers);
  // The f32 logits exist three times: in pieces, joined, and as the copy that sampling works on.
  const logitBytes = 3 * 4 * decoder.vocabulary;
  return kvCacheBytes + logitBytes;
}

/** The memory that a CPU takes to write a recipe's text, if the budget allows it all. */
export function generationBytes(decoder: Decoder, recipe: Recipe): number {
  const { count, length } = passagesIn(recipe.windowLength, recipe.ownText);
  const batchSize = Math.min(maxBatchSize("cpu", decoder), recipe.calibrationWindows * count);
  const int8Weights = weightsIn(sitesByBlock(decoder).flat(), recipe.int8.experts ? "count" : 0);
  const f32Weights = linearWeights(decoder) - int8Weights;
  const headBytes = residentHeadBytes(decoder, recipe.int8.textHead);
  return int8Weights + 4 * f32Weights + headBytes + batchSize * passageBytes(decoder, length);
}
