/** `--format compressed-tensors`: the checkpoints of the library of that name, which transformers and vLLM load. */
import { quantizedModelBytes } from "../../pipeline/model_size.ts";
import { servedFormat } from "../../../models/grids/served.ts";
import type { CompressedTensorsSettings } from "../../../models/grids/served/compressed_tensors.ts";
import { writerSettings } from "../../../models/grids/served/format.ts";
import { embeddingObstacles } from "../embeddings.ts";
import { type OutputFormat, type PlannedRun, refuseIfAny, type Writer } from "../format.ts";
import { withSourceFiles } from "../source_files.ts";
import { floatWriter } from "./floats.ts";
import { integerWriter } from "./integers.ts";
import { packedLayout } from "./modules.ts";
import { obstaclesOf } from "./obstacles.ts";

export const compressedTensors: OutputFormat = { writerFor, estimateBytes: quantizedModelBytes };

async function writerFor(planned: PlannedRun): Promise<Writer> {
  const layout = packedLayout(planned.checkpoint);
  const format = servedFormat(planned.run.options.grid);
  const floats = writerSettings<CompressedTensorsSettings>(format, "compressed-tensors")?.floats;
  refuseIfAny("compressed-tensors", [...obstaclesOf(planned, layout, floats), ...await embeddingObstacles(planned)]);
  const write = floats ? floatWriter(planned, layout, floats) : integerWriter(planned, layout);
  return await withSourceFiles(planned, write);
}
