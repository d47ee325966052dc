/** SpinQuant's steps, and its training loop. */
import { firstNonFinite, type NdArray, range, rowsOf } from "../../../base/array.ts";
import { InputError, nonFiniteError } from "../../../base/errors.ts";
import { Random } from "../../../base/random.ts";
import { r2Site, rotationNames } from "../../../models/rotations/names.ts";
import type { Step } from "../../../workflow/graph.ts";
import { Spool } from "../../../workflow/spool.ts";
import type { Workspace } from "../../../workflow/store.ts";
import { writeArrays } from "../../arrays.ts";
import { roomFor } from "../../footprint.ts";
import { idleSpinSolveKey, spinSolveKey } from "../../keys.ts";
import type { Calibration, Run, Tokens } from "../../run.ts";
import { DENSE_SOLUTION, denseCompleteStep, initialMatrix, learnedRotationNames } from "../dense_rotations.ts";
import { lossArray, readTrainingState, trainingStateFile } from "../training_state.ts";
import { cayleyStep } from "./cayley.ts";
import { NextTokenLoss } from "./next_token_loss.ts";

/** The summary of SpinQuant's solve stage. */
export interface SpinSummary {
  /** The next-token loss of each step's batch, before that step's update. */
  readonly losses: number[];
}

/**
 * Plans SpinQuant, which learns all rotations at once, by Cayley SGD on the next-token loss. The weights stay
 * unquantized in training, so there is nothing to learn unless the activations or the KV cache are quantized.
 */
export function spinquantSteps(run: Run, calibration: Calibration): { solve: Step<SpinSummary>; complete: Step } {
  const { decoder } = run.model;
  if (!range(decoder.layers).every((layer) => r2Site(decoder, layer))) {
    throw new InputError(`--rotation spinquant needs an R2 in every block, which ${decoder.family} does not have.`);
  }
  const { scheme } = run.recipe;
  const solve = scheme.activations || scheme.kv ? trainingStep(run, calibration) : skippedTrainingStep(run);
  return { solve, complete: denseCompleteStep(run, solve) };
}

function trainingStep(run: Run, calibration: Calibration): Step<SpinSummary> {
  const batchSize = Math.min(run.recipe.spinquant.batchSize, calibration.windows);
  return {
    ...spinSolveKey(run, calibration, batchSize),
    build: async (work, input) => await trainRotations(run, await calibration.read(input), batchSize, work),
  };
}

/** Writes a solution without matrices, which leaves every rotation as QuaRot's. */
function skippedTrainingStep({ reporter }: Run): Step<SpinSummary> {
  return {
    ...idleSpinSolveKey(),
    async build(work): Promise<SpinSummary> {
      reporter.warn(
        "SpinQuant learns from quantized activations or KV, and --bits has neither: " +
          "its rotations stay Hadamard matrices.",
      );
      await writeArrays(work, DENSE_SOLUTION.name, { losses: lossArray([]) });
      return { losses: [] };
    },
  };
}

/** A checkpoint follows every step. It holds the losses so far, and the matrices of all rotations. */
async function trainRotations(
  run: Run,
  { tokens }: Tokens,
  batchSize: number,
  work: Workspace<number[]>,
): Promise<SpinSummary> {
  const { backend, model, recipe, reporter } = run;
  const { steps, learningRate } = recipe.spinquant;
  const allNames = rotationNames(model.decoder);
  const learnedNames = learnedRotationNames(run);
  const losses = work.resumed?.state ?? [];
  using progress = reporter.progress("solve", steps, { done: losses.length });
  const matrices = await readTrainingState(work) ?? {};
  for (const name of allNames) matrices[name] ??= await initialMatrix(run, name);
  using spool = new Spool(backend, work.scratch, roomFor("solve", run));
  const objective = await NextTokenLoss.prepare(backend, { model, scheme: recipe.scheme }, recipe, spool);

  for (let step = losses.length; step < steps; step++) {
    const batch = range(batchSize).map((i) => shuffledWindow(tokens, step * batchSize + i, recipe.seed));
    const { loss, gradients } = await objective.evaluate(allNames.map((name) => matrices[name]), batch);
    // Orthogonal matrices cannot diverge at any learning rate, so this error blames the model and not a flag.
    if (!Number.isFinite(loss) || firstNonFinite(gradients[0].data) >= 0) {
      throw nonFiniteError(`SpinQuant's step ${step}`);
    }
    const updated = await cayleyStep(
      backend,
      learnedNames.map((name) => matrices[name]),
      learnedNames.map((name) => gradients[allNames.indexOf(name)]),
      cosineDecay(learningRate, step, steps),
    );
    for (const [i, name] of learnedNames.entries()) matrices[name] = updated[i];
    losses.push(loss);
    await work.checkpoint(losses, trainingStateFile(matrices));
    progress.advance();
  }
  const solution = Object.fromEntries(learnedNames.map((name) => [`${name}.matrix`, matrices[name]]));
  await writeArrays(work, DENSE_SOLUTION.name, { ...solution, losses: lossArray(losses) });
  return { losses };
}

/** The learning rate at a step. It falls from `initialRate` to 0 along half a period of a cosine. */
function cosineDecay(initialRate: number, step: number, steps: number): number {
  return initialRate * (1 + Math.cos(Math.PI * step / steps)) / 2;
}

/**
 * Returns the token ids of the `n`th window that training reads. Training passes over the windows again and again, each
 * time in a new random order. That order depends only on the seed, so a resumed run reads the same windows.
 */
function shuffledWindow(tokens: NdArray<Int32Array>, n: number, seed: number): Int32Array {
  const windowCount = tokens.shape[0];
  const pass = Math.floor(n / windowCount);
  const order = new Random(seed, `spinquant pass ${pass}`).sample(windowCount, windowCount);
  const window = order[n % windowCount];
  return rowsOf(tokens, window, window + 1).data;
}
