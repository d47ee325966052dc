import type { Decoder } from "../../models/decoder.ts";
import type { Grid } from "../../models/grids/grid.ts";
import { inputOrder } from "../../models/grids/head_order.ts";
import { type Losses, typeOf, type TypesByTensor } from "../../models/grids/allocation.ts";
import type { TensorTypes } from "../../models/grids/served/format.ts";
import { needsInputBounds } from "../../models/scheme.ts";
import type { Step } from "../../workflow/graph.ts";
import { openFolded } from "../fold/artifact.ts";
import { gptqKey } from "../keys.ts";
import type { ServedWeights } from "../recipe.ts";
import type { Calibration, Run } from "../run.ts";
import { type GptqSummary, TABLES_FILE } from "./artifact.ts";
import { calibrateBlocks } from "./calibrate.ts";
import { readGuides } from "./guides.ts";
import { HEADROOM } from "./input_bound.ts";
import type { RoundingJob } from "./job.ts";
import { roundBlocksToNearest } from "./nearest.ts";
import { writeTables } from "./tables.ts";

/** How each tensor gets its type, in a format whose tensors have types of their own. */
export interface AllocationPlan {
  readonly tensorTypes: TensorTypes;
  /** Whether the file has one table for the embeddings and the head. */
  readonly tied: boolean;
  /** Whether the types follow from the measured losses. If not, they are the format's standard ones. */
  readonly isMeasured: boolean;
}

/** The steps and the text that rounding reads. */
export interface RoundingSources {
  /** Without it, the user's model is rounded as it is. */
  readonly fold?: Step;
  /** Without it, each weight goes to its nearest level. */
  readonly calibration?: Calibration;
  /** The backward pass, which measured types and guided rounding need. */
  readonly losses?: Step<Losses>;
}

/** Rounds the weights to `grid`, or to the types of an `allocation`. */
export function gptqStep(
  run: Run,
  grid: Grid,
  { fold, calibration, losses }: RoundingSources,
  allocation?: AllocationPlan,
): Step<GptqSummary> {
  const headroom = needsInputBounds(run.recipe.scheme) ? HEADROOM : undefined;
  return {
    ...gptqKey(run, { fold, calibration, losses, tiedHead: allocation?.tied, headroom }),
    async build(work: RoundingJob["work"], input): Promise<GptqSummary> {
      using folded = fold && await openFolded(input(fold));
      const model = folded ?? run.model;
      const finishedBlocks = work.resumed?.state ?? [];
      const types = allocation && chooseTypes(run, allocation, model.decoder, losses && input(losses).summary);
      const guides = losses && run.recipe.rounding.isGuided ? await readGuides(input(losses)) : () => undefined;
      const oneGridJob: RoundingJob = { run, model, work, finishedBlocks, guides, gridFor: () => grid };
      const job = types ? withTensorTypes(oneGridJob, allocation, types) : oneGridJob;
      if (calibration) await calibrateBlocks(job, calibration, await calibration.read(input));
      else await roundBlocksToNearest(job);
      return types ? { noise: finishedBlocks, types } : { noise: finishedBlocks };
    },
  };
}

function chooseTypes({ recipe }: Run, allocation: AllocationPlan, decoder: Decoder, losses?: Losses): TypesByTensor {
  const { tensorTypes, tied, isMeasured } = allocation;
  const asInFile = { ...decoder, tied };
  if (!isMeasured) return tensorTypes.standard(asInFile);
  return tensorTypes.measured!(asInFile, losses!, (recipe.weightFormat as ServedWeights).mixesFourBitTypes);
}

/** Makes a job round each tensor to its own type, the embeddings and the head included. */
function withTensorTypes(job: RoundingJob, { tensorTypes, tied }: AllocationPlan, types: TypesByTensor): RoundingJob {
  const { run, model, work, guides } = job;
  return {
    ...job,
    gridFor: (tensor) => tensorTypes.named(typeOf(types, tensor)!).grid(inputOrder(model.decoder, tensor)),
    roundTables: (streams) =>
      work.write(TABLES_FILE, (path) => writeTables(run, path, { model, types, tensorTypes, tied, guides }, streams)),
  };
}
