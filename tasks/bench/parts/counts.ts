/** What large models ask of a GPU and of its host, counted without one. */
import { RunError } from "../../../base/errors.ts";
import { mapValues } from "../../../base/records.ts";
import { formatBytes, formatSeconds } from "../../../base/units.ts";
import { normCount } from "../../../models/sizes.ts";
import { table } from "../../cli/table.ts";
import { type Check, check, checkTable } from "../checks.ts";
import { type CaseName, CASES } from "../count_cases.ts";
import { type CountedRun, type CountRequest, OPENING } from "../jobs/counts.ts";
import type { Overheads } from "../jobs/overheads.ts";
import type { Lab } from "../lab.ts";
import { decoderOf, type Shape, SHAPES } from "../shapes.ts";
import { type Counted, plus, totalOf } from "../tallies.ts";
import { type GpuProjection, projectOnGpus, showGpuProjection, SUBMISSION_WORK } from "./gpu_projection.ts";

const GIB = 2 ** 30;
const PROTOCOL = { samples: 128, seqLen: 2048, memory: 12 * GIB };

/** The vocabulary and R1's budget of the two runs whose difference is a block. At full size their noise would hide it. */
const SLIGHT = { vocabulary: 1024, budget: 3 };

/**
 * The host's seconds for a block of the case `8b-24` at commit 2725250, when the probe and hidden states were on the host.
 * It is processor time on an AMD EPYC (Zen 5), without checkpoints, so it is a int8 guide on other machines.
 */
const EARLIER_HOST_SECONDS = 187;

/** What is allowed for one block of 8B with the default preset. `best` gets twice as much. */
const TARGETS = { readBacks: 500, movedGiB: 10, hostSeconds: EARLIER_HOST_SECONDS / 10 };
const MINUTES_ON_4090 = 20;

type Stages = Record<string, Counted>;

/** A case's figures by stage. */
export interface CaseCounts {
  /** What one more block costs. */
  readonly block: Stages;
  /** What a run costs however many blocks there are: the embedding, the tables in fold, and R1. */
  readonly once: Stages;
  /** A model of one block, as it was measured. */
  readonly oneBlockModel: Stages;
  readonly peakDeviceBytes: number;
  readonly peakMemoryBytes: number;
}

/** The counted cases, and what follows from them. */
export interface Counts {
  /** `memory` is the host's budget. */
  readonly protocol: typeof PROTOCOL;
  readonly cases: Partial<Record<CaseName, CaseCounts>>;
  /** Why a case has no figures. */
  readonly failures: Partial<Record<CaseName, string>>;
  /** Absent without a WebGPU adapter, and there is then no projection. */
  readonly overheads?: Overheads;
  readonly projections: GpuProjection[];
  readonly checks: Check[];
}

/** The folders of a model with one block, and of two with a slight vocabulary and one and two blocks. */
type Checkpoints = Record<"whole" | "one" | "two", string>;

