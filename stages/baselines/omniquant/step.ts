import { firstNonFinite, range } from "../../../base/array.ts";
import { InputError } from "../../../base/errors.ts";
import { mapValues, underPrefix, withPrefix } from "../../../base/records.ts";
import { bundle } from "../../../kernels/tensor.ts";
import { compute, evaluate, uploadAll } from "../../../kernels/transfer.ts";
import type { Block } from "../../../models/block.ts";
import { type Model, sitesOf } from "../../../models/decoder.ts";
import { BlockPass } from "../../../models/forward.ts";
import type { IntegerGrid } from "../../../models/grids/integer.ts";
import { loadBlock, loadPositions, loadQuantized, readGroup } from "../../../models/network.ts";
import { type BlockNoise, measureNoise } from "../../../models/noise.ts";
import { linearsOf } from "../../../models/sites.ts";
import type { Step } from "../../../workflow/graph.ts";
import type { Workspace } from "../../../workflow/store.ts";
import { type Description, openFolded } from "../../fold/artifact.ts";
import { roomFor } from "../../footprint.ts";
import { writeQuantizedBlock } from "../../gptq/artifact.ts";
import { omniRoundingKey, omniTrainingKey } from "../../keys.ts";
import { Overflows } from "../../overflows.ts";
import type { Recipe } from "../../recipe.ts";
import type { Calibration, Run, Tokens } from "../../run.ts";
import { DENSE, QUANTIZED, Streams } from "../../streams.ts";
import { diverged, Sums } from "../training.ts";
import { resumedArrays, traceOf, trainingFile } from "../training_state.ts";
import { codesOf, learnedPrefix, writeBlock, writeEnds } from "./artifact.ts";
import { adamStep, blockError, type Parameters, startAdam } from "./block_error.ts";
import { absorbTransform, channelRanges, initialTransform, obstacles } from "./equivalent_transform.ts";
import { initialClipping } from "./learned_clipping.ts";

/** How OmniQuant's training went. */
export interface OmniSummary extends Description {
  /** For each block, the mean squared error of its output in every epoch. */
  readonly losses: number[][];
  readonly noise: BlockNoise[];
}

/**
 * OmniQuant on the model of `folded`, or on the user's. `fold` learns scales, shifts and clipping block by block and
 * writes the model with the first two folded in; `gptq` rounds its weights under the third.
 */
export function omniquantSteps(
  run: Run,
  calibration: Calibration,
  folded?: Step,
): { fold: Step<OmniSummary>; gptq?: Step<{ noise: BlockNoise[] }> } {
  const grid = integerGridOf(run.recipe);
  const fold: Step<OmniSummary> = {
    ...omniTrainingKey(run, calibration, folded),
    async build(work, input): Promise<OmniSummary> {
      using model = folded && await openFolded(input(folded));
      return await train(run, model ?? run.model, await calibration.read(input), work);
    },
  };
  return { fold, gptq: grid && roundingStep(run, grid, fold) };
}

function roundingStep(run: Run, grid: IntegerGrid, trained: Step<OmniSummary>): Step<{ noise: BlockNoise[] }> {
  const { backend, reporter } = run;
  return {
    ...omniRoundingKey(run, trained),
    async build(work, input): Promise<{ noise: BlockNoise[] }> {
      using model = await openFolded(input(trained));
      using progress = reporter.progress("gptq", model.decoder.layers);
      for (const layer of range(model.decoder.layers)) {
        const [tensors, learned] = [
          await readGroup(model, `blocks.${layer}.`),
          await readGroup(model, learnedPrefix(layer)),
        ];
        await writeQuantizedBlock(
          work,
          layer,
          await codesOf(backend, sitesOf(model.decoder, layer), tensors, learned, grid),
        );
        progress.advance();
      }
      return { noise: input(trained).summary.noise };
    },
  };
}

/** The training of one block. `QUANTIZED` holds its inputs and, once it has begun, `DENSE` holds its targets. */
interface Job {
  readonly run: Run;
  readonly block: Block;
  readonly grid: IntegerGrid | undefined;
  readonly streams: Streams;
}

