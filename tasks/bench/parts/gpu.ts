/** The part `gpu`, which checks a GPU and times it at the shapes of an 8B model, in a few minutes and with no network. */
import { join, resolve } from "node:path";
import { sumOf } from "../../../base/array.ts";
import { RunError } from "../../../base/errors.ts";
import { formatSeconds } from "../../../base/units.ts";
import { blockWeights } from "../../../models/sizes.ts";
import { table } from "../../cli/table.ts";
import { showAdapter } from "../adapter.ts";
import { type Check, checkTable } from "../checks.ts";
import type { Runner } from "../runner.ts";
import { decoderOf, type Shape, SHAPES } from "../shapes.ts";
import { secondsSince } from "../timing.ts";
import { type Kernels, showKernels } from "./kernels.ts";

/** The file that a user can attach to a report. */
const REPORT_FILE = "thinquant-gpu.json";

/** The number of blocks that are run. The vocabulary is small, so that they take nearly all of the time. */
const BLOCKS = 2;
const VOCABULARY = 1024;
/** The model of the warm-up. It has the real head size, on which attention's shader depends. */
const WARM_UP_SIZES = { layers: 1, hidden: 256, intermediate: 256, heads: 2, kvHeads: 1, vocabulary: 256 };
/** The matrix products of one run should take about this share of the part's time. */
const PRODUCT_SHARE_OF_RUN = 1 / 16;
/** A run multiplies each calibration token by each weight about this many times, Hessians included. */
const PRODUCTS_PER_WEIGHT = 4;
/** The model writes its own text in two kinds of window, so a run takes no fewer than this. */
const MIN_WINDOWS = 2;

/** What the part measures, and how long it may take. */
export interface GpuProtocol {
  readonly name: string;
  readonly shape: Shape;
  /** By preset, the calibration of the whole model. */
  readonly presets: Record<string, { readonly samples: number; readonly seqLen: number }>;
  readonly maxSeconds: number;
}

const PROTOCOL: GpuProtocol = {
  name: "Llama-3-8B",
  shape: SHAPES["Llama-3-8B"],
  presets: { paper: { samples: 128, seqLen: 2048 }, q4_k_m: { samples: 64, seqLen: 512 } },
  maxSeconds: 8 * 60 - 15,
};

/** A timed run of `BLOCKS` blocks, with the seconds of each stage. */
export interface BlockRun {
  readonly samples: number;
  readonly stages: Record<string, number>;
}

/** All that has been measured. A part that is stopped lacks the later fields. */
export interface GpuReport {
  readonly protocol: GpuProtocol;
  /** The file that holds this report. */
  readonly path: string;
  checks?: Check[];
  kernels?: Kernels;
  /** By preset. `wholeModelSeconds` is projected from the runs. */
  readonly blocks: Record<string, { runs: BlockRun[]; wholeModelSeconds?: number }>;
  /** Why the part ended early, if it did. */
  stopped?: string;
}

/** Measures as much as the time allows. After each step it writes the report, with `about`, into `folder`. */
export async function measureGpu(
  runner: Runner,
  about: object,
  folder = ".",
  protocol: GpuProtocol = PROTOCOL,
): Promise<GpuReport> {
  const report: GpuReport = { protocol, path: resolve(folder, REPORT_FILE), blocks: {} };
  // The file leaves out its own path, which would give away the user's name.
  const save = (): Promise<void> =>
    Deno.writeTextFile(report.path, JSON.stringify({ ...about, gpu: { ...report, path: undefined } }, null, 1));
  await Deno.mkdir(folder, { recursive: true });
  try {
    for await (const _step of measureSteps(runner, report)) await save();
  } catch (error) {
    if (!(error instanceof RunError)) throw error;
    report.stopped = error.message;
    await save();
  }
  return report;
}

