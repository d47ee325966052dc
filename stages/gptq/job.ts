import type { Tensor } from "../../kernels/tensor.ts";
import type { Model } from "../../models/decoder.ts";
import type { Grid } from "../../models/grids/grid.ts";
import type { Workspace } from "../../workflow/store.ts";
import type { Run } from "../run.ts";
import type { RoundedBlock } from "./artifact.ts";
import type { Guides } from "./guides.ts";

/** The rounding of one model's weights. */
export interface RoundingJob {
  readonly run: Run;
  /** The model to round, with any transforms folded in. */
  readonly model: Model;
  readonly work: Workspace<RoundedBlock[]>;
  /** The error of each block that is rounded and stored. A job that resumes starts with some. */
  readonly finishedBlocks: RoundedBlock[];
  readonly guides: Guides;
  /** The grid of a weight, by its name in the model. */
  gridFor(tensor: string): Grid;
  /** Present if the Hessians are shared. It reads one by the name of its site in the model, and the caller owns it. */
  readonly storedHessian?: (site: string) => Promise<Tensor>;
  /**
   * Rounds and stores the embeddings and the head, in a format that quantizes those. It rounds the head by GPTQ if it
   * gets the Hessian of the head's input, and frees that.
   */
  readonly roundTables?: (headHessian?: Tensor) => Promise<void>;
}
