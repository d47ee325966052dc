import { join } from "node:path";
import { firstNonFinite, type NdArray, range, sizeOf, spans, toF32, toF64 } from "../../../base/array.ts";
import { Random } from "../../../base/random.ts";
import { withPrefix } from "../../../base/records.ts";
import { SafetensorsFile } from "../../../formats/safetensors.ts";
import { transpose } from "../../../kernels/linalg/mod.ts";
import { attentionOf, rotationWidth } from "../../../models/rotations/names.ts";
import type { Step } from "../../../workflow/graph.ts";
import type { Artifact, Workspace } from "../../../workflow/store.ts";
import { blockFile } from "../../arrays.ts";
import { dartSolveKey } from "../../keys.ts";
import type { Calibration, Run } from "../../run.ts";
import { DENSE_SOLUTION, denseCompleteStep, initialMatrix, learnedNames } from "../dense_rotations.ts";
import { diverged } from "../training.ts";
import { resumedArrays, traceOf, trainingFile } from "../training_state.ts";
import { dartCaptureStep } from "./capture.ts";
import { momentumStep, whipGradient, type WhipState } from "./whip.ts";

/** For each learned rotation, the mean Whip loss of every epoch. */
export interface DartSummary {
  readonly losses: Record<string, number[]>;
}

/** DartQuant: stores a sample of activations, and learns each rotation from it by descent on the Whip loss. */
export function dartquantSteps(
  run: Run,
  calibration: Calibration,
): { capture: Step; solve: Step<DartSummary>; complete: Step } {
  const capture = dartCaptureStep(run, calibration);
  const solve: Step<DartSummary> = {
    ...dartSolveKey(run, capture),
    build: (work, input) => train(run, input(capture), work),
  };
  return { capture, solve, complete: denseCompleteStep(run, solve) };
}

/** One stored window. */
interface Item {
  /** `[tokens, width]` */
  readonly shape: readonly number[];
  read(): Promise<NdArray>;
}

async function train(run: Run, capture: Artifact, work: Workspace<DartSummary["losses"]>): Promise<DartSummary> {
  const { model: { decoder }, recipe: { dartquant }, reporter } = run;
  using opened = new DisposableStack();
  const files = await Array.fromAsync(
    range(decoder.layers),
    async (layer) => opened.use(await SafetensorsFile.open(join(capture.path, blockFile(layer)))),
  );
  const problems = learnedNames(run).map((name) => {
    const [kind, layer] = name.split(".");
    const items = (layer ? [files[Number(layer)]] : files).flatMap((file) => itemsOf(file, kind));
    return { name, items, cost: sizeOf(items[0].shape) * rotationWidth(name, decoder) };
  });
  const losses = work.resumed?.state ?? {};
  const workOf = (epochs: (name: string) => number): number =>
    problems.reduce((sum, { name, items, cost }) => sum + epochs(name) * items.length * cost, 0);
  using progress = reporter.progress("solve", workOf(() => dartquant.epochs), {
    done: workOf((name) => losses[name]?.length ?? 0),
  });

  const arrays = await resumedArrays(work) ?? {};
  for (const { name, items, cost } of problems) {
    const trace = losses[name] ??= [];
    const free = arrays[`${name}.free`] ?? transposed(await initialMatrix(run, name));
    let state = { free, velocity: arrays[`${name}.velocity`] ?? { ...free, data: new Float32Array(free.data.length) } };
    while (trace.length < dartquant.epochs) {
      const epoch = await trainEpoch(run, name, trace.length, state, items, () => progress.advance(cost));
      state = epoch.state;
      trace.push(epoch.loss);
      Object.assign(arrays, withPrefix(`${name}.`, state));
      // An R2 takes less time to learn than a checkpoint of R1 takes to write.
      if (name === "r1" || trace.length === dartquant.epochs) await work.checkpoint(losses, trainingFile(arrays));
    }
  }
  const solutions = problems.map((
    { name },
  ) => [name, { matrix: transposed(arrays[`${name}.free`]), losses: traceOf(losses[name]) }]);
  await DENSE_SOLUTION.write(work, Object.fromEntries(solutions));
  return { losses };
}

async function trainEpoch(
  { backend, model, recipe: { dartquant, seed } }: Run,
  name: string,
  epoch: number,
  state: WhipState,
  items: readonly Item[],
  onItem: () => void,
): Promise<{ state: WhipState; loss: number }> {
  const order = new Random(seed, `dartquant ${name} epoch ${epoch}`).sample(items.length, items.length);
  // The loss is a sum over a token's channels. One R2 serves all KV heads, and gets the mean of their gradients.
  const perItem = items[0].shape[0] * (attentionOf(name, model.decoder)?.kvHeads ?? 1);
  let loss = 0;
  for (const [start, end] of spans(items.length, dartquant.batchSize)) {
    const windows = (async function* (): AsyncGenerator<NdArray> {
      for (const index of order.slice(start, end)) {
        yield await items[index].read();
        onItem();
      }
    })();
    const found = await whipGradient(backend, state.free, { windows, divisor: perItem * (end - start) });
    if (found) state = await momentumStep(backend, state, found.gradient, dartquant.learningRate);
    if (!found || firstNonFinite(state.free.data) >= 0) throw diverged(`DartQuant's ${name}`, "--dart-learning-rate");
    loss += found.loss * (end - start) / items.length;
  }
  return { state, loss };
}

function itemsOf(file: SafetensorsFile, tensor: string): Item[] {
  const [count, ...shape] = file.tensors.get(tensor)?.shape ?? [0];
  return range(count).map((i) => ({ shape, read: () => file.readF32(tensor, [i, i + 1]) }));
}

/** Q acts on rows and R on columns, so Z's columns become R's rows. */
function transposed(matrix: NdArray): NdArray {
  return toF32(transpose(toF64(matrix)));
}
