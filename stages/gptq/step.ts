import { discard, range, sumOf } from "../../base/array.ts";
import { underPrefix, withPrefix } from "../../base/records.ts";
import type { Backend } from "../../kernels/backend.ts";
import { bundle, type Tensor, type Tensors } from "../../kernels/tensor.ts";
import { adopt, adoptAll, compute, evaluate } from "../../kernels/transfer.ts";
import type { Block } from "../../models/block.ts";
import { type Model, sitesByBlock, sitesOf } from "../../models/decoder.ts";
import { EXPERT_POOL } from "../../models/expert_pool.ts";
import { type Grid, sliceOutputs } from "../../models/grids/grid.ts";
import {
  expertPool,
  loadBlock,
  loadPositions,
  loadQuantized,
  type QuantizedBlock,
  readGroup,
} from "../../models/network.ts";
import { type BlockNoise, decibels, errorRatio, measureNoise } from "../../models/noise.ts";
import { roughWeights } from "../../models/rough.ts";
import { type Scheme, schemeOf } from "../../models/scheme.ts";
import { expertPrefix, expertsIn, expertSites, linearsOf, type Site } from "../../models/sites.ts";
import { tokenMarks } from "../../models/token_weights.ts";
import type { Step } from "../../workflow/graph.ts";
import { isNearBudget, shedMemory } from "../../workflow/memory.ts";
import type { Workspace } from "../../workflow/store.ts";
import { isRough, roundingArithmetic } from "../arithmetic.ts";
import type { Arrays } from "../arrays.ts";
import { openFolded } from "../fold/artifact.ts";
import { roomFor } from "../footprint.ts";
import type { Calibration, Run, Tokens } from "../run.ts";
import { DENSE, QUANTIZED, Streams } from "../streams.ts";
import { type GptqSummary, packBlock, type RoundedBlock, unpackBlock, writeQuantizedBlock } from "./artifact.ts";
import { BlockCalibration } from "./block_calibration.ts";
import { roundExperts } from "./experts.ts";
import { factorHessian, gptq } from "./gptq.ts";
import type { Calibrated, InputStatistics } from "./input_statistics.ts";
import { refit } from "./refit.ts";

/** Rounds the weights of `fold`, or of the user's model. Without `calibration`, each goes to the nearest code. */
export function gptqStep(run: Run, grid: Grid, fold?: Step, calibration?: Calibration): Step<GptqSummary> {
  const { weights, damping } = run.options;
  // Plain GPTQ leaves activations unquantized while it calibrates.
  const scheme = weights === "gptaq" || weights === "refit" ? schemeOf(run.options) : {};
  return {
    stage: "gptq",
    version: 1,
    options: { weights, ...grid.options, ...scheme, ...(calibration && { damping, ...roundingArithmetic(run) }) },
    needs: { model: fold ?? run.modelHash, ...calibration?.needs },
    async build(work: Job["work"], input): Promise<GptqSummary> {
      using folded = fold && await openFolded(input(fold));
      const noise = work.resumed?.state ?? [];
      const job = { run, work, grid, scheme, model: folded ?? run.model, noise };
      await (calibration ? calibrateBlocks(job, await calibration.read(input)) : roundBlocks(job));
      return { noise };
    },
  };
}

interface Job {
  readonly run: Run;
  readonly work: Workspace<RoundedBlock[]>;
  readonly model: Model;
  readonly grid: Grid;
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
}

/** The layers of some sites, whose tensors start with `prefix`, and the noise of their `weights`. */
async function roundToNearest(
  { run: { backend }, model, grid }: Job,
  prefix: string,
  sites: readonly Site[],
): Promise<{ quantized: QuantizedBlock; weights: BlockNoise["weights"] }> {
  const quantized: QuantizedBlock = {};
  const weights: BlockNoise["weights"] = {};
  for (const linear of linearsOf(...sites)) {
    using weight = adopt(backend, await model.read(`${prefix}${linear}.weight`));
    quantized[linear] = await grid.round(backend, weight, await grid.fit(backend, weight));
    using rounded = await grid.values(backend, quantized[linear]);
    const { ratio } = await compute(backend, (graph) => ({ ratio: errorRatio(graph, rounded, weight) }));
    weights[linear] = decibels(ratio.data[0], prefix + linear);
  }
  return { quantized, weights };
}

