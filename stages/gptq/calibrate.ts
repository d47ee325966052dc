/**
 * Rounds a model by its calibration text, one site at a time. Each site's statistics come from a model in which all
 * earlier sites are already rounded.
 */
import { range, sumOf } from "../../base/array.ts";
import type { Progress } from "../../base/reporter.ts";
import type { SumPrecision } from "../../kernels/gram.ts";
import type { Tensor } from "../../kernels/tensor.ts";
import { evaluate } from "../../kernels/transfer.ts";
import { sitesByBlock } from "../../models/decoder.ts";
import type { QuantizedBlock } from "../../models/network.ts";
import { loadPositions } from "../../models/positions.ts";
import { needsInputBounds } from "../../models/scheme.ts";
import { expertsIn, type Site } from "../../models/sites.ts";
import { tokenMarks } from "../../models/token_weights.ts";
import { releaseFreedMemory } from "../../workflow/memory.ts";
import { roundsWithInt8Experts, usesInt8 } from "../arithmetic.ts";
import { roomFor } from "../footprint.ts";
import { hasHessians } from "../recipe.ts";
import type { Calibration, Run, Tokens } from "../run.ts";
import { DENSE, QUANTIZED, Streams } from "../streams.ts";
import { BlockCalibration } from "./block_calibration.ts";
import { type ExpertArithmetic, type RoundedExperts, roundExperts } from "./experts.ts";
import { embedFirstTokens, withFirstTokens } from "./first_tokens.ts";
import { headHessian } from "./head_hessian.ts";
import type { StatisticsSettings } from "./input_statistics.ts";
import { roundSite } from "./layers.ts";
import type { RoundingJob } from "./job.ts";
import { type BlockSetting, WorkingBlock } from "./working_block.ts";

/** A calibration that is under way. */
interface Calibrating extends RoundingJob, BlockSetting, Disposable {
  /** `[windows, length]` of the calibration text. Experts see only these, and no windows of first tokens. */
  readonly textShape: readonly number[];
  /** The hidden states of the windows before the next block. */
  readonly streams: Streams;
  readonly statistics: StatisticsSettings;
  /** Counts one for each window at each site, and at the end of each block. */
  readonly progress: Progress;
}

/** Rounds and stores the blocks that the job has not finished yet, and then any tables. */
export async function calibrateBlocks(job: RoundingJob, calibration: Calibration, text: Tokens): Promise<void> {
  using state = await startCalibration(job, calibration, text);
  const { work, finishedBlocks, streams, roundTables } = state;
  const { layers } = job.model.decoder;
  for (const layer of range(layers).slice(finishedBlocks.length)) {
    // The last block's output matters only if the head is rounded too.
    const needsOutput = layer < layers - 1 || roundTables !== undefined;
    await calibrateBlock(state, layer, needsOutput);
    if (needsOutput) await work.checkpoint(finishedBlocks, streams.snapshot());
  }
  await roundTables?.(state.statistics.hasHessian ? await headHessian(job.run.backend, job.model, streams) : undefined);
}

async function calibrateBlock(state: Calibrating, layer: number, needsOutput: boolean): Promise<void> {
  const { run, streams, progress } = state;
  using block = await WorkingBlock.load(state, layer);
  using firstWindow = await copyOfFirstWindow(state);
  const windows = new BlockCalibration(run.backend, streams, block, state.statistics, () => progress.advance());

  for (const site of block.sites) {
    block.freeReplacedOriginals();
    releaseFreedMemory(run.budget);
    if (site.experts) block.replaceExperts(site, await quantizeExperts(state, block, windows, site));
    else await block.replace(site, await quantizeSite(state, block, windows, site));
  }

  if (needsOutput) await windows.finish();
  else progress.advance(streams.windows.length);
  await block.write(state.work);
  state.finishedBlocks.push(await block.measure(firstWindow));
}

async function quantizeSite(
  state: Calibrating,
  block: WorkingBlock,
  windows: BlockCalibration,
  site: Site,
): Promise<QuantizedBlock> {
  using statistics = await windows.statisticsAt(site);
  return await roundSite(state, site, block.originals, statistics, `blocks.${block.layer}.`);
}

function quantizeExperts(
  state: Calibrating,
  block: WorkingBlock,
  windows: BlockCalibration,
  site: Site,
): Promise<RoundedExperts> {
  const { run, model, statistics, textShape, progress } = state;
  return windows.stayAt(site, (visit) =>
    roundExperts({
      backend: run.backend,
      model,
      block: block.quantized,
      site,
      method: statistics.method,
      needsBound: statistics.needsBound,
      textShape,
      room: state.expertRoom,
      ...expertArithmetic(run),
      round: (...args) => roundSite(state, ...args),
      onExpert(): void {
        releaseFreedMemory(run.budget);
        progress.advance(state.streams.windows.length / site.experts!.count);
      },
    }, visit));
}

