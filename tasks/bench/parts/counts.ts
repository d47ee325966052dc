/** The part `counts`, which counts the work that large models give to a GPU and its host, without needing a GPU. */
import { join } from "node:path";
import { RunError } from "../../../base/errors.ts";
import { mapValues } from "../../../base/records.ts";
import { formatBytes, formatSeconds } from "../../../base/units.ts";
import { servedFormat } from "../../../models/grids/served.ts";
import { normCount } from "../../../models/sizes.ts";
import { childrenOf, syncFile } from "../../../workflow/disk.ts";
import { table } from "../../cli/table.ts";
import { type Check, check, checkTable } from "../checks.ts";
import { type CaseName, CASES } from "../count_cases.ts";
import { type CountedRun, type CountRequest, OPENING } from "../jobs/counts.ts";
import type { Overheads } from "../jobs/overheads.ts";
import type { Runner } from "../runner.ts";
import { decoderOf, type Shape, SHAPES } from "../shapes.ts";
import { addCosts, type Costs, totalCosts, ZERO_COSTS } from "../costs.ts";
import { type GpuProjection, projectOnGpus, showGpuProjection, SUBMISSION_WORK } from "./gpu_projection.ts";

const GIB = 2 ** 30;
/** The paper's calibration set, and the host's memory budget. A served preset chooses its own calibration. */
const PROTOCOL = { samples: 128, seqLen: 2048, memory: 12 * GIB };

/**
 * The vocabulary and the budget of R1 in the two runs whose difference gives the costs of a block. At their full size,
 * the noise in the time for the embedding and for R1 would hide the time of a block.
 */
const REDUCED_SIZES = { vocabulary: 1024, budget: 3 };

/**
 * How many more blocks the second of those runs has, where that is not 1. The error in the difference of their times is
 * divided by this number, and so is the time for starting threads and compiling code. A larger model would take too long.
 */
const ADDED_BLOCKS: Partial<Record<keyof typeof SHAPES, number>> = { "Llama-3-8B": 8 };

/**
 * The targets for one block of Llama-3-8B with the preset `paper`. The preset `best` is allowed twice as much. The host
 * time is a tenth of the 187 s that a block takes on an AMD EPYC (Zen 5) if the probe and the hidden states are kept on
 * the host, so it is only a rough guide on other machines.
 */
const BLOCK_TARGETS = { readBacks: 500, movedGiB: 10, hostSeconds: 187 / 10 };
/** The targets for the projected time of all of Llama-3-8B on an RTX 4090. */
const MINUTES_ON_4090: Partial<Record<CaseName, { total: number; learning?: number }>> = {
  "8b-24": { total: 12, learning: 4 },
  "8b-q4-24": { total: 10 },
};

type CostsByStage = Record<string, Costs>;

/** The costs of one case. */
export interface CaseCounts {
  /** The costs that each further block adds. */
  readonly block: CostsByStage;
  /** The same for a block with a delta net, in a model that has those. */
  readonly deltaNetBlock?: CostsByStage;
  /** The costs that do not depend on the number of blocks, such as folding the embedding and learning R1. */
  readonly once: CostsByStage;
  /** The measured costs of a model with one block. */
  readonly oneBlockModel: CostsByStage;
  readonly peakDeviceBytes: number;
  readonly peakMemoryBytes: number;
}

/** The costs of each case, with the projections and checks that are derived from them. */
export interface Counts {
  /** The settings of the runs. `memory` is the host's budget. */
  readonly protocol: typeof PROTOCOL;
  readonly cases: Partial<Record<CaseName, CaseCounts>>;
  /** The error message of each case that failed. */
  readonly failures: Partial<Record<CaseName, string>>;
  /** The driver's overheads. They need a WebGPU adapter, and without them there are no projections. */
  readonly overheads?: Overheads;
  readonly projections: GpuProjection[];
  readonly checks: Check[];
}

/** Gives the folder of a random model. The first call writes it, so that a run finds it as if just downloaded. */
type LazyModel = () => Promise<string>;

/** The random models that a case runs on. */
interface Checkpoints {
  /** A model with one block and the real vocabulary. */
  readonly fullVocabulary: LazyModel;
  /** Two models with a reduced vocabulary, which differ only in their number of blocks. */
  readonly oneBlock: LazyModel;
  readonly deeper: LazyModel;
  /** How many more blocks `deeper` has. */
  readonly addedBlocks: number;
  /** Like `deeper`, with a delta net in each added block. In the other models, all blocks have attention. */
  readonly withDeltaNet?: LazyModel;
}