/** Counts the cases. Those of one model share its checkpoints, and one that fails does not stop the others. */
export async function measureCounts(lab: Lab, names: readonly CaseName[]): Promise<Counts> {
  const { overheads } = await lab.job("counts: the driver's costs", "timeOverheads", {
    submissionWork: SUBMISSION_WORK,
  });
  const [cases, failures]: [Counts["cases"], Counts["failures"]] = [{}, {}];
  for (const [model, own] of Map.groupBy(new Set(names), (name) => CASES[name].model)) {
    await using folders = new AsyncDisposableStack();
    const checkpoints = await writeCheckpoints(lab, model, SHAPES[model], folders);
    for (const name of own) {
      const { preset, deviceGiB } = CASES[name];
      try {
        cases[name] = await countCase(lab, name, SHAPES[model], checkpoints, {
          ...PROTOCOL,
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

/** Writes the random checkpoints that `countCase` needs, into folders that `folders` removes. */
export async function writeCheckpoints(
  lab: Lab,
  label: string,
  shape: Shape,
  folders: AsyncDisposableStack,
): Promise<Checkpoints> {
  const write = async (layers: number, vocabulary: number): Promise<string> => {
    const request = { folder: folders.use(lab.folder()).path, shape: { ...shape, layers, vocabulary }, tokens: 1 };
    return (await lab.job(`counts: writing ${label}'s shapes`, "writeRandomModel", request)).model;
  };
  const slight = Math.min(shape.vocabulary, SLIGHT.vocabulary);
  return { whole: await write(1, shape.vocabulary), one: await write(1, slight), two: await write(2, slight) };
}

/** A block is the difference between two blocks and one. The rest of the one-block model is what a run costs once. */
export async function countCase(
  lab: Lab,
  label: string,
  shape: Shape,
  checkpoints: Checkpoints,
  { memory, deviceMemory, ...protocol }: typeof PROTOCOL & Pick<CountRequest, "deviceMemory"> & { preset: string },
): Promise<CaseCounts> {
  const count = async (what: string, model: string, budget: number): Promise<CountedRun> => {
    await using store = lab.folder();
    const options = { ...protocol, model, budget, store: store.path };
    const request = { options, memory, deviceMemory, submissionWork: SUBMISSION_WORK };
    return await lab.job(`counts, ${label}: ${what}`, "countRun", request);
  };
  const runs = [
    await count("one block with the vocabulary and R1", checkpoints.whole, normCount(decoderOf(shape)) + 1),
    await count("one block", checkpoints.one, SLIGHT.budget),
    await count("two blocks", checkpoints.two, SLIGHT.budget),
  ];
  const [whole, one, two] = runs.map(({ stages }) => stages);
  const block = mapValues(two, (counted, stage) => plus(counted, one[stage], -1));
  return {
    block,
    once: mapValues(whole, (counted, stage) => plus(counted, block[stage], -1)),
    oneBlockModel: whole,
    peakDeviceBytes: Math.max(...runs.map((run) => run.peakDeviceBytes)),
    peakMemoryBytes: Math.max(...runs.map((run) => run.peakMemoryBytes)),
  };
}

/** Projects the cases to their models' depths, and compares them with their targets. */
export function summarizeCounts(cases: Counts["cases"], failures: Counts["failures"], overheads?: Overheads): Counts {
  // The last block does less than the others, so `once` and a number of whole blocks would be too much.
  const deep = mapValues(
    cases,
    ({ oneBlockModel, block }, name) =>
      mapValues(oneBlockModel, (counted, stage) => plus(counted, block[stage], SHAPES[CASES[name].model].layers - 1)),
  );
  const projections = overheads ? projectOnGpus(deep, overheads) : [];
  const checks = [
    ...Object.values(mapValues(cases, checksOf)).flat(),
    ...projections.filter(({ name, gpu }) => name === "8b-24" && gpu === "RTX 4090").map(({ name, gpu, seconds }) =>
      check(`${name}: minutes projected on an ${gpu}`, seconds / 60, "≤", MINUTES_ON_4090)
    ),
  ];
  return { protocol: PROTOCOL, cases, failures, overheads, projections, checks };
}

function checksOf({ block, oneBlockModel, peakDeviceBytes }: CaseCounts, name: CaseName): Check[] {
  const { model, preset, deviceGiB } = CASES[name];
  const { [OPENING]: _opening, ...stages } = block;
  const { readBacks, uploadedBytes, downloadedBytes, hostSeconds } = totalOf(stages);
  const spooled = Math.max(totalOf(block).spooledBytes, totalOf(oneBlockModel).spooledBytes);
  const [small, slack] = [model === "Llama-3-8B", preset === "best" ? 2 : 1];
  const ofBlock = [
    check(`${name}: a block's read-backs`, readBacks, "≤", slack * TARGETS.readBacks),
    check(`${name}: a block's GiB moved`, (uploadedBytes + downloadedBytes) / GIB, "≤", slack * TARGETS.movedGiB),
    check(`${name}: a block's host seconds`, hostSeconds, "≤", slack * TARGETS.hostSeconds),
  ];
  return [
    ...small ? ofBlock : [],
    ...small || deviceGiB >= 80 ? [check(`${name}: GiB spooled`, spooled / GIB, "≤", 0)] : [],
    check(`${name}: peak GiB on the device`, peakDeviceBytes / GIB, "≤", deviceGiB),
  ];
}

const COLUMNS: Record<string, (counted: Counted) => string> = {
  "multiply-adds": ({ multiplyAdds }) => multiplyAdds === 0 ? "0" : multiplyAdds.toExponential(2),
  "in memory": ({ deviceBytes }) => formatBytes(deviceBytes),
  "dispatches": ({ dispatches }) => `${dispatches}`,
  "submissions": ({ submissions }) => `${submissions}`,
  "buffers": ({ buffersCreated }) => `${buffersCreated}`,
  "read-backs": ({ readBacks }) => `${readBacks}`,
  "up": ({ uploadedBytes }) => formatBytes(uploadedBytes),
  "down": ({ downloadedBytes }) => formatBytes(downloadedBytes),
  "spooled": ({ spooledBytes }) => formatBytes(spooledBytes),
  "host": ({ hostSeconds }) => formatSeconds(hostSeconds),
  "on cores": ({ processorSeconds }) => formatSeconds(processorSeconds),
};

/** The counts for people to read. */
export function showCounts({ protocol, cases, failures, overheads, projections, checks }: Counts): string[] {
  return [
    `Counted without a GPU: ${protocol.samples} × ${protocol.seqLen} tokens from capture to gptq, with ` +
    `${formatBytes(protocol.memory)} for the host and no checkpoints. "${OPENING}" hashes and checks the weights.`,
    ...Object.values(mapValues(cases, showCase)).flat(),
    ...Object.entries(failures).map(([name, message]) => `The case ${name} failed. ${message}`),
    ...overheads ? [] : ["A projection needs the driver's costs, and so a WebGPU adapter. Mesa's llvmpipe will do."],
    ...overheads && projections.length > 0 ? showGpuProjection(projections, overheads) : [],
    checkTable(checks),
  ];
}

function showCase({ block, once, oneBlockModel, ...peaks }: CaseCounts, name: CaseName): string[] {
  const { model, preset, deviceGiB } = CASES[name];
  const row = (label: string, counted: Counted): string[] => [
    label,
    ...Object.values(COLUMNS).map((cell) => cell(counted)),
  ];
  const rows = (label: string, { select, reduce, solve, complete, ...stages }: Stages): string[][] => {
    const { fold, gptq, ...early } = stages;
    const shown = {
      ...early,
      ...(solve && { "select to complete": totalOf({ select, reduce, solve, complete }) }),
      fold,
      gptq,
    };
    return [row(label, totalOf(shown)), ...Object.entries(shown).map(([stage, counted]) => row(`  ${stage}`, counted))];
  };
  return [
    `${name}: ${model} with the preset ${preset} on ${deviceGiB} GiB. It takes at most ` +
    `${formatBytes(peaks.peakDeviceBytes)} there, and ${formatBytes(peaks.peakMemoryBytes)} on the host.`,
    table([
      ["", ...Object.keys(COLUMNS)],
      ...rows("each block", block),
      ...rows("once", once),
      row("a model of one block", totalOf(oneBlockModel)),
    ]),
  ];
}
