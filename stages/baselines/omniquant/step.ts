/** OmniQuant as two steps of the pipeline: one that trains, and one that rounds the weights. */
import { range } from "../../../base/array.ts";
import { InputError } from "../../../base/errors.ts";
import { sitesOf } from "../../../models/decoder.ts";
import type { IntegerGrid } from "../../../models/grids/integer.ts";
import { readGroup } from "../../../models/read_tensors.ts";
import type { BlockNoise } from "../../../models/noise.ts";
import type { Step } from "../../../workflow/graph.ts";
import { openFolded } from "../../fold/artifact.ts";
import { writeQuantizedBlock } from "../../gptq/artifact.ts";
import { omniRoundingKey, omniTrainingKey } from "../../keys.ts";
import type { Recipe } from "../../recipe.ts";
import type { Calibration, Run } from "../../run.ts";
import { learnedPrefix, type OmniSummary } from "./artifact.ts";
import { quantizeBlock } from "./learned_clipping.ts";
import { trainModel } from "./train_model.ts";

type RoundingSummary = { noise: BlockNoise[] };

/**
 * Plans OmniQuant on the rotated or balanced model that the step `folded` writes, or else on the user's model.
 *
 * The two steps are named for the steps that they stand in for. `fold` learns scales, shifts and weight clipping, and
 * writes the unquantized model with the scales and shifts folded in. `gptq` rounds that model's weights with the
 * learned clipping. It is absent if the run does not quantize weights.
 */
export function omniquantSteps(
  run: Run,
  calibration: Calibration,
  folded?: Step,
): { fold: Step<OmniSummary>; gptq?: Step<RoundingSummary> } {
  const grid = integerGridOf(run.recipe);
  const training: Step<OmniSummary> = {
    ...omniTrainingKey(run, calibration, folded),
    async build(work, input): Promise<OmniSummary> {
      using foldedModel = folded ? await openFolded(input(folded)) : undefined;
      const { tokens } = await calibration.read(input);
      return await trainModel(run, work, foldedModel ?? run.model, grid, tokens);
    },
  };
  return { fold: training, gptq: grid ? roundingStep(run, grid, training) : undefined };
}

function roundingStep(run: Run, grid: IntegerGrid, training: Step<OmniSummary>): Step<RoundingSummary> {
  return {
    ...omniRoundingKey(run, training),
    async build(work, input): Promise<RoundingSummary> {
      using model = await openFolded(input(training));
      using progress = run.reporter.progress("gptq", model.decoder.layers);
      for (const layer of range(model.decoder.layers)) {
        const tensors = await readGroup(model, `blocks.${layer}.`);
        const parameters = await readGroup(model, learnedPrefix(layer));
        const quantized = await quantizeBlock(run.backend, sitesOf(model.decoder, layer), tensors, parameters, grid);
        await writeQuantizedBlock(work, layer, quantized);
        progress.advance();
      }
      return { noise: input(training).summary.noise };
    },
  };
}

/**
 * Returns the grid of the weights, or undefined if they are not quantized. Other grids than integers are refused,
 * because OmniQuant's clipping learns the range of evenly spaced levels.
 */
function integerGridOf({ weightFormat }: Recipe): IntegerGrid | undefined {
  if (weightFormat === null) return undefined;
  if (weightFormat.kind === "integer") return weightFormat.grid;
  throw new InputError("--weights omniquant rounds only to the plain integers of --grid integer.");
}
