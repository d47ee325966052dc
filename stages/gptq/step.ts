import type { Decoder } from "../../models/decoder.ts";
import type { Grid } from "../../models/grids/grid.ts";
import { inputOrder } from "../../models/grids/head_order.ts";
import { type Losses, typeOf, type TypesByTensor } from "../../models/grids/allocation.ts";
import type { TensorTypes } from "../../models/grids/served/format.ts";
import { needsInputBounds } from "../../models/scheme.ts";
import type { Inputs, Step } from "../../workflow/graph.ts";
import { openFolded } from "../fold/artifact.ts";
import { gptqKey } from "../keys.ts";
import type { Calibration, Run } from "../run.ts";
import { type GptqSummary, TABLES_FILE } from "./artifact.ts";
import { calibrateBlocks } from "./calibrate.ts";
import { HEADROOM } from "./input_bound.ts";
import type { RoundingJob } from "./job.ts";
import { roundBlocksToNearest } from "./nearest.ts";
import { writeTables } from "./tables.ts";

/** How each tensor gets its type, in a format whose tensors have types of their own. */
export interface AllocationPlan {
  readonly tensorTypes: TensorTypes;
  /** Whether the file has one table for the embeddings and the head. */
  readonly tied: boolean;
  /** The step that measures the losses. Without it, the tensors get the format's standard types. */
  readonly losses?: Step<Losses>;
}

/**
 * Rounds the weights of `fold`, or of the user's model, to `grid` or to the types of an `allocation`. Without
 * `calibration`, each weight goes to the nearest code.
 */
export function gptqStep(
  run: Run,
  grid: Grid,
  fold?: Step,
  calibration?: Calibration,
  allocation?: AllocationPlan,
): Step<GptqSummary> {
  const headroom = needsInputBounds(run.recipe.scheme) ? HEADROOM : undefined;
  return {
    ...gptqKey(run, { fold, calibration, losses: allocation?.losses, tiedHead: allocation?.tied, headroom }),
    async build(work: RoundingJob["work"], input): Promise<GptqSummary> {
      using folded = fold && await openFolded(input(fold));
      const model = folded ?? run.model;
      const finishedBlocks = work.resumed?.state ?? [];
      const types = allocation && chooseTypes(allocation, model.decoder, input);
      const oneGridJob: RoundingJob = { run, model, work, finishedBlocks, gridFor: () => grid };
      const job = types ? withTensorTypes(oneGridJob, allocation, types) : oneGridJob;
      if (calibration) await calibrateBlocks(job, calibration, await calibration.read(input));
      else await roundBlocksToNearest(job);
      return types ? { noise: finishedBlocks, types } : { noise: finishedBlocks };
    },
  };
}

function chooseTypes({ tensorTypes, tied, losses }: AllocationPlan, decoder: Decoder, input: Inputs): TypesByTensor {
  const asInFile = { ...decoder, tied };
  return losses ? tensorTypes.measured!(asInFile, input(losses).summary) : tensorTypes.standard(asInFile);
}

/** Makes a job round each tensor to its own type, the embeddings and the head included. */
function withTensorTypes(job: RoundingJob, { tensorTypes, tied }: AllocationPlan, types: TypesByTensor): RoundingJob {
  const { run, model, work } = job;
  return {
    ...job,
    gridFor: (tensor) => tensorTypes.named(typeOf(types, tensor)!).grid(inputOrder(model.decoder, tensor)),
    roundTables: (streams) =>
      work.write(TABLES_FILE, (path) => writeTables(run, path, { model, types, tensorTypes, tied }, streams)),
  };
}
