import { firstNonFinite, type NdArray, range, rowsOf } from "../../../base/array.ts";
import type { Sums } from "../../../base/averages.ts";
import { nonFinite } from "../../../base/errors.ts";
import { TensorAverages } from "../../../kernels/averages.ts";
import type { Backend } from "../../../kernels/backend.ts";
import { type Block, KEY_CENTRE } from "../../../models/block.ts";
import { sitesOf } from "../../../models/decoder.ts";
import { loadBlock, loadPositions } from "../../../models/network.ts";
import { attentionIn } from "../../../models/sites.ts";
import { tokenMarks } from "../../../models/token_weights.ts";
import type { Step } from "../../../workflow/graph.ts";
import type { Artifact, Workspace } from "../../../workflow/store.ts";
import { loadDenseBlock, usesInt8 } from "../../arithmetic.ts";
import { type Arrays, blockFile, readArrays, writeArrays } from "../../arrays.ts";
import { roomFor } from "../../footprint.ts";
import { balanceKey } from "../../keys.ts";
import { Overflows } from "../../overflows.ts";
import type { BalanceRecipe } from "../../recipe.ts";
import type { Calibration, Run, Tokens } from "../../run.ts";
import { labelFor, sharded, type Span } from "../../shards.ts";
import { Streams } from "../../streams.ts";
import type { BalanceTuning } from "../../tuning.ts";
import { fitFolded, fitOnline } from "./fit.ts";
import { ranksOf } from "./ranks.ts";
import { BlockStatistics, keyMean } from "./statistics.ts";

/**
 * The part of capture that `--balance` needs. It gathers the moments of each quantizer's input and stores only the
 * small factors that follow from them: one covariance of Llama-3-70B's would take 3 GB. For that reason the online
 * balance, which needs covariances, is never split into shards.
 */
export function balanceStep(run: Run, calibration: Calibration): Step<null> {
  const { backend, model: { decoder }, recipe: { balance } } = run;
  const ranks = balance.mode === "online"
    ? range(decoder.layers).map((layer) => ranksOf(decoder, layer, balance))
    : undefined;
  const fit: Keep = async (block, statistics) =>
    checked(
      block,
      await (ranks
        ? fitOnline(backend, block, statistics, ranks[block.layer])
        : fitFolded(backend, block, statistics, balance.scalesNorms)),
    );
  const whole: Step<null> = {
    ...balanceKey(run, calibration, ranks),
    build: async (work, input) =>
      await gather(run, work, await calibration.read(input), [0, calibration.windows], ranks !== undefined, fit),
  };
  return ranks ? whole : sharded(run, calibration.windows, whole, {
    part: async (work, span, input) =>
      await gather(run, work, await calibration.read(input), span, false, (_, statistics) => statistics.sums()),
    merge: (work, shards) => merge(run, work, shards, fit),
  });
}

/** Rows are weighed only where a norm has a balance that they bear on. */
function tuningFor({ mode, scalesNorms, tuning }: BalanceRecipe): BalanceTuning {
  return mode === "online" || scalesNorms ? tuning : { ...tuning, weighsRows: false };
}

/** What is stored of a block's statistics. */
type Keep = (block: Block, statistics: BlockStatistics) => Arrays | Promise<Arrays>;

async function gather(
  run: Run,
  work: Workspace<number>,
  text: Tokens,
  span: Span,
  covariances: boolean,
  keep: Keep,
): Promise<null> {
  const { backend, model, model: { decoder }, recipe, reporter } = run;
  const tuning = tuningFor(recipe.balance);
  const tokens = rowsOf(text.tokens, ...span);
  const [first, windows] = [work.resumed?.state ?? 0, tokens.shape[0]];
  using progress = reporter.progress(labelFor("capture for the balance", span, text), decoder.layers * windows, {
    done: first * windows,
  });
  using streams = await Streams.open(backend, model, tokens, work, roomFor("capture", run));
  using positions = loadPositions(backend, decoder, tokens.shape[1]);
  const marksOf = tokenMarks(text.tokens, tuning);
  for (const layer of range(decoder.layers).slice(first)) {
    using weights = await loadDenseBlock(run, layer);
    const block = { decoder, layer, weights, scheme: {}, positions };
    if (recipe.balance.mode === "online" && decoder.rope && attentionIn(sitesOf(decoder, layer))) {
      weights[KEY_CENTRE] = backend.upload(await keyCentre(backend, block, streams));
    }
    using statistics = new BlockStatistics(backend, block, tuning, covariances, usesInt8(run, "capture"));
    using overflows = new Overflows(backend);
    for (const window of streams.windows) {
      using stream = await streams.get("stream", window);
      const next = await statistics.add(stream.tensor, marksOf(span[0] + window));
      await overflows.watchActivations(`blocks.${layer}.output`, next);
      await streams.put("stream", window, next);
      progress.advance();
    }
    await overflows.check();
    await statistics.settle();
    await writeArrays(work, blockFile(layer), await keep(block, statistics));
    await work.checkpoint(layer + 1, streams.snapshot());
  }
  return null;
}

/** The keys' mean before RoPE, which must be known before their moments about it can be gathered. */
async function keyCentre(backend: Backend, block: Block, streams: Streams): Promise<NdArray> {
  using averages = new TensorAverages(backend);
  for (const window of streams.windows) {
    using stream = await streams.get("stream", window);
    using found = await backend.run((graph) => ({ key: keyMean(graph, block, stream.tensor) }));
    await averages.add({ key: found.key });
  }
  return (await averages.settle()).means().key;
}

async function merge(
  { backend, model, model: { decoder }, recipe }: Run,
  work: Workspace,
  shards: readonly Artifact[],
  keep: Keep,
): Promise<null> {
  using positions = loadPositions(backend, decoder, recipe.windowLength);
  for (const layer of range(decoder.layers).filter((layer) => !work.has(blockFile(layer)))) {
    using weights = await loadBlock(backend, { model, scheme: {} }, layer);
    const block = { decoder, layer, weights, scheme: {}, positions };
    using statistics = new BlockStatistics(backend, block, tuningFor(recipe.balance), false);
    for (const shard of shards) statistics.absorb(await readArrays<Sums>(shard, blockFile(layer)));
    await writeArrays(work, blockFile(layer), await keep(block, statistics));
  }
  return null;
}

function checked({ layer }: Block, arrays: Record<string, NdArray>): Arrays {
  for (const [name, { data }] of Object.entries(arrays)) {
    if (firstNonFinite(data) >= 0) throw nonFinite(`blocks.${layer}.${name.split(".")[0]}`);
  }
  return arrays;
}
