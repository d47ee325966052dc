import { discard, range, sumOf } from "../../base/array.ts";
import { underPrefix, withPrefix } from "../../base/records.ts";
import type { Backend } from "../../kernels/backend.ts";
import { bundle, type Tensor } from "../../kernels/tensor.ts";
import { adoptAll, evaluate } from "../../kernels/transfer.ts";
import type { Block } from "../../models/block.ts";
import { type Decoder, sitesByBlock, sitesOf } from "../../models/decoder.ts";
import { EXPERT_POOL } from "../../models/expert_pool.ts";
import type { Grid } from "../../models/grids/grid.ts";
import { inputOrder } from "../../models/grids/head_order.ts";
import { type Losses, typeOf, type Types } from "../../models/grids/mixes.ts";
import type { TensorTypes } from "../../models/grids/served/format.ts";
import {
  expertPool,
  loadBlock,
  loadPositions,
  loadQuantized,
  type QuantizedBlock,
  readGroup,
} from "../../models/network.ts";
import { measureNoise } from "../../models/noise.ts";
import { int8Weights } from "../../models/int8.ts";
import { needsPeaks, type Scheme } from "../../models/scheme.ts";
import { expertPrefix, expertsIn, expertSites, linearsOf } from "../../models/sites.ts";
import { tokenMarks } from "../../models/token_weights.ts";
import type { Step } from "../../workflow/graph.ts";
import { shedMemory } from "../../workflow/memory.ts";
import type { Workspace } from "../../workflow/store.ts";
import { usesInt8 } from "../arithmetic.ts";
import type { Arrays } from "../arrays.ts";
import { openFolded } from "../fold/artifact.ts";
import { roomFor } from "../footprint.ts";
import { gptqKey } from "../keys.ts";
import { schemeWhileRounding } from "../recipe.ts";
import type { Calibration, Run, Tokens } from "../run.ts";
import { DENSE, QUANTIZED, Streams } from "../streams.ts";
import {
  type GptqSummary,
  packBlock,
  type RoundedBlock,
  TABLES_FILE,
  unpackBlock,
  writeQuantizedBlock,
} from "./artifact.ts";
import { BlockCalibration } from "./block_calibration.ts";
import { roundExperts } from "./experts.ts";
import { HEADROOM } from "./input_bound.ts";
import type { Calibrated } from "./input_statistics.ts";
import { type Rounding, roundSite, roundToNearest } from "./layers.ts";
import { writeTables } from "./tables.ts";

/** How each tensor gets its type, in a format whose tensors have types of their own. */
export interface AllocationPlan {
  readonly tensorTypes: TensorTypes;
  /** Whether the file has one table for the embeddings and the head. */
  readonly tied: boolean;
  /** The step that measures the losses. Without it, the tensors get the format's standard types. */
  readonly losses?: Step<Losses>;
}

/**
 * Rounds the weights of `fold`, or of the user's model, to `grid` or to the types of an `allocation`. Without
 * `calibration`, each weight goes to the nearest code.
 */
export function gptqStep(
  run: Run,
  grid: Grid,
  fold?: Step,
  calibration?: Calibration,
  allocation?: AllocationPlan,
): Step<GptqSummary> {
  const scheme = schemeWhileRounding(run.recipe);
  const peaks = needsPeaks(run.recipe.scheme);
  const headroom = peaks ? HEADROOM : undefined;
  return {
    ...gptqKey(run, { fold, calibration, losses: allocation?.losses, tiedHead: allocation?.tied, headroom }),
    async build(work: Job["work"], input): Promise<GptqSummary> {
      using folded = fold && await openFolded(input(fold));
      const [model, noise] = [folded ?? run.model, work.resumed?.state ?? []];
      const losses = allocation?.losses && input(allocation.losses).summary;
      const types = allocation && chooseTypes(allocation, model.decoder, losses);
      const gridFor = (tensor: string): Grid =>
        types ? allocation.tensorTypes.named(typeOf(types, tensor)!).grid(inputOrder(model.decoder, tensor)) : grid;
      const finish = types &&
        ((streams?: Streams): Promise<void> =>
          work.write(TABLES_FILE, (path) => writeTables(run, path, { ...allocation, model, types }, streams)));
      const job = { run, work, gridFor, finish, scheme, peaks, model, noise };
      await (calibration ? calibrateBlocks(job, calibration, await calibration.read(input)) : roundBlocks(job));
      return { noise, ...(types && { types }) };
    },
  };
}

function chooseTypes({ tensorTypes, tied }: AllocationPlan, decoder: Decoder, losses?: Losses): Types {
  const asInFile = { ...decoder, tied };
  return losses ? tensorTypes.measured!(asInFile, losses) : tensorTypes.standard(asInFile);
}

interface Job extends Rounding {
  readonly work: Workspace<RoundedBlock[]>;
  /** What is left to do after the last block, with the streams there. */
  readonly finish?: (streams?: Streams) => Promise<void>;
  readonly peaks: boolean;
  readonly scheme: Scheme;
  /** Of the blocks that are finished. */
  readonly noise: RoundedBlock[];
}

async function roundBlocks(job: Job): Promise<void> {
  const { run: { reporter }, work, model, noise } = job;
  using progress = reporter.progress("gptq", model.decoder.layers, { done: noise.length });
  for (const layer of range(model.decoder.layers).slice(noise.length)) {
    const [sites, prefix] = [sitesOf(model.decoder, layer), `blocks.${layer}.`];
    const [{ quantized, weights }, routed] = [await roundToNearest(job, prefix, sites), expertsIn(sites)];
    const experts: Arrays = {};
    for (const own of range(routed?.experts.count ?? 0).map(expertPrefix)) {
      const { quantized } = await roundToNearest(job, prefix + own, expertSites(routed!));
      Object.assign(experts, withPrefix(own, packBlock(quantized)));
      for (const { codes } of Object.values(quantized)) discard(codes);
    }
    await writeQuantizedBlock(work, layer, quantized, routed && experts);
    noise.push({ weights, activations: {}, kv: {} });
    await work.checkpoint(noise);
    progress.advance();
  }
  await job.finish?.();
}

