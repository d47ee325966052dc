/** `--format hf`: the rotated and balanced model, unquantized, as a checkpoint for transformers. */
import { checkpointBytes } from "../pipeline/model_size.ts";
import {
  onlineObstacles,
  type OutputFormat,
  type PlannedRun,
  refuseIfAny,
  type Writer,
  type Written,
} from "./format.ts";
import { layerNormObstacles } from "./layer_norm.ts";
import { asCheckpointModel, storedTensors } from "./checkpoint_model.ts";
import { embeddingObstacles } from "./embeddings.ts";
import { withSourceFiles } from "./source_files.ts";
import { towerObstacles } from "./towers.ts";
import { floatEntry } from "./weight_files.ts";
import { writeCheckpoint } from "./write_checkpoint.ts";

export const hf: OutputFormat = { writerFor, estimateBytes: checkpointBytes, isUnquantized: true };

/** The model card's example of loading a folder in transformers, followed by any `extraLines`. */
export function transformersUsage({ checkpoint }: PlannedRun, ...extraLines: string[]): Written["usage"] {
  const autoClass = checkpoint.layout.towers ? "AutoModelForImageTextToText" : "AutoModelForCausalLM";
  return {
    language: "python",
    lines: [`from transformers import ${autoClass}`, `model = ${autoClass}.from_pretrained("FOLDER")`, ...extraLines],
  };
}

/** Gives the writer of a checkpoint that has the original's architecture and tensor names. */
async function writerFor(planned: PlannedRun): Promise<Writer> {
  const { checkpoint } = planned;
  refuseIfAny("hf", [
    ...onlineObstacles(planned),
    ...await layerNormObstacles(planned, { quantized: false }),
    ...towerObstacles(planned),
    ...await embeddingObstacles(planned),
  ]);
  return await withSourceFiles(planned, async (folder, finished) => {
    const model = await asCheckpointModel(planned, finished);
    const { dtype, decoder } = model;
    const entries = storedTensors(model, checkpoint.layout).map((tensor) => floatEntry(model, tensor, dtype));
    const { config, notes } = await writeCheckpoint(folder, planned, finished, { entries, dtype, tied: decoder.tied });
    notes.unshift(
      "Nothing is quantized in this format, whatever --bits says, and the scores are of this unquantized model.",
    );
    if (decoder.norm !== finished.network.model.decoder.norm) {
      notes.push(
        "R1 is followed by one reflection that keeps the stream's mean at zero, so that LayerNorm leaves it alone.",
      );
    }
    return {
      config,
      consumers: ["transformers", "any tool that reads the original checkpoint"],
      usage: transformersUsage(planned),
      notes,
    };
  });
}
