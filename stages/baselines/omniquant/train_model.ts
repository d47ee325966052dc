/** OmniQuant's loop over blocks and epochs, with a checkpoint after every epoch. */
import { type NdArray, range } from "../../../base/array.ts";
import { underPrefix } from "../../../base/records.ts";
import { type Model, sitesOf } from "../../../models/decoder.ts";
import type { IntegerGrid } from "../../../models/grids/integer.ts";
import { loadBlock } from "../../../models/load_block.ts";
import { loadPositions } from "../../../models/positions.ts";
import type { Workspace } from "../../../workflow/store.ts";
import { parametersOf, startAdam } from "../../backward/adam.ts";
import { roomFor } from "../../footprint.ts";
import type { Run } from "../../run.ts";
import { DENSE, QUANTIZED, Streams } from "../../streams.ts";
import { lossArray, readTrainingState, trainingStateFile } from "../training_state.ts";
import { type OmniSummary, writeBlock, writeOutsideBlocks } from "./artifact.ts";
import { BlockTrainer } from "./block_trainer.ts";
import { skippedScales } from "./initial_transform.ts";

/**
 * What a checkpoint records. `noise` has an entry for each finished block. `losses` has one more, for the block in
 * training, whose length is the number of that block's finished epochs.
 */
type History = Pick<OmniSummary, "losses" | "noise">;

/**
 * Trains the blocks of `model` in order on `tokens` `[windows, length]`, and writes the transformed model. `grid` is
 * undefined if the weights are not quantized.
 */
export async function trainModel(
  run: Run,
  work: Workspace<History>,
  model: Model,
  grid: IntegerGrid | undefined,
  tokens: NdArray<Int32Array>,
): Promise<OmniSummary> {
  const { backend, recipe, reporter } = run;
  const { epochs } = recipe.omniquant;
  const { decoder } = model;
  const [windowCount, windowLength] = tokens.shape;
  reportSkippedScales(run, model);

  const { losses, noise } = work.resumed?.state ?? { losses: [], noise: [] };
  // Each block takes one pass over the windows for each epoch, and one more to compute the next block's inputs.
  const totalPasses = decoder.layers * (epochs + 1);
  const finishedPasses = losses.flat().length + noise.length;
  using progress = reporter.progress("gptq", totalPasses * windowCount, { done: finishedPasses * windowCount });
  using streams = await Streams.open(backend, model, tokens, work, roomFor("gptq", run), [QUANTIZED, DENSE]);
  using positions = loadPositions(backend, decoder, windowLength);
  let resumedAdam = await readTrainingState(work);

  for (const layer of range(decoder.layers).slice(noise.length)) {
    using weights = await loadBlock(backend, { model, scheme: {} }, layer);
    const trainer = new BlockTrainer(run, { decoder, layer, weights, scheme: recipe.scheme, positions }, grid, streams);
    let adam = resumedAdam ?? startAdam(await trainer.prepare());
    resumedAdam = undefined;

    losses[layer] ??= [];
    for (let epoch = losses[layer].length; epoch < epochs; epoch++) {
      const result = await trainer.trainEpoch(adam, epoch, () => progress.advance());
      adam = result.adam;
      losses[layer].push(result.loss);
      await work.checkpoint({ losses, noise }, { ...streams.snapshot(), ...trainingStateFile(adam) });
    }

    const parameters = parametersOf(adam);
    const tensors = await trainer.transformedTensors(parameters);
    const learned = { ...parameters, losses: lossArray(losses[layer]) };
    const storedTensors = await writeBlock(work, model, layer, tensors, learned);
    noise.push(await trainer.finish(storedTensors, parameters));
    progress.advance(windowCount);
  }
  const description = await writeOutsideBlocks(work, model);
  return { ...description, losses, noise };
}

/** Tells the user which scales the model cannot absorb. The first block stands for all. */
function reportSkippedScales({ reporter }: Run, model: Model): void {
  const tensorNames = Object.keys(underPrefix("blocks.0.", Object.fromEntries(model.shapes)));
  for (const [place, reason] of Object.entries(skippedScales(sitesOf(model.decoder, 0), tensorNames))) {
    reporter.info(`OmniQuant learns no scale for ${place}, since ${reason}.`);
  }
}
