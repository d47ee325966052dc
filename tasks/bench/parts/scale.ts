/** The parts `scale` and `large`, which run the whole pipeline on random models of different sizes. */
import { formatBytes } from "../../../base/units.ts";
import { recipeOf } from "../../options/recipe.ts";
import { estimate } from "../../pipeline/estimate.ts";
import { STAGES } from "../../pipeline/plan.ts";
import { type Check, check, checkTable } from "../checks.ts";
import type { Runner } from "../runner.ts";
import { decoderOf, type Shape, SHAPES } from "../shapes.ts";
import { type Timing, timingTable } from "../timing.ts";

/** The sizes of a random model, and of the windows that it runs on. */
export interface Trial extends Shape {
  readonly samples: number;
  readonly seqLen: number;
  readonly evalWindows: number;
}

/** The timing of a trial through all eight stages. */
export interface TrialRun extends Timing {
  readonly trial: Trial;
  /** The pipeline's own estimate of the memory that it needs. */
  readonly estimatedMemoryBytes: number;
}

/** The runs of several trials by name, and the checks on them. */
export interface Trials {
  readonly runs: Record<string, TrialRun>;
  readonly checks: Check[];
}

/** The widths of SmolLM2-135M. The vocabulary is small, so that the blocks take most of the time. */
const NARROW = { ...SHAPES["SmolLM2-135M"], vocabulary: 2048, samples: 16, evalWindows: 2 };

/**
 * The limits for the part `scale`. Without a memory budget, a run would keep all hidden states in memory, and its peak
 * would grow with the text. The threads are fixed too, because each needs working memory within that budget.
 */
export const GROWTH_LIMITS = { memory: "704M", threads: 2 };

/**
 * For each quantity that grows, the trial's other sizes and the quantity's small and large value. The hidden states of
 * 160 windows exceed the memory budget, so that run has to spill them to disk.
 */
export const GROWTH = {
  layers: { base: { ...NARROW, seqLen: 256 }, sizes: [4, 40] },
  samples: { base: { ...NARROW, layers: 2, seqLen: 1024 }, sizes: [16, 160] },
} satisfies Record<string, { base: Trial; sizes: [number, number] }>;

/** Two blocks are enough to reach the peak memory, since only one block is loaded at a time. */
const LARGE: Trial = { ...SHAPES["Llama-3-8B"], layers: 2, samples: 2, seqLen: 1024, evalWindows: 1 };

/** Writes a random model and runs the pipeline on it, from an empty store. */
export async function runTrial(
  runner: Runner,
  label: string,
  trial: Trial,
  limits?: typeof GROWTH_LIMITS,
): Promise<TrialRun> {
  const { samples, seqLen, evalWindows, ...shape } = trial;
  await using model = runner.tempFolder();
  await using store = runner.tempFolder();
  const tokens = Math.max(samples, evalWindows) * seqLen;
  const inputs = await runner.runJob(`${label}: writing the model`, "writeRandomModel", {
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
  const { timing, result } = await runner.runVerb(`${label}: running the pipeline`, "pipeline", options);
  const decoder = decoderOf(shape);
  const { memory } = estimate(decoder, "bf16", recipeOf(result.options, decoder), STAGES);
  return { ...timing, trial, estimatedMemoryBytes: memory };
}

/** Measures how time and memory grow with ten times the blocks, and with ten times the calibration windows. */
export async function measureScale(runner: Runner): Promise<Trials> {
  const runs: Trials["runs"] = {};
  const checks: Check[] = [];
  for (const [quantity, { base, sizes }] of Object.entries(GROWTH)) {
    const runAt = async (size: number): Promise<TrialRun> => {
      const name = `${size} ${quantity}`;
      runs[name] = await runTrial(runner, `scale, ${name}`, { ...base, [quantity]: size }, GROWTH_LIMITS);
      return runs[name];
    };
    const [smallSize, largeSize] = sizes;
    const small = await runAt(smallSize);
    const large = await runAt(largeSize);
    checks.push(...compareGrowth(quantity, largeSize / smallSize, small, large));
  }
  return { runs, checks };
}

/** Checks that the time grows by at most `factor`, as the quantity does, and the memory by less than a quarter. */
export function compareGrowth(quantity: string, factor: number, small: Timing, large: Timing): Check[] {
  return [
    check(`${factor} × the ${quantity}: time ratio`, large.seconds / small.seconds, "≤", factor),
    check(`${factor} × the ${quantity}: memory ratio`, large.peakMemoryBytes / small.peakMemoryBytes, "<", 1.25),
  ];
}

/** Runs the pipeline on two blocks of Llama-3-8B's size. */
export async function measureLarge(runner: Runner): Promise<Trials> {
  const run = await runTrial(runner, "large", LARGE);
  return {
    runs: { "Llama-3-8B's shapes": run },
    checks: [check("peak memory, GiB", run.peakMemoryBytes / 2 ** 30, "<", 8)],
  };
}

/** Formats trials as paragraphs for the terminal. */
export function showTrials({ runs, checks }: Trials): string[] {
  const descriptions = Object.entries(runs).map(([name, { trial, estimatedMemoryBytes }]) =>
    `${name}: The model has ${trial.layers} blocks, a hidden size of ${trial.hidden}, ` +
    `an MLP of ${trial.intermediate} and a vocabulary of ${trial.vocabulary}. ` +
    `It calibrates on ${trial.samples} × ${trial.seqLen} tokens and scores ${trial.evalWindows} × ${trial.seqLen}. ` +
    `The pipeline estimated ${formatBytes(estimatedMemoryBytes)} of memory.`
  );
  return [["All eight stages on random weights", ...descriptions].join("\n"), timingTable(runs), checkTable(checks)];
}