/** Counts the named cases. Cases of one model share its checkpoints, and a failed case does not stop the others. */
export async function measureCounts(runner: Runner, names: readonly CaseName[]): Promise<Counts> {
  const { overheads } = await runner.runJob("counts: timing the driver's overheads", "timeOverheads", {
    submissionWork: SUBMISSION_WORK,
  });
  const cases: Counts["cases"] = {};
  const failures: Counts["failures"] = {};
  const namesByModel = Map.groupBy(new Set(names), (name) => CASES[name].model);
  for (const [model, modelCases] of namesByModel) {
    await using folders = new AsyncDisposableStack();
    const checkpoints = randomCheckpoints(runner, model, SHAPES[model], folders, ADDED_BLOCKS[model]);
    for (const name of modelCases) {
      const { preset, deviceGiB } = CASES[name];
      try {
        cases[name] = await countCase(runner, name, SHAPES[model], checkpoints, {
          ...servedFormat(preset) ? { memory: PROTOCOL.memory } : PROTOCOL,
          preset,
          deviceMemory: deviceGiB * GIB,
        });
      } catch (error) {
        if (!(error instanceof RunError)) throw error;
        failures[name] = error.message;
      }
    }
  }
  return summarizeCounts(cases, failures, overheads);
}

/** The random checkpoints that `countCase` needs. Their temporary folders are added to `folders`. */
export function randomCheckpoints(
  runner: Runner,
  label: string,
  shape: Shape,
  folders: AsyncDisposableStack,
  addedBlocks = 1,
): Checkpoints {
  const write = async (layers: number, vocabulary: number, deltaLayers: number): Promise<string> => {
    const deltaNets = shape.deltaNets && { ...shape.deltaNets, layers: deltaLayers };
    const folder = folders.use(runner.tempFolder());
    const request = { folder: folder.path, shape: { ...shape, layers, vocabulary, deltaNets }, tokens: 1 };
    const { model } = await runner.runJob(`counts: writing a random model like ${label}`, "writeRandomModel", request);
    // Otherwise the run's own writes would wait until the disk has taken these.
    for (const { name } of await childrenOf(model)) await syncFile(join(model, name));
    return model;
  };
  const lazily = (layers: number, vocabulary: number, deltaLayers = 0): LazyModel => {
    let writing: Promise<string> | undefined;
    return () => writing ??= write(layers, vocabulary, deltaLayers);
  };
  const reducedVocabulary = Math.min(shape.vocabulary, REDUCED_SIZES.vocabulary);
  return {
    fullVocabulary: lazily(1, shape.vocabulary),
    oneBlock: lazily(1, reducedVocabulary),
    deeper: lazily(1 + addedBlocks, reducedVocabulary),
    addedBlocks,
    withDeltaNet: shape.deltaNets && lazily(1 + addedBlocks, reducedVocabulary, addedBlocks),
  };
}

/**
 * Counts one case in three runs, or four with delta nets. The costs of a block come from the difference between a deeper
 * model and a model with one block. Subtracting them from a one-block model with the real vocabulary leaves the costs
 * that occur once.
 */
