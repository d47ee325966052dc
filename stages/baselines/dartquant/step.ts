/** DartQuant's steps, and its loop over rotations, epochs and batches. */
import { join } from "node:path";
import { firstNonFinite, type NdArray, range, sizeOf, spans, sumOf, toF32, toF64 } from "../../../base/array.ts";
import { Random } from "../../../base/random.ts";
import { withPrefix } from "../../../base/records.ts";
import { SafetensorsFile } from "../../../formats/safetensors.ts";
import { transpose } from "../../../kernels/linalg/mod.ts";
import type { Decoder } from "../../../models/decoder.ts";
import { attentionOf, rotationWidth } from "../../../models/rotations/names.ts";
import type { Step } from "../../../workflow/graph.ts";
import type { Artifact, Workspace } from "../../../workflow/store.ts";
import { blockFile } from "../../arrays.ts";
import { dartSolveKey } from "../../keys.ts";
import type { Calibration, Run } from "../../run.ts";
import { DENSE_SOLUTION, denseCompleteStep, initialMatrix, learnedRotationNames } from "../dense_rotations.ts";
import { divergenceError } from "../errors.ts";
import { lossArray, readTrainingState, trainingStateFile } from "../training_state.ts";
import { dartCaptureStep } from "./capture.ts";
import { momentumStep, whipGradient, type WhipState } from "./whip.ts";

/** The summary of DartQuant's solve stage. */
export interface DartSummary {
  /** For each learned rotation, by name, the mean Whip loss of every epoch. */
  readonly losses: Record<string, number[]>;
}

/** The activations that one rotation learns from. They stay on disk, and are read a window at a time. */
interface TrainingSet {
  /** The rotation's name, which is `r1` or `r2.LAYER`. */
  readonly rotation: string;
  /** Each function reads one window `[tokens, width]`. */
  readonly windows: readonly (() => Promise<NdArray>)[];
  readonly tokensPerWindow: number;
  /** The multiplications that rotating one window takes, by which progress is measured. */
  readonly workPerWindow: number;
}

/** Plans DartQuant: `capture` stores a sample of activations, and `solve` learns each rotation from it by SGD. */
export function dartquantSteps(
  run: Run,
  calibration: Calibration,
): { capture: Step; solve: Step<DartSummary>; complete: Step } {
  const capture = dartCaptureStep(run, calibration);
  const solve: Step<DartSummary> = {
    ...dartSolveKey(run, capture),
    build: (work, input) => trainRotations(run, input(capture), work),
  };
  return { capture, solve, complete: denseCompleteStep(run, solve) };
}

/** Trains the rotations one after another. A checkpoint holds the losses so far, and each rotation's `WhipState`. */
async function trainRotations(
  run: Run,
  capture: Artifact,
  work: Workspace<DartSummary["losses"]>,
): Promise<DartSummary> {
  const { decoder } = run.model;
  const { epochs } = run.recipe.dartquant;
  using resources = new DisposableStack();
  const blockFiles: SafetensorsFile[] = [];
  for (const layer of range(decoder.layers)) {
    blockFiles.push(resources.use(await SafetensorsFile.open(join(capture.path, blockFile(layer)))));
  }
  const trainingSets = learnedRotationNames(run).map((rotation) => trainingSetOf(rotation, decoder, blockFiles));

  const losses = work.resumed?.state ?? {};
  const workPerEpoch = (set: TrainingSet): number => set.windows.length * set.workPerWindow;
  const totalWork = sumOf(trainingSets, (set) => epochs * workPerEpoch(set));
  const finishedWork = sumOf(trainingSets, (set) => (losses[set.rotation]?.length ?? 0) * workPerEpoch(set));
  using progress = run.reporter.progress("solve", totalWork, { done: finishedWork });

  const savedStates = await readTrainingState(work) ?? {};
  const solution: Record<string, { matrix: NdArray; losses: NdArray }> = {};
  for (const set of trainingSets) {
    const { rotation } = set;
    let state = await startingState(run, rotation, savedStates);
    losses[rotation] ??= [];
    for (let epoch = losses[rotation].length; epoch < epochs; epoch++) {
      const result = await trainEpoch(run, set, epoch, state, () => progress.advance(set.workPerWindow));
      state = result.state;
      losses[rotation].push(result.loss);
      Object.assign(savedStates, withPrefix(`${rotation}.`, state));
      // A checkpoint includes R1, and takes longer to write than an R2 takes to learn. So an R2 is saved only once.
      if (rotation === "r1" || epoch === epochs - 1) await work.checkpoint(losses, trainingStateFile(savedStates));
    }
    solution[rotation] = { matrix: transposed(state.free), losses: lossArray(losses[rotation]) };
  }
  await DENSE_SOLUTION.write(work, solution);
  return { losses };
}

