import type { Model } from "../../models/decoder.ts";
import { arrangementOf } from "../../models/families/gguf_arrangement.ts";
import type { Grid } from "../../models/grids/grid.ts";
import { type Losses, typeOf, type TypesByTensor } from "../../models/grids/allocation.ts";
import { modelInFile, type TensorTypes } from "../../models/grids/served/format.ts";
import { TypeChooser } from "../../models/grids/served/tensor_types.ts";
import { largestTile, tiledGrid } from "../../models/grids/transposed_heads.ts";
import { needsInputBounds } from "../../models/scheme.ts";
import type { Step } from "../../workflow/graph.ts";
import { openFolded } from "../fold/artifact.ts";
import { gptqKey } from "../keys.ts";
import type { ServedWeights } from "../recipe.ts";
import type { Calibration, Run } from "../run.ts";
import { type GptqSummary, TABLES_FILE } from "./artifact.ts";
import { calibrateBlocks } from "./calibrate.ts";
import { readGuides } from "./guides.ts";
import { readHessian } from "./hessian_files.ts";
import { HEADROOM } from "./input_bound.ts";
import type { RoundingJob } from "./job.ts";
import { lossesUnderGptq } from "./loss_corrections.ts";
import { writeTables } from "./tables.ts";
import { roundBlocksWithoutPass } from "./without_pass.ts";

/** How each tensor gets its type, in a format whose tensors have types of their own. */
export interface AllocationPlan {
  readonly tensorTypes: TensorTypes;
  /** Whether the file has one table for the embeddings and the head. */
  readonly tied: boolean;
  /** Whether the types follow from the measured losses. If not, they are the format's standard ones. */
  readonly isMeasured: boolean;
  /** The bytes that the quantized tensors may take, if not those of the standard types. */
  readonly budget?: number;
}

/** The steps and the text that rounding reads. */
export interface RoundingSources {
  /** Without it, the user's model is rounded as it is. */
  readonly fold?: Step;
  /** Without this and `hessians`, each weight goes to its nearest level. */
  readonly calibration?: Calibration;
  /** The shared Hessians, which take the place of a calibration. */
  readonly hessians?: Step;
  /** The backward pass, which measured types and guided rounding need. */
  readonly losses?: Step<Losses>;
}

/** Rounds the weights to `grid`, or to the types of an `allocation`. */
export function gptqStep(
  run: Run,
  grid: Grid,
  { fold, calibration, hessians, losses }: RoundingSources,
  allocation?: AllocationPlan,
): Step<GptqSummary> {
  const headroom = needsInputBounds(run.recipe.scheme) ? HEADROOM : undefined;
  return {
    ...gptqKey(run, {
      fold,
      calibration,
      hessians,
      losses,
      tiedHead: allocation?.tied,
      budget: allocation?.budget,
      headroom,
    }),
    async build(work: RoundingJob["work"], input): Promise<GptqSummary> {
      using folded = fold && await openFolded(input(fold));
      const model = folded ?? run.model;
      const finishedBlocks = work.resumed?.state ?? [];
      const types = allocation && chooseTypes(run, allocation, model, losses && input(losses).summary);
      const guides = losses && run.recipe.rounding.isGuided ? await readGuides(input(losses)) : () => undefined;
      const storedHessian: RoundingJob["storedHessian"] = hessians &&
        ((site) => readHessian(run.backend, input(hessians), site));
      const oneGridJob: RoundingJob = { run, model, work, finishedBlocks, guides, storedHessian, gridFor: () => grid };
      const job = types ? withTensorTypes(oneGridJob, allocation, types) : oneGridJob;
      if (calibration) await calibrateBlocks(job, calibration, await calibration.read(input));
      else await roundBlocksWithoutPass(job);
      return types ? { noise: finishedBlocks, types } : { noise: finishedBlocks };
    },
  };
}

function chooseTypes({ recipe }: Run, allocation: AllocationPlan, model: Model, losses?: Losses): TypesByTensor {
  const { tensorTypes, tied, isMeasured, budget } = allocation;
  const chooser = new TypeChooser(tensorTypes, modelInFile(model, tied), recipe.weightFormat as ServedWeights);
  if (!isMeasured) return chooser.standard();
  const expected = recipe.rounding.refinement ? lossesUnderGptq(losses!, model.decoder) : losses!;
  return budget === undefined ? chooser.atStandardSize(expected) : chooser.within(budget, expected);
}

/** Makes a job round each tensor to its own type, the embeddings and the head included. */
function withTensorTypes(job: RoundingJob, { tensorTypes, tied }: AllocationPlan, types: TypesByTensor): RoundingJob {
  const { run, model, work, guides } = job;
  const { scaleSearch } = run.recipe.weightFormat as ServedWeights;
  const gridFor = (tensor: string): Grid => {
    const type = tensorTypes.named(typeOf(types, tensor)!);
    if (largestTile(model.decoder, tensor)) return tiledGrid(type.grid(), type.blockSize);
    return type.grid(arrangementOf(model.decoder, tensor).columnOrder, scaleSearch);
  };
  const tables = { model, types, tensorTypes, tied, guides, gridFor };
  return {
    ...job,
    gridFor,
    roundTables: (hessian) => work.write(TABLES_FILE, (path) => writeTables(run, path, tables, hessian)),
  };
}
