/** What every format must respect in a model whose output is its hidden states, and not its logits. */
import { readSentenceModules } from "../../formats/sentence_transformers.ts";
import type { Obstacle, PlannedRun } from "./format.ts";
import { rotatesStream } from "./towers.ts";

/** An obstacle if the model pools its hidden states, and the run changes them so that only its own head fits them. */
export async function embeddingObstacles(planned: PlannedRun): Promise<Obstacle[]> {
  if (!rotatesStream(planned)) return [];
  const modules = await readSentenceModules(planned.repository);
  if (!modules.some(({ kind }) => kind === "Pooling")) return [];
  return [{
    cause: "This embedding model pools its hidden states, which R1 rotates and strips of the last norm's gain",
    fix: { rotation: "none" },
  }];
}