/** Returns a rotation's state at the last checkpoint or, if its training has not begun, the initial state. */
async function startingState(run: Run, rotation: string, savedStates: Record<string, NdArray>): Promise<WhipState> {
  const free = savedStates[`${rotation}.free`] ?? transposed(await initialMatrix(run, rotation));
  const velocity = savedStates[`${rotation}.velocity`] ?? { ...free, data: new Float32Array(free.data.length) };
  return { free, velocity };
}

/** Takes one step for each batch of the shuffled windows. Returns the new state and the mean loss. */
async function trainEpoch(
  { backend, model, recipe }: Run,
  { rotation, windows, tokensPerWindow }: TrainingSet,
  epoch: number,
  state: WhipState,
  onWindow: () => void,
): Promise<{ state: WhipState; loss: number }> {
  const { batchSize, learningRate } = recipe.dartquant;
  const order = new Random(recipe.seed, `dartquant ${rotation} epoch ${epoch}`).sample(windows.length, windows.length);
  // The loss is a sum over channels and a mean over tokens. A block's KV heads share one R2, so it is also a mean over
  // them.
  const divisorPerWindow = tokensPerWindow * (attentionOf(rotation, model.decoder)?.kvHeads ?? 1);
  async function* readWindows(start: number, end: number): AsyncGenerator<NdArray> {
    for (const index of order.slice(start, end)) {
      yield await windows[index]();
      onWindow();
    }
  }
  const diverged = (): Error => divergenceError(`DartQuant's ${rotation}`, "--dart-learning-rate");

  let meanLoss = 0;
  for (const [start, end] of spans(windows.length, batchSize)) {
    const batch = { windows: readWindows(start, end), divisor: divisorPerWindow * (end - start) };
    const result = await whipGradient(backend, state.free, batch);
    if (!result) throw diverged();
    state = await momentumStep(backend, state, result.gradient, learningRate);
    if (firstNonFinite(state.free.data) >= 0) throw diverged();
    meanLoss += result.loss * (end - start) / windows.length;
  }
  return { state, loss: meanLoss };
}

/** R1 learns from the `r1` arrays of all blocks, and a block's R2 from the `r2` array of that block. */
function trainingSetOf(rotation: string, decoder: Decoder, blockFiles: readonly SafetensorsFile[]): TrainingSet {
  const [arrayName, layer] = rotation.split(".");
  const candidates = layer === undefined ? blockFiles : [blockFiles[Number(layer)]];
  // A block of which no window was drawn for R1 has no such array.
  const files = candidates.filter((file) => file.tensors.has(arrayName));
  const shapeIn = (file: SafetensorsFile): readonly number[] => file.tensors.get(arrayName)!.shape;
  const windows = files.flatMap((file) =>
    range(shapeIn(file)[0]).map((i) => () => file.readF32(arrayName, [i, i + 1]))
  );
  const windowShape = shapeIn(files[0]).slice(1);
  const workPerWindow = sizeOf(windowShape) * rotationWidth(rotation, decoder);
  return { rotation, windows, tokensPerWindow: windowShape[0], workPerWindow };
}

/** DartQuant rotates row vectors, as x Q, and the other stages rotate columns, as R x. So R is the transpose of Q. */
function transposed(matrix: NdArray): NdArray {
  return toF32(transpose(toF64(matrix)));
}