async function calibrateBlocks(job: Job, { tokens }: Tokens): Promise<void> {
  const { run: { backend, budget, options, reporter }, work, model, model: { decoder }, scheme, noise } = job;
  const [asymmetric, rough] = [options.weights !== "gptq", isRough(job.run, roundingArithmetic(job.run))];
  const stepsIn = (layers: number): number =>
    sumOf(sitesByBlock(decoder).slice(0, layers), (sites) => (sites.length + 1) * tokens.shape[0]);
  using progress = reporter.progress("gptq", stepsIn(decoder.layers), { done: stepsIn(noise.length) });
  const names = asymmetric ? [QUANTIZED, DENSE] : [QUANTIZED];
  const [room, method] = [roomFor("gptq", job.run), options.weights as Calibrated];
  using streams = await Streams.open(backend, model, tokens, work, room, names);
  const marksOf = tokenMarks(tokens);
  using positions = loadPositions(backend, decoder, tokens.shape[1]);
  for (const layer of range(decoder.layers).slice(noise.length)) {
    using originals = await loadBlock(backend, { model, scheme: {} }, layer, room.experts);
    using held = new DisposableStack();
    using sample = await firstWindow(backend, streams);
    const sites = sitesOf(decoder, layer);
    const dense = {
      ...originals,
      ...held.use(await roughWeights(backend, rough && asymmetric ? sites : [], originals, { mix: false })),
    };
    const weights: Record<string, Tensor> = { ...dense };
    const block: Block = { decoder, layer, weights, scheme, positions };
    const blocks = { [QUANTIZED]: block, ...(asymmetric && { [DENSE]: { ...block, weights: dense, scheme: {} } }) };
    const calibration = new BlockCalibration(backend, streams, blocks, marksOf, rough, () => progress.advance());
    const quantized: QuantizedBlock = {};
    const released: string[] = [];
    let experts: { packed: Arrays; count: number; shrunk: number } | undefined;
    for (const site of sites) {
      // Without a dense model, only the noise needs the originals of what is rounded, and it can read them again.
      if (!asymmetric && !backend.traffic && isNearBudget(budget)) {
        released.push(...Object.keys(quantized).map((linear) => `${linear}.weight`));
        for (const name of released) originals[name][Symbol.dispose]();
      }
      shedMemory(budget);
      if (site.experts) {
        const { count } = site.experts;
        const round = roundSite.bind(null, job);
        const onExpert = (): void => (shedMemory(budget), progress.advance(tokens.shape[0] / count));
        const own = { backend, model, block, site, method, shape: tokens.shape, round, onExpert };
        const { packed } = experts = { ...await calibration.stayAt(site, (visit) => roundExperts(own, visit)), count };
        // The dense model has gone past them, so the rounded experts can have their room.
        originals[EXPERT_POOL][Symbol.dispose]();
        const read = (_: number, expert?: number): Promise<QuantizedBlock> =>
          Promise.resolve(unpackBlock(underPrefix(expertPrefix(expert), packed), expertSites(site)));
        weights[EXPERT_POOL] = held.use(expertPool(backend, { model, scheme, quantized: read }, layer, room.experts));
        continue;
      }
      using statistics = await calibration.statisticsAt(site, method);
      Object.assign(quantized, await roundSite(job, site, originals, statistics, `blocks.${layer}.${site.name}`));
      statistics[Symbol.dispose]();
      for (const linear of linearsOf(site)) delete weights[`${linear}.rough.codes`];
      Object.assign(weights, held.use(bundle(await loadQuantized(backend, site, quantized, scheme, rough))));
    }
    // Nothing reads what the last block gives.
    const last = layer === decoder.layers - 1;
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
}

/** Rounds all the layers that read a site as one, since they share their Hessian. */
async function roundSite(
  { run: { backend, options, reporter }, grid }: Job,
  site: Site,
  originals: Tensors,
  statistics: InputStatistics,
  label: string,
): Promise<QuantizedBlock> {
  const linears = linearsOf(site);
  const parts = linears.map((linear) => originals[`${linear}.weight`]);
  using factored = await factorHessian(backend, statistics.hessian, options.damping);
  statistics.hessian[Symbol.dispose]();
  using copies = new DisposableStack();
  const stacked = async (tensors: Tensor[]): Promise<Tensor> =>
    tensors.length === 1 ? tensors[0] : copies.use(await evaluate(backend, (graph) => graph.concat(tensors, 0)));
  const given = {
    weight: await stacked(parts),
    bias: statistics.means && await stacked(linears.map((linear) => originals[`${linear}.bias`])),
  };
  const weight = options.weights === "refit"
    ? await refit(backend, given, grid, factored, statistics)
    : await gptq(backend, given.weight, grid, factored, statistics.drift);
  const { damping, deadChannels: dead } = factored;
  if (damping > options.damping || dead > 0) {
    reporter.warn(
      `The Hessian of ${label} is singular${dead > 0 ? ` (${dead} dead channels)` : ""}: ` +
        `going on with damping ${damping > options.damping ? "raised to " : ""}${damping}.`,
    );
  }
  if (linears.length === 1) return { [linears[0]]: weight };
  let end = 0;
  const apart = linears.map((linear, i) => [linear, sliceOutputs(weight, end, end += parts[i].shape[0])]);
  discard(weight.codes);
  return Object.fromEntries(apart);
}

/** The quantized model's first window, on which a block's noise is measured once its weights are rounded. */
async function firstWindow(backend: Backend, streams: Streams): Promise<Tensor> {
  using first = await streams.get(QUANTIZED, 0);
  return await evaluate(backend, () => first.tensor);
}
