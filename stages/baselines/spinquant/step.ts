import { firstNonFinite, type NdArray, range, rowsOf } from "../../../base/array.ts";
import { InputError, nonFinite } from "../../../base/errors.ts";
import { Random } from "../../../base/random.ts";
import { r2Site, rotationNames } from "../../../models/rotations/names.ts";
import type { Step } from "../../../workflow/graph.ts";
import { Spool } from "../../../workflow/spool.ts";
import type { Workspace } from "../../../workflow/store.ts";
import { writeArrays } from "../../arrays.ts";
import { roomFor } from "../../footprint.ts";
import { idleSpinSolveKey, spinSolveKey } from "../../keys.ts";
import type { Calibration, Run, Tokens } from "../../run.ts";
import { DENSE_SOLUTION, denseCompleteStep, initialMatrix, learnedNames } from "../dense_rotations.ts";
import { resumedArrays, traceOf, trainingFile } from "../training_state.ts";
import { cayleyStep } from "./cayley.ts";
import { NextTokenLoss } from "./next_token_loss.ts";

/** The next-token loss of each step's batch, before the step. */
export interface SpinSummary {
  readonly losses: number[];
}

/** SpinQuant: learns all rotations at once, by Cayley SGD on the next-token loss of the fake-quantized model. */
export function spinquantSteps(run: Run, calibration: Calibration): { solve: Step<SpinSummary>; complete: Step } {
  const { decoder } = run.model;
  if (!range(decoder.layers).every((layer) => r2Site(decoder, layer))) {
    throw new InputError(`--rotation spinquant needs an R2 in every block, which ${decoder.family} does not have.`);
  }
  const { scheme, spinquant } = run.recipe;
  const batchSize = Math.min(spinquant.batchSize, calibration.windows);
  const training: Step<SpinSummary> = {
    ...spinSolveKey(run, calibration, batchSize),
    build: async (work, input) => await train(run, await calibration.read(input), batchSize, work),
  };
  const idle: Step<SpinSummary> = { ...idleSpinSolveKey(), build: (work) => learnNothing(run, work) };
  const solve = scheme.activations || scheme.kv ? training : idle;
  return { solve, complete: denseCompleteStep(run, solve) };
}

async function learnNothing({ reporter }: Run, work: Workspace): Promise<SpinSummary> {
  reporter.warn(
    "SpinQuant learns from quantized activations or KV, and --bits has neither: its rotations stay Hadamard matrices.",
  );
  await writeArrays(work, DENSE_SOLUTION.name, { losses: traceOf([]) });
  return { losses: [] };
}

async function train(run: Run, { tokens }: Tokens, batch: number, work: Workspace<number[]>): Promise<SpinSummary> {
  const { backend, model, recipe: { spinquant, scheme, onlineHadamards, seed }, reporter } = run;
  const [names, learned] = [rotationNames(model.decoder), learnedNames(run)];
  const losses = work.resumed?.state ?? [];
  using progress = reporter.progress("solve", spinquant.steps, { done: losses.length });
  const matrices: Record<string, NdArray> = await resumedArrays(work) ?? {};
  for (const name of names) matrices[name] ??= await initialMatrix(run, name);
  using spool = new Spool(backend, work.scratch, roomFor("solve", run));
  const online = (["r3", "r4"] as const).filter((name) => onlineHadamards[name]).join(",");
  const objective = await NextTokenLoss.prepare(backend, { model, scheme }, { online, seed }, spool);

  for (const step of range(spinquant.steps).slice(losses.length)) {
    const windows = range(batch).map((i) => windowAt(tokens, step * batch + i, seed));
    const { loss, gradients } = await objective.evaluate(names.map((name) => matrices[name]), windows);
    // Rotations cannot blow up, whatever the learning rate.
    if (!Number.isFinite(loss) || firstNonFinite(gradients[0].data) >= 0) throw nonFinite(`SpinQuant's step ${step}`);
    const moved = await cayleyStep(
      backend,
      learned.map((name) => matrices[name]),
      learned.map((name) => gradients[names.indexOf(name)]),
      spinquant.learningRate * (1 + Math.cos(Math.PI * step / spinquant.steps)) / 2,
    );
    learned.forEach((name, i) => matrices[name] = moved[i]);
    losses.push(loss);
    await work.checkpoint(losses, trainingFile(matrices));
    progress.advance();
  }
  const solution = Object.fromEntries(learned.map((name) => [`${name}.matrix`, matrices[name]]));
  await writeArrays(work, DENSE_SOLUTION.name, { ...solution, losses: traceOf(losses) });
  return { losses };
}

/** The window at a `place` in an endless row of passes over all windows, each in its own random order. */
function windowAt(tokens: NdArray<Int32Array>, place: number, seed: number): Int32Array {
  const count = tokens.shape[0];
  const index = new Random(seed, `spinquant pass ${Math.floor(place / count)}`).sample(count, count)[place % count];
  return rowsOf(tokens, index, index + 1).data;
}
