/** `--format compressed-tensors`: the checkpoints of the library of that name, which transformers and vLLM load. */
import type { Layout } from "../../../models/families/layout.ts";
import { quantizedModelBytes } from "../../pipeline/model_size.ts";
import { asCheckpointModel, isLinearWeight, storedTensors } from "../checkpoint_model.ts";
import { embeddingObstacles } from "../embeddings.ts";
import {
  type FinishedRun,
  type OutputFormat,
  type PlannedRun,
  refuseIfAny,
  type Writer,
  type Written,
} from "../format.ts";
import { withSourceFiles } from "../source_files.ts";
import { floatEntry } from "../weight_files.ts";
import { writeCheckpoint } from "../write_checkpoint.ts";
import { quantizationConfig } from "./config.ts";
import { consumerObstacles, describeConsumers } from "./consumers.ts";
import { floatTypeOf } from "./float_type.ts";
import { floatWeights } from "./floats.ts";
import { hadamardNotes, hadamardsOf, matrixEntries, transformConfig } from "./hadamards.ts";
import { integerWeights } from "./integers.ts";
import { packedLayout } from "./modules.ts";
import { needsOf } from "./needs.ts";
import { obstaclesOf } from "./obstacles.ts";
import { configForVllm } from "./vllm.ts";

export const compressedTensors: OutputFormat = { writerFor, estimateBytes: quantizedModelBytes };

async function writerFor(planned: PlannedRun): Promise<Writer> {
  const layout = packedLayout(planned.checkpoint);
  refuseIfAny("compressed-tensors", [...obstaclesOf(planned, layout), ...await embeddingObstacles(planned)]);
  refuseIfAny("compressed-tensors", consumerObstacles(needsOf(planned, layout)));
  return await withSourceFiles(planned, (folder, finished) => write(folder, planned, finished, layout));
}

async function write(folder: string, planned: PlannedRun, finished: FinishedRun, layout: Layout): Promise<Written> {
  const hadamards = hadamardsOf(finished.network.model);
  const model = await asCheckpointModel(planned, finished, hadamards?.tensors);
  const { decoder } = model;
  // A model may have no input at which `--online blocks` can place a transform.
  const needs = { ...needsOf(planned, layout), hadamards: hadamards !== undefined, isTied: decoder.tied };
  const storage = needs.weights.type === "float"
    ? floatWeights(planned, needs.weights.storage)
    : integerWeights(planned, layout, needs);
  const { dtype, servedAs, note: floatTypeNote } = await floatTypeOf(planned, finished.network);

  const tensors = storedTensors(model, layout);
  const entries = tensors.map((tensor) =>
    isLinearWeight(decoder, tensor.parts[0]) ? storage.entryOf(model, tensor, dtype) : floatEntry(model, tensor, dtype)
  );
  if (hadamards) entries.push(...matrixEntries(hadamards, tensors, dtype));
  const { config, notes } = await writeCheckpoint(folder, planned, finished, { entries, dtype, tied: decoder.tied });

  const transforms = hadamards && transformConfig(hadamards, model, layout);
  const quantization = quantizationConfig({ decoder, layout, needs, storage, transforms });
  const described = describeConsumers(planned, needs, servedAs);
  notes.push(...hadamards ? hadamardNotes(hadamards) : [], ...storage.notes);
  if (floatTypeNote) notes.push(floatTypeNote);
  return {
    ...described,
    config: { ...configForVllm(config, decoder), quantization_config: quantization },
    notes: [...described.notes, ...notes],
  };
}