export async function countCase(
  runner: Runner,
  label: string,
  shape: Shape,
  checkpoints: Checkpoints,
  { memory, deviceMemory, ...protocol }: Partial<typeof PROTOCOL> & Pick<CountRequest, "memory" | "deviceMemory"> & {
    preset: string;
  },
): Promise<CaseCounts> {
  const count = async (description: string, lazyModel: LazyModel, budget: number): Promise<CountedRun> => {
    const model = await lazyModel();
    await using store = runner.tempFolder();
    const options = { ...protocol, model, budget, store: store.path };
    const request = { options, memory, deviceMemory, submissionWork: SUBMISSION_WORK };
    return await runner.runJob(`counts, ${label}: ${description}`, "countRun", request);
  };
  const fullBudget = normCount(decoderOf(shape)) + 1;
  const fullVocabulary = await count("one block with the real vocabulary", checkpoints.fullVocabulary, fullBudget);
  const oneBlock = await count("one block", checkpoints.oneBlock, REDUCED_SIZES.budget);
  const depth = `${1 + checkpoints.addedBlocks} blocks`;
  const deeper = await count(depth, checkpoints.deeper, REDUCED_SIZES.budget);
  const withDeltaNet = checkpoints.withDeltaNet === undefined
    ? undefined
    : await count(`${depth} with delta nets`, checkpoints.withDeltaNet, REDUCED_SIZES.budget);
  const runs = [fullVocabulary, oneBlock, deeper, withDeltaNet].filter((run) => run !== undefined);
  const addedBlockOf = ({ stages }: CountedRun): CostsByStage =>
    mapValues(stages, (costs, stage) => {
      const difference = addCosts(costs, oneBlock.stages[stage], -1);
      return withCoresShared(addCosts(ZERO_COSTS, difference, 1 / checkpoints.addedBlocks));
    });
  const block = addedBlockOf(deeper);
  return {
    block,
    deltaNetBlock: withDeltaNet && addedBlockOf(withDeltaNet),
    once: mapValues(fullVocabulary.stages, (costs, stage) => addCosts(costs, block[stage], -1)),
    oneBlockModel: fullVocabulary.stages,
    peakDeviceBytes: Math.max(...runs.map((run) => run.peakDeviceBytes)),
    peakMemoryBytes: Math.max(...runs.map((run) => run.peakMemoryBytes)),
  };
}

/**
 * A second block may find a core that was idle, as when its file is hashed beside the first block's. Further blocks
 * would not, so a block's host time is at least its CPU time divided among the cores.
 */
function withCoresShared(costs: Costs): Costs {
  return { ...costs, hostSeconds: Math.max(costs.hostSeconds, costs.processorSeconds / navigator.hardwareConcurrency) };
}

/** Extrapolates the cases to the full depth of their models, and compares them with their targets. */
export function summarizeCounts(cases: Counts["cases"], failures: Counts["failures"], overheads?: Overheads): Counts {
  const projections = overheads ? projectOnGpus(mapValues(cases, wholeModelCosts), overheads) : [];
  const checks = Object.values(mapValues(cases, checksOf)).flat();
  for (const { name, gpu, seconds, learningSeconds } of projections) {
    const target = MINUTES_ON_4090[name];
    if (target === undefined || gpu !== "RTX 4090") continue;
    checks.push(check(`${name}: minutes projected on an ${gpu}`, seconds / 60, "≤", target.total));
    if (target.learning) checks.push(check(`${name}: minutes of learning`, learningSeconds / 60, "≤", target.learning));
  }
  return { protocol: PROTOCOL, cases, failures, overheads, projections, checks };
}

/** Adds the other blocks to the one-block model. Starting from `once` would overcount, as the last block does less. */
function wholeModelCosts({ oneBlockModel, block, deltaNetBlock }: CaseCounts, name: CaseName): CostsByStage {
  const { layers, deltaNets }: Shape = SHAPES[CASES[name].model];
  const deltaLayers = deltaNets?.layers ?? 0;
  return mapValues(oneBlockModel, (costs, stage) => {
    const withAttention = addCosts(costs, block[stage], layers - deltaLayers - 1);
    return deltaNetBlock ? addCosts(withAttention, deltaNetBlock[stage], deltaLayers) : withAttention;
  });
}

function checksOf({ block, oneBlockModel, peakDeviceBytes }: CaseCounts, name: CaseName): Check[] {
  const { model, preset, deviceGiB } = CASES[name];
  const is8B = model === "Llama-3-8B";
  const checks: Check[] = [];
  if (is8B && !servedFormat(preset)) {
    const { [OPENING]: _opening, ...stages } = block;
    const { readBacks, uploadedBytes, downloadedBytes, hostSeconds } = totalCosts(stages);
    const movedGiB = (uploadedBytes + downloadedBytes) / GIB;
    const slack = preset === "best" ? 2 : 1;
    checks.push(
      check(`${name}: a block's read-backs`, readBacks, "≤", slack * BLOCK_TARGETS.readBacks),
      check(`${name}: a block's GiB moved`, movedGiB, "≤", slack * BLOCK_TARGETS.movedGiB),
      check(`${name}: a block's host seconds`, hostSeconds, "≤", slack * BLOCK_TARGETS.hostSeconds),
    );
  }
  // Only the 70B model on a small GPU may spill hidden states to disk.
  if (is8B || deviceGiB >= 80) {
    const spooledBytes = Math.max(totalCosts(block).spooledBytes, totalCosts(oneBlockModel).spooledBytes);
    checks.push(check(`${name}: GiB spooled`, spooledBytes / GIB, "≤", 0));
  }
  checks.push(check(`${name}: peak GiB on the device`, peakDeviceBytes / GIB, "≤", deviceGiB));
  return checks;
}

