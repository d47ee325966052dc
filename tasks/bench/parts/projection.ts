import { sumOf } from "../../../base/array.ts";
import { formatBytes, formatSeconds } from "../../../base/units.ts";
import { sitesOf } from "../../../models/decoder.ts";
import { blockWeights } from "../../../models/sizes.ts";
import { runsOf } from "../../../stages/gptq/triangular.ts";
import { GLOBAL_SCHEDULE, LOCAL_SCHEDULE } from "../../../stages/solve/admm.ts";
import { DEFAULTS } from "../../options/schema.ts";
import { table } from "../../cli/table.ts";
import { recipeOf } from "../../options/recipe.ts";
import { estimate } from "../../pipeline/estimate.ts";
import { STAGES } from "../../pipeline/plan.ts";
import { decoderOf, type Shape, SHAPES } from "../shapes.ts";
import { type Kernels, placeOf } from "./kernels.ts";

const PROTOCOL = { samples: 128, seqLen: 2048 };
const MODELS = ["Llama-3-8B", "Llama-3-70B", "Llama-3.1-405B"] as const;

/** An iteration of ADMM takes three products of 2 d B² operations. */
const ADMM_OPERATIONS = 6;

/** What a model would take from checkpoint to quantized weights. None of it is measured. */
export interface Projected {
  readonly seconds: number;
  readonly stages: Record<"capture" | "solve" | "fold" | "gptq", number>;
  readonly memoryBytes: number;
  readonly storedBytes: number;
  /** The most that is on disk at once, without the checkpoint. */
  readonly diskBytes: number;
}

/** Projections for large models, from the kernel rates on `place`. */
export interface Projection {
  readonly place: string;
  readonly samples: number;
  readonly seqLen: number;
  readonly models: Record<string, Projected>;
}

/** Projects each large model at the paper's protocol. */
export function projectAll(kernels: Kernels): Projection {
  const models = Object.fromEntries(MODELS.map((name) => [name, project(SHAPES[name], kernels.rates)]));
  return { place: placeOf(kernels), ...PROTOCOL, models };
}

/** Time from operation counts over kernel rates; memory and disk from the pipeline's own estimate. */
export function project(shape: Shape, rates: Kernels["rates"]): Projected {
  const { layers, hidden, intermediate, heads, kvHeads, headSize, vocabulary } = shape;
  const options = { ...DEFAULTS, ...PROTOCOL, budget: 2 * layers + 1 };
  const { samples, seqLen, directions, budget } = options;
  const [decoder, tokens, attended] = [decoderOf(shape), samples * seqLen, heads * headSize];
  const weights = blockWeights(decoder);
  const forward = 2 * tokens * (weights / rates.gemm + seqLen * attended / rates.attention);
  // Pruning depends on the model's outliers, so the probe is counted without it.
  const probe = 2 * tokens * directions * (2 * hidden + attended) / rates.probe;
  const admm = GLOBAL_SCHEDULE.maxIterations * hidden * budget ** 2 +
    layers * LOCAL_SCHEDULE.maxIterations * headSize * heads ** 2;
  // A weight passes through a Hadamard transform, and into and out of the 2 B directions that R1 turns.
  const foldWeight = 8 / rates.hadamard + 8 * budget / rates.gemm;
  const sites = sitesOf(decoder, 0).map(({ width, linears }) => [width, sumOf(linears, ({ outputs }) => outputs)]);
  const rounding = sites.reduce(
    (sum, [inputs, outputs]) =>
      sum + tokens * inputs ** 2 / rates.gram + (inputs ** 3 / 3 + outputs * inputs ** 2) / rates.gemm +
      outputs * inputs * (4 / rates.scaleSearch + runsOf(inputs)[0][1] / rates.roundColumns),
    0,
  );
  const online = 8 * tokens * (intermediate + attended + kvHeads * headSize) / rates.hadamard;
  const stages = {
    capture: layers * (forward + probe),
    solve: ADMM_OPERATIONS * admm / rates.gemmF64,
    fold: (layers * weights + 2 * vocabulary * hidden) * foldWeight,
    gptq: layers * (forward + online + rounding),
  };
  const { memory, stored, disk } = estimate(
    decoder,
    "bf16",
    recipeOf(options, decoder),
    STAGES.filter((stage) => stage !== "eval"),
  );
  const seconds = Object.values(stages).reduce((sum, part) => sum + part);
  return { seconds, stages, memoryBytes: memory, storedBytes: stored, diskBytes: disk };
}

/** The projection for people to read. */
export function showProjection({ place, samples, seqLen, models }: Projection): string[] {
  const rows = Object.entries(models).map(([name, { stages, seconds, memoryBytes, storedBytes, diskBytes }]) => [
    name,
    ...[stages.capture, stages.solve, stages.fold, stages.gptq, seconds].map(formatSeconds),
    ...[memoryBytes, storedBytes, diskBytes].map(formatBytes),
  ]);
  return [
    `A projection, not a measurement: ${samples} × ${seqLen} tokens to quantized weights, at the rates of ${place}`,
    table([["", "capture", "solve", "fold", "gptq", "in all", "memory", "store", "peak disk"], ...rows]),
  ];
}
