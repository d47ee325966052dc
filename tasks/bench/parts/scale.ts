/** The whole pipeline on random weights: as a model and its text grow, and at a large model's widths. */
import { formatBytes } from "../../../base/units.ts";
import { recipeOf } from "../../options/recipe.ts";
import { estimate } from "../../pipeline/estimate.ts";
import { STAGES } from "../../pipeline/plan.ts";
import { type Check, check, checkTable, timingTable } from "../checks.ts";
import type { Lab } from "../lab.ts";
import { decoderOf, type Shape, SHAPES } from "../shapes.ts";
import type { Timing } from "../timing.ts";

/** A model's sizes, and the windows that it runs on. */
export interface Trial extends Shape {
  readonly samples: number;
  readonly seqLen: number;
  readonly evalWindows: number;
}

/** A trial through all eight stages. */
export interface TrialRun extends Timing {
  readonly trial: Trial;
  /** The memory that the pipeline said it would need. */
  readonly estimatedMemoryBytes: number;
}

/** Some trials by name, with their ratios. */
export interface Trials {
  readonly runs: Record<string, TrialRun>;
  readonly checks: Check[];
}

const NARROW = { ...SHAPES["SmolLM2-135M"], vocabulary: 2048, samples: 16, evalWindows: 2 };

/** Without a budget, a run's peak would follow the text's length. More threads would need more for their lanes. */
export const GROWTH_LIMITS = { memory: "704M", threads: 2 };

/** What grows, the trial that it grows in, and from what to what. 160 of these windows do not fit in the budget. */
export const GROWTH = {
  layers: { base: { ...NARROW, seqLen: 256 }, sizes: [4, 40] },
  samples: { base: { ...NARROW, layers: 2, seqLen: 1024 }, sizes: [16, 160] },
} satisfies Record<string, { base: Trial; sizes: [number, number] }>;

const LARGE: Trial = { ...SHAPES["Llama-3-8B"], layers: 2, samples: 2, seqLen: 1024, evalWindows: 1 };

/** Writes a random model and runs the pipeline on it, from an empty store. */
export async function runTrial(
  lab: Lab,
  label: string,
  trial: Trial,
  limits?: typeof GROWTH_LIMITS,
): Promise<TrialRun> {
  const { samples, seqLen, evalWindows, ...shape } = trial;
  await using model = lab.folder();
  await using store = lab.folder();
  const tokens = Math.max(samples, evalWindows) * seqLen;
  const inputs = await lab.job(`${label}: writing the model`, "writeRandomModel", {
    folder: model.path,
    shape,
    tokens,
  });
  const options = {
    ...inputs,
    samples,
    seqLen,
    evalWindows,
    device: "cpu" as const,
    store: store.path,
    ...limits,
  };
  const { timing, result } = await lab.verb(`${label}: all eight stages`, "pipeline", options);
  const decoder = decoderOf(shape);
  const { memory } = estimate(decoder, "bf16", recipeOf(result.options, decoder), STAGES);
  return { ...timing, trial, estimatedMemoryBytes: memory };
}

/** Ten times the layers, and ten times the calibration windows. */
export async function measureScale(lab: Lab): Promise<Trials> {
  const { runs, checks }: Trials = { runs: {}, checks: [] };
  for (const [what, { base, sizes }] of Object.entries(GROWTH)) {
    const [small, large] = await Array.fromAsync(
      sizes,
      async (size) =>
        runs[`${size} ${what}`] = await runTrial(
          lab,
          `scale, ${size} ${what}`,
          { ...base, [what]: size },
          GROWTH_LIMITS,
        ),
    );
    checks.push(...compareGrowth(what, sizes[1] / sizes[0], small, large));
  }
  return { runs, checks };
}

/** Time may grow as the size does, by `factor`, and memory by less than a quarter. */
export function compareGrowth(what: string, factor: number, small: Timing, large: Timing): Check[] {
  return [
    check(`${factor} × the ${what}: time ratio`, large.seconds / small.seconds, "≤", factor),
    check(`${factor} × the ${what}: memory ratio`, large.peakMemoryBytes / small.peakMemoryBytes, "<", 1.25),
  ];
}

/** Two blocks of Llama-3-8B's shapes. */
export async function measureLarge(lab: Lab): Promise<Trials> {
  const run = await runTrial(lab, "large", LARGE);
  return {
    runs: { "Llama-3-8B's shapes": run },
    checks: [check("peak memory, GiB", run.peakMemoryBytes / 2 ** 30, "<", 8)],
  };
}

/** Trials for people to read. */
export function showTrials({ runs, checks }: Trials): string[] {
  const described = Object.entries(runs).map(([name, { trial, estimatedMemoryBytes }]) =>
    `${name}: ${trial.layers} blocks of ${trial.hidden} and ${trial.intermediate}, vocabulary ${trial.vocabulary}, ` +
    `${trial.samples} × ${trial.seqLen} tokens to calibrate and ${trial.evalWindows} × ${trial.seqLen} to score; ` +
    `estimated memory ${formatBytes(estimatedMemoryBytes)}`
  );
  return [["All eight stages on random weights", ...described].join("\n"), timingTable(runs), checkTable(checks)];
}