/** The heading of each column of a case's table, and the function that formats its cells. */
const COLUMNS: Record<string, (costs: Costs) => string> = {
  "multiply-adds": ({ multiplyAdds }) => multiplyAdds === 0 ? "0" : multiplyAdds.toExponential(2),
  "memory traffic": ({ deviceBytes }) => formatBytes(deviceBytes),
  "dispatches": ({ dispatches }) => dispatches.toFixed(0),
  "submissions": ({ submissions }) => submissions.toFixed(0),
  "buffers": ({ buffersCreated }) => buffersCreated.toFixed(0),
  "read-backs": ({ readBacks }) => readBacks.toFixed(0),
  "uploaded": ({ uploadedBytes }) => formatBytes(uploadedBytes),
  "downloaded": ({ downloadedBytes }) => formatBytes(downloadedBytes),
  "spooled": ({ spooledBytes }) => formatBytes(spooledBytes),
  "host time": ({ hostSeconds }) => formatSeconds(hostSeconds),
  "CPU time": ({ processorSeconds }) => formatSeconds(processorSeconds),
};

/** Formats the counts as paragraphs for the terminal. */
export function showCounts({ protocol, cases, failures, overheads, projections, checks }: Counts): string[] {
  const paragraphs = [
    `The work from capture to gptq on ${protocol.samples} × ${protocol.seqLen} tokens was counted without a GPU. ` +
    "A served preset chose its own number of tokens. " +
    `The host had ${formatBytes(protocol.memory)} of memory, and no progress was saved. ` +
    `The row "${OPENING}" is for hashing and checking the weights, and "spooled" means spilled to disk.`,
    ...Object.values(mapValues(cases, showCase)).flat(),
    ...Object.entries(failures).map(([name, message]) => `The case ${name} failed. ${message}`),
  ];
  if (!overheads) {
    paragraphs.push(
      "A projection needs the driver's overheads, measured on a WebGPU adapter. Mesa's llvmpipe will do.",
    );
  } else if (projections.length > 0) {
    paragraphs.push(...showGpuProjection(projections, overheads));
  }
  paragraphs.push(checkTable(checks));
  return paragraphs;
}

function showCase(counts: CaseCounts, name: CaseName): string[] {
  const { model, preset, deviceGiB } = CASES[name];
  return [
    `The case ${name} is ${model} with the preset ${preset}, on a GPU with ${deviceGiB} GiB. Its peak memory is ` +
    `${formatBytes(counts.peakDeviceBytes)} on the GPU and ${formatBytes(counts.peakMemoryBytes)} on the host.`,
    table([
      ["", ...Object.keys(COLUMNS)],
      ...stageRows(counts.deltaNetBlock ? "each block with attention" : "each block", counts.block),
      ...counts.deltaNetBlock ? stageRows("each block with a delta net", counts.deltaNetBlock) : [],
      ...stageRows("once per run", counts.once),
      costsRow("a model of one block", totalCosts(counts.oneBlockModel)),
    ]),
  ];
}

/** Returns a row for the total, followed by one for each stage. The four stages that learn R1 and R2 share a row. */
function stageRows(label: string, stages: CostsByStage): string[][] {
  const { select, reduce, solve, complete, fold, gptq, ...earlierStages } = stages;
  const shownStages = { ...earlierStages };
  if (solve) shownStages["select to complete"] = totalCosts({ select, reduce, solve, complete });
  shownStages.fold = fold;
  shownStages.gptq = gptq;
  const rows = Object.entries(shownStages).map(([stage, costs]) => costsRow(`  ${stage}`, costs));
  return [costsRow(label, totalCosts(shownStages)), ...rows];
}

function costsRow(label: string, costs: Costs): string[] {
  return [label, ...Object.values(COLUMNS).map((format) => format(costs))];
}