async function calibrateBlocks(job: Job, calibrated: Calibration, { tokens }: Tokens): Promise<void> {
  const { run: { backend, budget, recipe, reporter }, work, model, model: { decoder }, scheme, peaks, noise } = job;
  const method = recipe.rounding.method === "rtn" ? "gptq" : recipe.rounding.method as Calibrated;
  const [asymmetric, int8] = [method !== "gptq", usesInt8(job.run, "rounding")];
  const stepsIn = (layers: number): number =>
    sumOf(sitesByBlock(decoder).slice(0, layers), (sites) => (sites.length + 1) * tokens.shape[0]);
  using progress = reporter.progress("gptq", stepsIn(decoder.layers), { done: stepsIn(noise.length) });
  const names = asymmetric ? [QUANTIZED, DENSE] : [QUANTIZED];
  const room = roomFor("gptq", job.run);
  using streams = await Streams.open(backend, model, tokens, work, room, names, followedBy(job.run, calibrated));
  const marksOf = tokenMarks(tokens, recipe.rounding.refit);
  using positions = loadPositions(backend, decoder, tokens.shape[1]);
  for (const layer of range(decoder.layers).slice(noise.length)) {
    using originals = await loadBlock(backend, { model, scheme: {} }, layer, room.experts);
    using held = new DisposableStack();
    using sample = await firstWindow(backend, streams);
    const sites = sitesOf(decoder, layer);
    const dense = {
      ...originals,
      ...held.use(await int8Weights(backend, int8 && asymmetric ? sites : [], originals, { hadamard: false })),
    };
    const weights: Record<string, Tensor> = { ...dense };
    const block: Block = { decoder, layer, weights, scheme, positions };
    const blocks = { [QUANTIZED]: block, ...(asymmetric && { [DENSE]: { ...block, weights: dense, scheme: {} } }) };
    const calibration = new BlockCalibration(backend, streams, blocks, marksOf, int8, () => progress.advance());
    const quantized: QuantizedBlock = {};
    const released: string[] = [];
    let experts: { packed: Arrays; count: number; shrunk: number } | undefined;
    for (const site of sites) {
      // Without a dense model, only the noise needs the originals of what is rounded, and it can read them again.
      if (!asymmetric && !backend.capabilities.separateMemory) {
        released.push(...Object.keys(quantized).map((linear) => `${linear}.weight`));
        for (const name of released) originals[name][Symbol.dispose]();
      }
      shedMemory(budget);
      if (site.experts) {
        const { count } = site.experts;
        const round = roundSite.bind(null, job);
        const onExpert = (): void => (shedMemory(budget), progress.advance(tokens.shape[0] / count));
        const own = { backend, model, block, site, method, peaks, shape: tokens.shape, round, onExpert };
        const { packed } = experts = { ...await calibration.stayAt(site, (visit) => roundExperts(own, visit)), count };
        // The dense model has gone past them, so the rounded experts can have their room.
        originals[EXPERT_POOL][Symbol.dispose]();
        const read = (_: number, expert?: number): Promise<QuantizedBlock> =>
          Promise.resolve(unpackBlock(underPrefix(expertPrefix(expert), packed), expertSites(site)));
        weights[EXPERT_POOL] = held.use(expertPool(backend, { model, scheme, quantized: read }, layer, room.experts));
        continue;
      }
      using statistics = await calibration.statisticsAt(site, method, peaks);
      Object.assign(quantized, await roundSite(job, site, originals, statistics, `blocks.${layer}.`));
      statistics[Symbol.dispose]();
      for (const linear of linearsOf(site)) delete weights[`${linear}.int8.codes`];
      Object.assign(weights, held.use(bundle(await loadQuantized(backend, site, quantized, scheme, int8))));
    }
    // Only a head that is rounded reads what the last block gives.
    const last = layer === decoder.layers - 1 && !job.finish;
    if (last) progress.advance(tokens.shape[0]);
    else await calibration.finish();
    await writeQuantizedBlock(work, layer, quantized, experts?.packed);
    using again = adoptAll(backend, await readGroup(model, `blocks.${layer}.`, (name) => released.includes(name)));
    noise.push({
      ...await measureNoise(backend, block, { ...originals, ...again }, sample),
      ...(experts && { experts: { count: experts.count, shrunk: experts.shrunk } }),
    });
    for (const { codes } of Object.values(quantized)) discard(codes);
    Object.values(experts?.packed ?? {}).forEach(discard);
    if (!last) await work.checkpoint(noise, streams.snapshot());
  }
  await job.finish?.(streams);
}

/** The windows that the dense model goes through: all, or every second one of each text. */
function followedBy({ recipe, model }: Run, { windows, texts }: Calibration): (window: number) => boolean {
  const { method, refit } = recipe.rounding;
  const hasFewWindows = windows < 2 * (refit.minTeacherWindows ?? Infinity);
  // An expert has few tokens as it is.
  const all = method !== "refit" || hasFewWindows || sitesByBlock(model.decoder).some(expertsIn);
  return (window) => all || Math.floor(window / texts) % 2 === 0;
}

/** The quantized model's first window, on which a block's noise is measured once its weights are rounded. */
async function firstWindow(backend: Backend, streams: Streams): Promise<Tensor> {
  using first = await streams.get(QUANTIZED, 0);
  return await evaluate(backend, () => first.tensor);
}
