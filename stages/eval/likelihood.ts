import { gatherRows, range, spans, stackRows } from "../../base/array.ts";
import type { Backend } from "../../kernels/backend.ts";
import { sideBySide } from "../../kernels/lanes.ts";
import type { Loan, Tensor } from "../../kernels/tensor.ts";
import { evaluate, uploadAll } from "../../kernels/transfer.ts";
import { type Model, sitesByBlock } from "../../models/decoder.ts";
import { BlockPass } from "../../models/forward.ts";
import { finalNorm, logitsAt } from "../../models/head.ts";
import { embed, loadBlock, loadPositions, type Network } from "../../models/network.ts";
import { madeBy } from "../../models/sites.ts";
import { passBytes } from "../../models/sizes.ts";
import { Batch, BATCH_LENGTH, type Continuation, packBatches, padded } from "./likelihood_batches.ts";
import { logNormalizers } from "./scoring.ts";

/** Where hidden states wait between blocks. `put` takes over the tensor, in the place of the one before. */
export interface TensorStore {
  put(name: string, index: number, tensor: Tensor): Promise<void>;
  get(name: string, index: number): Promise<Loan>;
}

/**
 * The log-probability of each continuation of each item, as if every sequence ran alone. Each block and the head are
 * read once. `onProgress` gets each share of the blocks' work that is done.
 */
export async function logLikelihoods(
  backend: Backend,
  network: Network,
  items: readonly (readonly Continuation[])[],
  shelf: TensorStore,
  onProgress: (share: number) => void = () => {},
  expertRoom = 0,
): Promise<number[][]> {
  const { model, model: { decoder }, scheme } = network;
  // A delta net has no mask to keep the sequences of a batch apart.
  const batches = madeBy("delta", sitesByBlock(decoder).flat()).length > 0
    ? items.flat().map((sequence) => new Batch([sequence]))
    : packBatches(items, decoder.rope?.long?.after);
  for (const [index, { tokens, positions }] of batches.entries()) {
    await shelf.put("stream", index, await embed(backend, model, padded(tokens), padded(positions)));
  }
  const bytes = passBytes(decoder, batches.reduce((most, { tokens }) => Math.max(most, tokens.length), 0));
  for (const layer of range(decoder.layers)) {
    using weights = await loadBlock(backend, network, layer, expertRoom);
    await sideBySide(backend, [...batches.entries()], bytes, async ([index, batch]) => {
      using tables = loadPositions(backend, decoder, batch.longest, padded(batch.positions));
      using masks = uploadAll<string>(backend, batch.isChain ? {} : { mask: batch.mask(decoder.windows[layer]) });
      const positions = { ...tables, ...masks };
      const block = { decoder, layer, weights, scheme, positions };
      using stream = await shelf.get("stream", index);
      const next = await evaluate(backend, (graph) => new BlockPass(graph, block).run(stream.tensor));
      await shelf.put("stream", index, next);
      onProgress(1 / decoder.layers / batches.length);
    });
  }
  const sums = await sumTargets(backend, model, batches, shelf);
  return items.map((item) => item.map((sequence) => sums.get(sequence)!));
}

/** Runs the head on the rows that predict a scored token, once for all the sequences that share a row. */
async function sumTargets(
  backend: Backend,
  model: Model,
  batches: readonly Batch[],
  shelf: TensorStore,
): Promise<Map<Continuation, number>> {
  const states: Float32Array[] = [];
  const predictions: { sequence: Continuation; state: number; logit: number }[] = [];
  for (const [index, { targets }] of batches.entries()) {
    using stream = await shelf.get("stream", index);
    using normed = await finalNorm(backend, model, stream.tensor);
    const rows = await backend.view(normed);
    using hidden = backend.upload(gatherRows(rows, padded(targets.map(({ row }) => row))));
    const logits = await logitsAt(backend, model, hidden, padded(targets.map(({ word }) => word)));
    const stateOf = new Map<number, number>();
    targets.forEach(({ sequence, row }, i) => {
      if (!stateOf.has(row)) stateOf.set(row, states.push(gatherRows(rows, [row]).data) - 1);
      predictions.push({ sequence, state: stateOf.get(row)!, logit: logits[i] });
    });
  }
  const pieces = spans(states.length, BATCH_LENGTH);
  for (const [index, [start, end]] of pieces.entries()) {
    const rows = Array.from(padded(range(end - start)), (i) => states[start + i]);
    await shelf.put("stream", index, backend.upload(stackRows(rows, model.decoder.hidden)));
  }
  const normalizers = await logNormalizers(backend, model, {
    count: pieces.length,
    get: (index) => shelf.get("stream", index),
  });
  const sums = new Map<Continuation, number>();
  for (const { sequence, state, logit } of predictions) {
    const normalizer = normalizers[Math.floor(state / BATCH_LENGTH)][state % BATCH_LENGTH];
    sums.set(sequence, (sums.get(sequence) ?? 0) + logit - normalizer);
  }
  return sums;
}