/** Embeds the calibration windows, or restores their hidden states if the job resumes. */
async function startCalibration(job: RoundingJob, calibration: Calibration, text: Tokens): Promise<Calibrating> {
  const { run, model, work, finishedBlocks } = job;
  const { backend, reporter } = run;
  const statistics = statisticsSettings(run, text.tokens);
  const { firstTokens } = statistics;
  const tokens = firstTokens ? withFirstTokens(text.tokens) : text.tokens;
  const [windows, length] = tokens.shape;
  const hasTeacher = statistics.method !== "gptq";

  using resources = new DisposableStack();
  const stepsIn = (layers: number): number =>
    sumOf(sitesByBlock(model.decoder).slice(0, layers), (sites) => (sites.length + 1) * windows);
  const done = stepsIn(finishedBlocks.length);
  const progress = resources.use(reporter.progress("gptq", stepsIn(model.decoder.layers), { done }));
  const room = roomFor("gptq", run);
  const names = hasTeacher ? [QUANTIZED, DENSE] : [QUANTIZED];
  const streams = resources.use(
    await Streams.open(backend, model, tokens, work, room, names, teacherWindows(run, calibration)),
  );
  if (firstTokens && !work.resumed) await embedFirstTokens(backend, model, tokens, firstTokens.start, streams);
  const positions = resources.use(loadPositions(backend, model.decoder, length));
  const owned = resources.move();
  return {
    ...job,
    positions,
    hasTeacher,
    expertRoom: room.experts,
    weightsAhead: streams.weightsAhead,
    textShape: text.tokens.shape,
    streams,
    statistics,
    progress,
    [Symbol.dispose]: () => owned.dispose(),
  };
}

/** How a run gathers its statistics from the calibration text `tokens`. */
export function statisticsSettings(run: Run, tokens: Tokens["tokens"]): StatisticsSettings {
  const { recipe } = run;
  const { method } = recipe.rounding;
  const hasTeacher = method === "gptaq" || method === "refit";
  return {
    // The methods rtn and search come here only for the bound on their inputs, and take GPTQ's statistics.
    method: hasTeacher ? method : "gptq",
    precision: sumPrecisionOf(run),
    joinsBatches: usesInt8(run, "joinedSums"),
    weighsTokens: recipe.rounding.weighsTokens,
    byShorterStream: recipe.rounding.refit.byShorterStream ?? false,
    hasHessian: hasHessians(recipe),
    needsBound: needsInputBounds(recipe.scheme),
    firstTokens: recipe.rounding.addsFirstTokens
      ? { start: tokens.shape[0], stepSize: recipe.rounding.refit.stepSize }
      : undefined,
    marksOf: tokenMarks(tokens, recipe.rounding.refit),
  };
}

/** How a run multiplies when it gathers the statistics of experts. */
export function expertArithmetic(run: Run): ExpertArithmetic {
  return { int8: roundsWithInt8Experts(run), precision: usesInt8(run, "experts") ? sumPrecisionOf(run) : "f32" };
}

function sumPrecisionOf(run: Run): SumPrecision {
  if (usesInt8(run, "rounding")) return "int8";
  if (usesInt8(run, "coarseSums")) return "int7Channelwise";
  return usesInt8(run, "channelwiseSums") ? "int8Channelwise" : "f32";
}

/** Says which windows the dense model goes through. To save time, refit may take only every second one of each text. */
function teacherWindows({ recipe, model }: Run, { windows, texts }: Calibration): (window: number) => boolean {
  const { method, refit } = recipe.rounding;
  const hasFewWindows = windows < 2 * (refit.minTeacherWindows ?? Infinity);
  // Each expert sees only a small share of the tokens, so it can spare none.
  const hasExperts = sitesByBlock(model.decoder).some(expertsIn);
  if (method !== "refit" || hasFewWindows || hasExperts) return () => true;
  // Any windows of first tokens follow those of the texts.
  return (window) => (window < windows ? Math.floor(window / texts) : window - windows) % 2 === 0;
}

/** The quantized model's first window before a block. The block's error is measured on it once the block is rounded. */
async function copyOfFirstWindow({ run, streams }: Calibrating): Promise<Tensor> {
  using first = await streams.get(QUANTIZED, 0);
  return await evaluate(run.backend, () => first.tensor);
}