async function train(
  run: Run,
  model: Model,
  { tokens }: Tokens,
  work: Workspace<Pick<OmniSummary, "losses" | "noise">>,
): Promise<OmniSummary> {
  const { backend, recipe, reporter } = run;
  const { epochs } = recipe.omniquant;
  const [{ decoder }, [windows, length]] = [model, tokens.shape];
  const names = Object.keys(underPrefix("blocks.0.", Object.fromEntries(model.shapes)));
  for (const [place, cause] of Object.entries(obstacles(sitesOf(decoder, 0), names))) {
    reporter.info(`OmniQuant learns no scale for ${place}, since ${cause}.`);
  }
  const { losses, noise } = work.resumed?.state ?? { losses: [], noise: [] };
  using progress = reporter.progress("gptq", decoder.layers * (epochs + 1) * windows, {
    done: (losses.flat().length + noise.length) * windows,
  });
  using streams = await Streams.open(backend, model, tokens, work, roomFor("gptq", run), [QUANTIZED, DENSE]);
  using positions = loadPositions(backend, decoder, length);
  let resumed = await resumedArrays(work);
  for (const layer of range(decoder.layers).slice(noise.length)) {
    using weights = await loadBlock(backend, { model, scheme: {} }, layer);
    const block = { decoder, layer, weights, scheme: recipe.scheme, positions };
    const job = { run, block, grid: integerGridOf(recipe), streams };
    let state = resumed ?? startAdam(await begin(job));
    resumed = undefined;
    const trace = losses[layer] ??= [];
    while (trace.length < epochs) {
      const epoch = await trainEpoch(job, trace.length, state, () => progress.advance());
      state = epoch.state;
      trace.push(epoch.loss);
      await work.checkpoint({ losses, noise }, { ...streams.snapshot(), ...trainingFile(state) });
    }
    const learned = underPrefix("value.", state);
    const absorbed = await compute(backend, (graph, put) => absorbTransform(graph, block, mapValues(learned, put)));
    const stored = await writeBlock(work, model, layer, absorbed, { ...learned, losses: traceOf(trace) });
    noise.push(await finish(job, stored, learned));
    progress.advance(windows);
  }
  return { ...await writeEnds(work, model), losses, noise };
}

/** Takes the dense streams through the block, and returns the parameters' start from what it saw on the way. */
async function begin({ run: { backend, model }, block, grid, streams }: Job): Promise<Parameters> {
  using ranges = new Sums();
  using overflows = new Overflows(backend);
  for (const window of streams.windows) {
    using stream = await streams.get(DENSE, window);
    const { next, ...widened } = await backend.run<string>((graph) => {
      const pass = new BlockPass(graph, { ...block, scheme: {} });
      return { next: pass.run(stream.tensor), ...channelRanges(graph, pass, ranges.tensors) };
    });
    ranges.replace(widened);
    await overflows.watchActivations(`blocks.${block.layer}.output`, next);
    await streams.put(DENSE, window, next);
  }
  await overflows.check();
  // A shift needs biases, which only LayerNorm models have throughout.
  const shifted = model.decoder.norm === "layer" && block.scheme.activations !== undefined;
  const clipping = (grid ? linearsOf(...sitesOf(block.decoder, block.layer)) : []).map((linear) =>
    withPrefix(`${linear}.`, initialClipping(block.weights[`${linear}.weight`].shape, grid!))
  );
  return Object.assign(await initialTransform(backend, block, ranges.tensors, shifted), ...clipping);
}

async function trainEpoch(
  { run: { backend, recipe }, block, grid, streams }: Job,
  epoch: number,
  state: Parameters,
  onWindow: () => void,
): Promise<{ state: Parameters; loss: number }> {
  const rates = { transform: recipe.omniquant.learningRate, clipping: recipe.omniquant.clipLearningRate };
  const count = streams.windows.length;
  let total = 0;
  for (const window of streams.windows) {
    using input = await streams.get(QUANTIZED, window);
    using target = await streams.get(DENSE, window);
    const pair = { input: input.tensor, target: target.tensor };
    const { loss, gradients } = await blockError(backend, block, grid, underPrefix("value.", state), pair);
    state = await adamStep(backend, state, gradients, epoch * count + window + 1, rates);
    if (!Number.isFinite(loss) || Object.values(state).some(({ data }) => firstNonFinite(data) >= 0)) {
      throw diverged(`OmniQuant's block ${block.layer}`, "--omni-learning-rate or --omni-clip-learning-rate");
    }
    total += loss;
    onWindow();
  }
  return { state, loss: total / count };
}

/** Takes the quantized streams through the block as it is stored, and measures its noise. */
async function finish(
  { run: { backend }, block, grid, streams }: Job,
  stored: Parameters,
  learned: Parameters,
): Promise<BlockNoise> {
  using held = new DisposableStack();
  const originals = held.use(uploadAll(backend, stored));
  const weights = { ...originals };
  const sites = sitesOf(block.decoder, block.layer);
  const quantized = grid && await codesOf(backend, sites, stored, learned, grid);
  for (const site of quantized ? sites : []) {
    Object.assign(weights, held.use(bundle(await loadQuantized(backend, site, quantized!, block.scheme))));
  }
  const finished = { ...block, weights };
  const noise = await (async (): Promise<BlockNoise> => {
    using first = await streams.get(QUANTIZED, 0);
    return await measureNoise(backend, finished, grid ? originals : {}, first.tensor);
  })();
  for (const window of streams.windows) {
    using stream = await streams.get(QUANTIZED, window);
    await streams.put(
      QUANTIZED,
      window,
      await evaluate(backend, (graph) => new BlockPass(graph, finished).run(stream.tensor)),
    );
  }
  return noise;
}

/** The run's grid. What OmniQuant learns is the range of evenly spaced levels. */
function integerGridOf({ weightFormat }: Recipe): IntegerGrid | undefined {
  if (weightFormat === null) return undefined;
  if (weightFormat.kind === "integer") return weightFormat.grid;
  throw new InputError("--weights omniquant rounds to integers only.");
}