/** Fills in the report, and yields whenever it has grown. */
async function* measureSteps(runner: Runner, report: GpuReport): AsyncGenerator<void> {
  const { shape, presets, maxSeconds } = report.protocol;
  const startTime = performance.now();
  const runJob: Runner["runJob"] = (label, name, input) =>
    runner.runJob(`gpu: ${label}`, name, input, maxSeconds - secondsSince(startTime));

  report.checks = (await runJob("checking every kernel", "checkKernels", undefined)).checks;
  yield;
  const size = { device: "webgpu", tokens: Math.min(1024, shape.hidden), width: shape.hidden } as const;
  const kernels = await runJob("timing the kernels", "timeKernels", { ...size, seconds: 0.2 });
  report.kernels = { ...size, ...kernels };
  yield;

  await using folders = new AsyncDisposableStack();
  const writeModel = async (sizes: Partial<Shape>): Promise<string> => {
    const request = { folder: folders.use(runner.tempFolder()).path, shape: { ...shape, ...sizes }, tokens: 1 };
    return (await runJob("writing a random model", "writeRandomModel", request)).model;
  };
  const smallModel = await writeModel(WARM_UP_SIZES);
  const model = await writeModel({ layers: BLOCKS, vocabulary: VOCABULARY });
  const operationsPerToken = 2 * PRODUCTS_PER_WEIGHT * BLOCKS * blockWeights(decoderOf(shape));
  const affordableTokens = PRODUCT_SHARE_OF_RUN * maxSeconds * kernels.rates.gemm / operationsPerToken;
  for (const [preset, { samples, seqLen }] of Object.entries(presets)) {
    const runs: BlockRun[] = [];
    report.blocks[preset] = { runs };
    for (const windows of windowCounts(samples, affordableTokens / seqLen)) {
      await using stores = runner.tempFolder();
      const { stages } = await runJob(`${preset} on ${windows} × ${seqLen} tokens`, "timeGpuRun", {
        warmUp: { preset, model: smallModel, samples: MIN_WINDOWS, seqLen: 16, store: join(stores.path, "warm-up") },
        options: { preset, model, samples: windows, seqLen, store: join(stores.path, "timed") },
      });
      runs.push({ samples: windows, stages });
      yield;
    }
    report.blocks[preset].wholeModelSeconds = shape.layers / BLOCKS * secondsAt(samples, runs);
    yield;
  }
}

/** One run on all windows if those are affordable, and otherwise two shorter runs to extrapolate from. */
export function windowCounts(samples: number, affordable: number): number[] {
  const most = Math.max(4 * MIN_WINDOWS, Math.floor(affordable));
  return most >= samples ? [samples] : [MIN_WINDOWS, most];
}

/** The time of a run on so many windows. From two shorter `runs`, it is extrapolated along a straight line. */
export function secondsAt(samples: number, runs: readonly BlockRun[]): number {
  const first = runs[0];
  const last = runs.at(-1)!;
  if (last.samples === samples) return secondsOf(last);
  const secondsPerWindow = Math.max(0, secondsOf(last) - secondsOf(first)) / (last.samples - first.samples);
  return secondsOf(last) + secondsPerWindow * (samples - last.samples);
}

function secondsOf({ stages }: BlockRun): number {
  return sumOf(Object.values(stages), (seconds) => seconds);
}

/** Whether a kernel gave wrong results, or the part did not finish. */
export function gpuHasFailed({ checks = [], stopped }: GpuReport): boolean {
  return stopped !== undefined || checks.some(({ met }) => !met);
}

/** Formats the report as paragraphs for the terminal. */
export function showGpu({ protocol, path, checks, kernels, blocks, stopped }: GpuReport): string[] {
  const paragraphs = kernels?.adapter ? showAdapter(kernels.adapter) : [];
  if (checks) paragraphs.push("Each kernel's results were compared with the CPU's.", checkTable(checks));
  if (kernels) paragraphs.push(...showKernels(kernels));
  const rows = Object.entries(blocks).flatMap(([preset, { runs, wholeModelSeconds }]) => {
    const { samples, seqLen } = protocol.presets[preset];
    const measured = runs.map((
      run,
    ) => [preset, BLOCKS, `${run.samples} × ${seqLen}`, formatSeconds(secondsOf(run)), ""]);
    if (wholeModelSeconds === undefined) return measured;
    const tokens = `${samples} × ${seqLen}`;
    return [...measured, [preset, protocol.shape.layers, tokens, formatSeconds(wholeModelSeconds), "projected"]];
  });
  if (rows.length > 0) {
    paragraphs.push(
      `Random blocks of ${protocol.name}'s shapes, from checkpoint to quantized weights. ` +
        "The projections leave out the embeddings, the head and the greater work of learning R1 in a deep model.",
      table([["preset", "blocks", "tokens", "time", ""], ...rows.map((row) => row.map(String))]),
    );
  }
  if (stopped !== undefined) paragraphs.push(`The part "gpu" did not finish. ${stopped}`);
  return [...paragraphs, `These results are in ${path}, which you can attach to a report.`];
}
