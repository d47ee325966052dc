import { discard, firstNonFinite, type NdArray, range, rowsOf } from "../../../base/array.ts";
import type { Sums } from "../../../base/averages.ts";
import { nonFiniteError } from "../../../base/errors.ts";
import { TensorAverages } from "../../../kernels/averages.ts";
import type { Backend } from "../../../kernels/backend.ts";
import type { Graph, Operand } from "../../../kernels/graph.ts";
import { compute } from "../../../kernels/transfer.ts";
import type { Block } from "../../../models/block.ts";
import { sitesOf } from "../../../models/decoder.ts";
import { BlockPass } from "../../../models/forward.ts";
import { loadBlock } from "../../../models/load_block.ts";
import { KEY_CENTRE } from "../../../models/mixers/attention.ts";
import { loadPositions } from "../../../models/positions.ts";
import { attentionIn } from "../../../models/sites.ts";
import { tokenMarks } from "../../../models/token_weights.ts";
import type { Step } from "../../../workflow/graph.ts";
import type { Artifact, Workspace } from "../../../workflow/store.ts";
import { loadDenseBlock, usesInt8 } from "../../arithmetic.ts";
import { type Arrays, blockFile, readArrays, writeArrays } from "../../arrays.ts";
import { balanceWindows, gradientWindowLength, gradientWindows } from "../../backward/windows.ts";
import { roomFor } from "../../footprint.ts";
import { balanceKey } from "../../keys.ts";
import { Overflows } from "../../overflows.ts";
import type { BalanceRecipe } from "../../recipe.ts";
import type { Calibration, Run, Tokens } from "../../run.ts";
import { labelFor, sharded, type Span } from "../../shards.ts";
import { Streams } from "../../streams.ts";
import type { BalanceTuning } from "../../tuning.ts";
import { writeKeptStreams } from "../artifact.ts";
import { fitFolded } from "./fit_folded.ts";
import { fitOnline } from "./fit_online.ts";
import { ranksOf } from "./ranks.ts";
import { BlockStatistics } from "./statistics.ts";

/** Turns a block's statistics into the arrays of its file. These are its balance or, in a shard, its raw sums. */
type ArraysToStore = (block: Block, statistics: BlockStatistics) => Arrays | Promise<Arrays>;

/**
 * The part of the capture stage that computes the balance. It gathers the moments of each quantizer's input, and stores
 * only the small factors that follow from them, because one covariance of Llama-3-70B would take 3 GB. For the same
 * reason the online balance, which needs covariances, is never split into shards.
 */
export function balanceStep(run: Run, calibration: Calibration): Step<null> {
  const { backend } = run;
  const { decoder } = run.model;
  const { balance } = run.recipe;
  const isOnline = balance.mode === "online";
  const onlineRanks = isOnline ? range(decoder.layers).map((layer) => ranksOf(decoder, layer, balance)) : undefined;
  const fitBalance: ArraysToStore = async (block, statistics) => {
    const arrays = onlineRanks
      ? await fitOnline(backend, block, statistics, onlineRanks[block.layer], balance.weighsStream)
      : await fitFolded(backend, block, statistics, balance.scalesNorms);
    checkFinite(block.layer, arrays);
    return arrays;
  };
  const windows = balanceWindows(run.recipe, calibration.windows);
  const unsharded: Step<null> = {
    ...balanceKey(run, calibration, onlineRanks),
    build: async (work, input) =>
      await gatherStatistics(run, work, await calibration.read(input), [0, windows], fitBalance),
  };
  if (isOnline) return unsharded;
  return sharded(run, windows, unsharded, {
    part: async (work, span, input) =>
      await gatherStatistics(run, work, await calibration.read(input), span, (_, statistics) => statistics.sums()),
    merge: (work, shards) => mergeShards(run, work, shards, fitBalance),
  });
}

/**
 * Runs the windows in `span` through the dense model, and writes a file for each block. A checkpoint's state is the
 * next block. The statistics must cover whole windows. With only their first halves, the KL divergence of distilgpt2
 * rises by half, because its position embeddings are learned.
 */
