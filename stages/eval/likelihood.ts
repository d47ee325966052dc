/** The log-likelihoods of continuations, by which multiple-choice tasks are scored. */
import { gatherRows, range, spans, stackRows } from "../../base/array.ts";
import type { Backend } from "../../kernels/backend.ts";
import { forEachInLanes } from "../../kernels/lanes.ts";
import { evaluate, uploadAll } from "../../kernels/transfer.ts";
import { type Decoder, type Model, sitesByBlock } from "../../models/decoder.ts";
import { BlockPass } from "../../models/forward.ts";
import { finalNorm, logitsAt } from "../../models/head.ts";
import { embed } from "../../models/embedding.ts";
import { loadBlock } from "../../models/load_block.ts";
import type { Network } from "../../models/network.ts";
import { loadPositions } from "../../models/positions.ts";
import { isRecurrent } from "../../models/mixers/registry.ts";
import { mixersIn } from "../../models/sites.ts";
import { passBytes } from "../../models/sizes.ts";
import type { Spool } from "../../workflow/spool.ts";
import { Batch, BATCH_LENGTH, packBatches, padded, type Sequence } from "./likelihood_batches.ts";
import { logNormalizers } from "./log_normalizers.ts";

/** The name under which the spool keeps the hidden states of each batch. */
const HIDDEN_STATES = "stream";

/** The logit that the model gives to one token of a continuation. */
interface TargetLogit {
  readonly sequence: Sequence;
  readonly logit: number;
  /** The index of the input to the head that predicts this token. Sequences with the same prefix share it. */
  readonly headInput: number;
}

/**
 * Returns the log-probability of the continuation of each sequence of each item, as if every sequence ran alone. Each
 * block and the head are read once, and `spool` holds the hidden states in between.
 *
 * `onProgress` is called with each share of the blocks' work that gets done. `expertRoom` is the number of bytes that a
 * block's experts may keep on the device.
 */
export async function logLikelihoods(
  backend: Backend,
  network: Network,
  items: readonly (readonly Sequence[])[],
  spool: Spool,
  onProgress: (share: number) => void = () => {},
  expertRoom = 0,
): Promise<number[][]> {
  const { model, scheme } = network;
  const { decoder } = model;
  const batches = batchesFor(decoder, items);
  for (const [index, { tokens, positions }] of batches.entries()) {
    await spool.put(HIDDEN_STATES, index, await embed(backend, model, padded(tokens), padded(positions)));
  }
  const maxBatchLength = batches.reduce((max, { tokens }) => Math.max(max, tokens.length), 0);
  const bytesPerPass = passBytes(decoder, maxBatchLength);
  for (const layer of range(decoder.layers)) {
    using weights = await loadBlock(backend, network, layer, expertRoom);
    await forEachInLanes(backend, [...batches.entries()], bytesPerPass, async ([index, batch]) => {
      using ropeTables = loadPositions(backend, decoder, batch.maxSequenceLength, padded(batch.positions));
      using treeMask = uploadAll<string>(backend, batch.isChain ? {} : { mask: batch.mask(decoder.windows[layer]) });
      const block = { decoder, layer, weights, scheme, positions: { ...ropeTables, ...treeMask } };
      using input = await spool.get(HIDDEN_STATES, index);
      const output = await evaluate(backend, (graph) => new BlockPass(graph, block).run(input.tensor));
      await spool.put(HIDDEN_STATES, index, output);
      onProgress(1 / decoder.layers / batches.length);
    });
  }

  const { headInputs, targets } = await targetLogits(backend, model, batches, spool);
  const normalizers = await logNormalizersOfRows(backend, model, headInputs, spool);
  const sums = new Map<Sequence, number>();
  for (const { sequence, logit, headInput } of targets) {
    sums.set(sequence, (sums.get(sequence) ?? 0) + logit - normalizers[headInput]);
  }
  return items.map((item) => item.map((sequence) => sums.get(sequence)!));
}

function batchesFor(decoder: Decoder, items: readonly (readonly Sequence[])[]): Batch[] {
  // A recurrent mixer has no mask that could keep the sequences of a batch apart.
  const hasRecurrence = mixersIn(sitesByBlock(decoder).flat()).some(isRecurrent);
  if (hasRecurrence) return items.flat().map((sequence) => new Batch([sequence]));
  return packBatches(items, decoder.rope?.long?.after);
}

/**
 * Applies the last norm to the batches' hidden states. Returns the logit of every token of a continuation, and the
 * distinct inputs to the head that predict those tokens. The other rows of a batch never go through the head.
 */
async function targetLogits(
  backend: Backend,
  model: Model,
  batches: readonly Batch[],
  spool: Spool,
): Promise<{ headInputs: Float32Array[]; targets: TargetLogit[] }> {
  const headInputs: Float32Array[] = [];
  const targets: TargetLogit[] = [];
  for (const [index, batch] of batches.entries()) {
    using hidden = await spool.get(HIDDEN_STATES, index);
    using normed = await finalNorm(backend, model, hidden.tensor);
    const normedRows = await backend.view(normed);
    const predictingRows = padded(batch.targets.map(({ row }) => row));
    const tokenIds = padded(batch.targets.map(({ tokenId }) => tokenId));
    using predictingStates = backend.upload(gatherRows(normedRows, predictingRows));
    const logits = await logitsAt(backend, model, predictingStates, tokenIds);

    const headInputByRow = new Map<number, number>();
    for (const [i, { sequence, row }] of batch.targets.entries()) {
      if (!headInputByRow.has(row)) {
        headInputByRow.set(row, headInputs.length);
        headInputs.push(gatherRows(normedRows, [row]).data);
      }
      targets.push({ sequence, logit: logits[i], headInput: headInputByRow.get(row)! });
    }
  }
  return { headInputs, targets };
}

/** Returns ln Σ exp(logits) for each of `headInputs`. It overwrites the hidden states in `spool` with those inputs. */
async function logNormalizersOfRows(
  backend: Backend,
  model: Model,
  headInputs: readonly Float32Array[],
  spool: Spool,
): Promise<number[]> {
  const chunks = spans(headInputs.length, BATCH_LENGTH);
  for (const [index, [start, end]] of chunks.entries()) {
    // The indices are padded with zeros, so copies of its first row fill the last chunk.
    const rows = Array.from(padded(range(end - start)), (i) => headInputs[start + i]);
    await spool.put(HIDDEN_STATES, index, backend.upload(stackRows(rows, model.decoder.hidden)));
  }
  const normalizersByChunk = await logNormalizers(backend, model, {
    count: chunks.length,
    get: (index) => spool.get(HIDDEN_STATES, index),
  });
  return chunks.flatMap(([start, end], index) => [...normalizersByChunk[index].subarray(0, end - start)]);
}
