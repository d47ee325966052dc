/** `--format compressed-tensors`: the checkpoints of the library of that name, which transformers and vLLM load. */
import { quantizedModelBytes } from "../../pipeline/model_size.ts";
import { embeddingObstacles } from "../embeddings.ts";
import { type OutputFormat, type PlannedRun, refuseIfAny, type Writer } from "../format.ts";
import { withSourceFiles } from "../source_files.ts";
import { consumerObstacles } from "./consumers.ts";
import { floatWriter } from "./floats.ts";
import { integerWriter } from "./integers.ts";
import { packedLayout } from "./modules.ts";
import { needsOf } from "./needs.ts";
import { obstaclesOf } from "./obstacles.ts";

export const compressedTensors: OutputFormat = { writerFor, estimateBytes: quantizedModelBytes };

async function writerFor(planned: PlannedRun): Promise<Writer> {
  const layout = packedLayout(planned.checkpoint);
  refuseIfAny("compressed-tensors", [...obstaclesOf(planned, layout), ...await embeddingObstacles(planned)]);
  const needs = needsOf(planned, layout);
  refuseIfAny("compressed-tensors", consumerObstacles(needs));
  const { weights } = needs;
  const write = weights.type === "float"
    ? floatWriter(planned, layout, needs, weights.storage)
    : integerWriter(planned, layout, needs);
  return await withSourceFiles(planned, write);
}
