import { discard, range, sumOf } from "../../base/array.ts";
import type { Backend } from "../../kernels/backend.ts";
import { bundle, type Tensor, type Tensors } from "../../kernels/tensor.ts";
import { adopt, adoptAll, compute, evaluate } from "../../kernels/transfer.ts";
import type { Block } from "../../models/block.ts";
import { type Model, sitesByBlock, sitesOf } from "../../models/decoder.ts";
import { type Grid, sliceOutputs } from "../../models/grids/grid.ts";
import { loadBlock, loadPositions, loadQuantized, type QuantizedBlock, readGroup } from "../../models/network.ts";
import { type BlockNoise, decibels, errorRatio, measureNoise } from "../../models/noise.ts";
import { roughWeights } from "../../models/rough.ts";
import { type Scheme, schemeOf } from "../../models/scheme.ts";
import { linearsOf, type Site } from "../../models/sites.ts";
import { tokenMarks } from "../../models/token_weights.ts";
import type { Step } from "../../workflow/graph.ts";
import { isNearBudget, shedMemory } from "../../workflow/memory.ts";
import type { Workspace } from "../../workflow/store.ts";
import { isRough, roundingArithmetic } from "../arithmetic.ts";
import { openFolded } from "../fold/artifact.ts";
import { roomFor } from "../footprint.ts";
import type { Calibration, Run, Tokens } from "../run.ts";
import { DENSE, QUANTIZED, Streams } from "../streams.ts";
import { type GptqSummary, writeQuantizedBlock } from "./artifact.ts";
import { BlockCalibration } from "./block_calibration.ts";
import { factorHessian, gptq } from "./gptq.ts";
import type { Calibrated } from "./input_statistics.ts";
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
  readonly work: Workspace<BlockNoise[]>;
  readonly model: Model;
  readonly grid: Grid;
  readonly scheme: Scheme;
  /** Of the blocks that are finished. */
  readonly noise: BlockNoise[];
}

async function roundBlocks({ run: { backend, reporter }, work, model, grid, noise }: Job): Promise<void> {
  using progress = reporter.progress("gptq", model.decoder.layers, { done: noise.length });
  for (const layer of range(model.decoder.layers).slice(noise.length)) {
    const quantized: QuantizedBlock = {};
    const weights: BlockNoise["weights"] = {};
    for (const linear of linearsOf(...sitesOf(model.decoder, layer))) {
      using weight = adopt(backend, await model.read(`blocks.${layer}.${linear}.weight`));
      quantized[linear] = await grid.round(backend, weight, await grid.fit(backend, weight));
      using rounded = await grid.values(backend, quantized[linear]);
      const { ratio } = await compute(backend, (graph) => ({ ratio: errorRatio(graph, rounded, weight) }));
      weights[linear] = decibels(ratio.data[0], `blocks.${layer}.${linear}`);
    }
    await writeQuantizedBlock(work, layer, quantized);
    noise.push({ weights, activations: {}, kv: {} });
    await work.checkpoint(noise);
    progress.advance();
  }
}

async function calibrateBlocks(job: Job, { tokens }: Tokens): Promise<void> {
  const { run: { backend, budget, options, reporter }, work, model, model: { decoder }, scheme, noise } = job;
  const [asymmetric, rough] = [options.weights !== "gptq", isRough(job.run, roundingArithmetic(job.run))];
  const stepsIn = (layers: number): number =>
    sumOf(sitesByBlock(decoder).slice(0, layers), (sites) => (sites.length + 1) * tokens.shape[0]);
  using progress = reporter.progress("gptq", stepsIn(decoder.layers), { done: stepsIn(noise.length) });
  const names = asymmetric ? [QUANTIZED, DENSE] : [QUANTIZED];
  using streams = await Streams.open(backend, model, tokens, work, roomFor("gptq", job.run), names);
  const marksOf = tokenMarks(tokens);
  using positions = loadPositions(backend, decoder, tokens.shape[1]);
  for (const layer of range(decoder.layers).slice(noise.length)) {
    using originals = await loadBlock(backend, { model, scheme: {} }, layer);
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
    for (const site of sites) {
      // Without a dense model, only the noise needs the originals of what is rounded, and it can read them again.
      if (!asymmetric && !backend.traffic && isNearBudget(budget)) {
        released.push(...Object.keys(quantized).map((linear) => `${linear}.weight`));
        for (const name of released) originals[name][Symbol.dispose]();
      }
      shedMemory(budget);
      Object.assign(quantized, await roundSite(job, calibration, originals, layer, site));
      for (const linear of linearsOf(site)) delete weights[`${linear}.rough.codes`];
      Object.assign(weights, held.use(bundle(await loadQuantized(backend, site, quantized, scheme, rough))));
    }
    // Nothing reads what the last block gives.
    const last = layer === decoder.layers - 1;
    if (last) progress.advance(tokens.shape[0]);
    else await calibration.finish();
    await writeQuantizedBlock(work, layer, quantized);
    using again = adoptAll(backend, await readGroup(model, `blocks.${layer}.`, (name) => released.includes(name)));
    noise.push(await measureNoise(backend, block, { ...originals, ...again }, sample));
    for (const { codes } of Object.values(quantized)) discard(codes);
    if (!last) await work.checkpoint(noise, streams.snapshot());
  }
}

/** Rounds all the layers that read a site as one, since they share their Hessian. */
async function roundSite(
  { run: { backend, options, reporter }, grid }: Job,
  calibration: BlockCalibration,
  originals: Tensors,
  layer: number,
  site: Site,
): Promise<QuantizedBlock> {
  const linears = linearsOf(site);
  const parts = linears.map((linear) => originals[`${linear}.weight`]);
  using statistics = await calibration.statisticsAt(site, options.weights as Calibrated);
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
      `The Hessian of blocks.${layer}.${site.name} is singular${dead > 0 ? ` (${dead} dead channels)` : ""}: ` +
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
