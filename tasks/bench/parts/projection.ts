/** The part `projection`, which estimates the cost of large models from the measured rates of the kernels. */
import { sumOf } from "../../../base/array.ts";
import { formatBytes, formatSeconds } from "../../../base/units.ts";
import { sitesOf } from "../../../models/decoder.ts";
import type { Site } from "../../../models/sites.ts";
import { blockWeights } from "../../../models/sizes.ts";
import { runsOf } from "../../../stages/gptq/triangular.ts";
import { R1_SCHEDULE, R2_SCHEDULE } from "../../../stages/solve/admm.ts";
import { DEFAULTS } from "../../options/schema.ts";
import { table } from "../../cli/table.ts";
import { recipeOf } from "../../options/recipe.ts";
import { estimate } from "../../pipeline/estimate.ts";
import { STAGES } from "../../pipeline/plan.ts";
import { decoderOf, type Shape, SHAPES } from "../shapes.ts";
import { describeDevice, type Kernels } from "./kernels.ts";

/** The paper's calibration set. */
const PROTOCOL = { samples: 128, seqLen: 2048 };
const MODELS = ["Llama-3-8B", "Llama-3-70B", "Llama-3.1-405B"] as const;

/** An iteration of ADMM takes 6 d B² operations, in three matrix products, for a width d and a budget B. */
const ADMM_OPERATIONS = 6;

/** The estimated cost of a model from checkpoint to quantized weights. None of it is measured. */
export interface ModelProjection {
  readonly seconds: number;
  readonly stages: Record<"capture" | "solve" | "fold" | "gptq", number>;
  readonly memoryBytes: number;
  readonly storedBytes: number;
  /** The peak disk space, without the checkpoint. */
  readonly diskBytes: number;
}

/** The projections for large models. `place` describes the device on which the kernels' rates were measured. */
export interface Projection {
  readonly place: string;
  readonly samples: number;
  readonly seqLen: number;
  readonly models: Record<string, ModelProjection>;
}

/** Projects each large model with the paper's calibration set. */
export function projectAll(kernels: Kernels): Projection {
  const models = Object.fromEntries(MODELS.map((name) => [name, project(SHAPES[name], kernels.rates)]));
  return { place: describeDevice(kernels), ...PROTOCOL, models };
}

/** Estimates the time by dividing operations by the kernels' rates. Memory and disk are the pipeline's estimates. */
export function project(shape: Shape, rates: Kernels["rates"]): ModelProjection {
  const { layers, hidden, intermediate, heads, kvHeads, headSize, vocabulary } = shape;
  const options = { ...DEFAULTS, ...PROTOCOL, weights: "gptq" as const, budget: 2 * layers + 1 };
  const { samples, seqLen, directions, budget } = options;
  const decoder = decoderOf(shape);
  const tokens = samples * seqLen;
  const queryWidth = heads * headSize;
  const weightsPerBlock = blockWeights(decoder);

  // These four times are for one block.
  const forwardSeconds = 2 * tokens * (weightsPerBlock / rates.gemm + seqLen * queryWidth / rates.attention);
  // How many activations the probe can skip depends on the model's outliers, so it is assumed to skip none.
  const probeSeconds = 2 * tokens * directions * (2 * hidden + queryWidth) / rates.probe;
  // A Hadamard transform reads and writes 8 bytes for each f32 value.
  const onlineSeconds = 8 * tokens * (intermediate + queryWidth + kvHeads * headSize) / rates.hadamard;
  const gptqSeconds = sumOf(sitesOf(decoder, 0), (site) => gptqSecondsAt(site, tokens, rates));

  const r1Work = R1_SCHEDULE.maxIterations * hidden * budget ** 2;
  const r2Work = layers * R2_SCHEDULE.maxIterations * headSize * heads ** 2;
  // Each weight passes through a Hadamard transform, and into and out of the 2 B directions that R1 rotates.
  const foldSecondsPerWeight = 8 / rates.hadamard + 8 * budget / rates.gemm;
  const stages = {
    capture: layers * (forwardSeconds + probeSeconds),
    solve: ADMM_OPERATIONS * (r1Work + r2Work) / rates.gemmF64,
    fold: (layers * weightsPerBlock + 2 * vocabulary * hidden) * foldSecondsPerWeight,
    gptq: layers * (forwardSeconds + onlineSeconds + gptqSeconds),
  };
  const quantizingStages = STAGES.filter((stage) => stage !== "eval");
  const { memory, stored, disk } = estimate(decoder, "bf16", recipeOf(options, decoder), quantizingStages);
  const seconds = Object.values(stages).reduce((sum, part) => sum + part);
  return { seconds, stages, memoryBytes: memory, storedBytes: stored, diskBytes: disk };
}

/** Estimates the time that GPTQ takes for the layers of one site. */
function gptqSecondsAt(site: Site, tokens: number, rates: Kernels["rates"]): number {
  const inputs = site.width;
  const outputs = sumOf(site.linears, (linear) => linear.outputs);
  const panelWidth = runsOf(inputs)[0][1];
  const hessian = tokens * inputs ** 2 / rates.gram;
  const choleskyAndFeedback = (inputs ** 3 / 3 + outputs * inputs ** 2) / rates.gemm;
  const scalesAndRounding = outputs * inputs * (4 / rates.scaleSearch + panelWidth / rates.roundColumns);
  return hessian + choleskyAndFeedback + scalesAndRounding;
}

/** Formats the projection as paragraphs for the terminal. */
export function showProjection({ place, samples, seqLen, models }: Projection): string[] {
  const rows = Object.entries(models).map(([name, { stages, seconds, memoryBytes, storedBytes, diskBytes }]) => [
    name,
    ...[stages.capture, stages.solve, stages.fold, stages.gptq, seconds].map(formatSeconds),
    ...[memoryBytes, storedBytes, diskBytes].map(formatBytes),
  ]);
  return [
    `A projection, not a measurement, of quantizing with ${samples} × ${seqLen} tokens at the rates of ${place}`,
    table([["", "capture", "solve", "fold", "gptq", "total", "memory", "store", "peak disk"], ...rows]),
  ];
}