async function gatherStatistics(
  run: Run,
  work: Workspace<number>,
  text: Tokens,
  span: Span,
  arraysToStore: ArraysToStore,
): Promise<null> {
  const { backend, model, recipe, reporter } = run;
  const { decoder } = model;
  const isOnline = recipe.balance.mode === "online";
  const tuning = effectiveTuning(recipe.balance);
  const tokens = rowsOf(text.tokens, ...span);
  const [windowCount, windowLength] = tokens.shape;
  const firstLayer = work.resumed?.state ?? 0;
  using progress = reporter.progress(labelFor("capture for the balance", span, text), decoder.layers * windowCount, {
    done: firstLayer * windowCount,
  });
  using streams = await Streams.open(backend, model, tokens, work, roomFor("capture", run));
  using positions = loadPositions(backend, decoder, windowLength);
  const marksOfWindow = tokenMarks(text.tokens, tuning);

  for (const layer of range(decoder.layers).slice(firstLayer)) {
    using weights = await loadDenseBlock(run, layer, streams.weightsAhead);
    const block = { decoder, layer, weights, scheme: {}, positions };
    if (isOnline && decoder.rope && attentionIn(sitesOf(decoder, layer))) {
      weights[KEY_CENTRE] = backend.upload(await meanKeyBeforeRope(backend, block, streams));
    }
    const int8 = usesInt8(run, "capture");
    using statistics = new BlockStatistics(backend, block, tuning, { covariances: isOnline, int8 });
    using overflows = new Overflows(backend);
    using routed = await streams.routeAhead(block);
    for (const window of streams.windows) {
      using stream = await streams.get("stream", window);
      const next = await statistics.addWindow(stream.tensor, marksOfWindow(span[0] + window), routed(window));
      await overflows.watchActivations(`blocks.${layer}.output`, next);
      await streams.put("stream", window, next);
      await streams.loadAheadAfter(window);
      progress.advance();
    }
    await overflows.check();
    await statistics.finish();
    await writeArrays(work, blockFile(layer), await arraysToStore(block, statistics));
    if (recipe.balance.keepsStreams) await keepStreams(run, work, layer, streams, text);
    await work.checkpoint(layer + 1, streams.snapshot());
  }
  return null;
}

/** Stores the streams after a block that the backward pass will need. It takes one read-back. */
async function keepStreams(
  { backend, recipe }: Run,
  work: Workspace<number>,
  layer: number,
  streams: Streams,
  text: Tokens,
): Promise<void> {
  // A window's last token is only a target of the backward pass.
  const length = gradientWindowLength(recipe) - 1;
  using loans = new DisposableStack();
  const kept = await Array.fromAsync(gradientWindows(recipe, text.tokens.shape[0]), async (window) => {
    const { tensor } = loans.use(await streams.get("stream", window));
    return backend.rows(tensor, 0, length);
  });
  const { joined } = await compute(backend, (graph) => ({ joined: graph.concat(kept, 0) }));
  await writeKeptStreams(work, layer, { data: joined.data, shape: [kept.length, ...kept[0].shape] });
  discard(joined);
}

/** Adds up the shards' sums for each block that has no file yet, and writes that file. */
async function mergeShards(
  { backend, model, recipe }: Run,
  work: Workspace,
  shards: readonly Artifact[],
  arraysToStore: ArraysToStore,
): Promise<null> {
  const { decoder } = model;
  using positions = loadPositions(backend, decoder, recipe.windowLength);
  for (const layer of range(decoder.layers)) {
    if (work.has(blockFile(layer))) continue;
    using weights = await loadBlock(backend, { model, scheme: {} }, layer);
    const block = { decoder, layer, weights, scheme: {}, positions };
    using statistics = new BlockStatistics(backend, block, effectiveTuning(recipe.balance));
    for (const shard of shards) statistics.addSums(await readArrays<Sums>(shard, blockFile(layer)));
    await writeArrays(work, blockFile(layer), await arraysToStore(block, statistics));
  }
  return null;
}

/** Row sensitivities affect only the balance after a norm, so a run without that balance does not measure them. */
function effectiveTuning({ mode, scalesNorms, tuning }: BalanceRecipe): BalanceTuning {
  return mode === "online" || scalesNorms ? tuning : { ...tuning, weighsRows: false };
}

/**
 * Gives the keys' mean `[kvHeads, headSize]` before RoPE. The online balance subtracts it there, so it needs a pass of
 * its own before the moments of the centred keys can be gathered.
 */
async function meanKeyBeforeRope(backend: Backend, block: Block, streams: Streams): Promise<NdArray> {
  const meanOfWindow = (graph: Graph, stream: Operand): Operand => {
    const pass = new BlockPass(graph, block);
    pass.run(stream);
    const keys = pass.seen.heads!.keyBeforeRope;
    const [tokenCount, ...keyShape] = keys.shape;
    const sum = graph.reduce("sum", graph.reshape(keys, [tokenCount, -1]), 0);
    return graph.reshape(graph.div(sum, tokenCount), keyShape);
  };
  using averages = new TensorAverages(backend);
  for (const window of streams.windows) {
    using stream = await streams.get("stream", window);
    using outputs = await backend.run((graph) => ({ key: meanOfWindow(graph, stream.tensor) }));
    await averages.add({ key: outputs.key });
  }
  return (await averages.settle()).means().key;
}

/** Throws an error that names the block and the site if a balance holds NaN or infinity. */
function checkFinite(layer: number, arrays: Record<string, NdArray>): void {
  for (const [name, { data }] of Object.entries(arrays)) {
    if (firstNonFinite(data) >= 0) throw nonFiniteError(`blocks.${layer}.${name.split(".")[0]}`);
  }
}
