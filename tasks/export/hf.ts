import { onlineObstacles, type PlannedRun, refuseIfAny, type Writer, type Written } from "./format.ts";
import { layerNormObstacle } from "./layer_norm.ts";
import { asCheckpointModel, storedTensors, untyingNotes } from "./stock.ts";
import { towerEntries, towerNotes, towerObstacle } from "./towers.ts";
import { configFor, floatEntry, FLOATS, writeShards } from "./weight_files.ts";

/** How transformers loads a folder, and any `more` lines. */
export function transformersUsage({ checkpoint }: PlannedRun, ...more: string[]): Written["usage"] {
  const auto = checkpoint.layout.towers ? "AutoModelForImageTextToText" : "AutoModelForCausalLM";
  return {
    language: "python",
    lines: [`from transformers import ${auto}`, `model = ${auto}.from_pretrained("FOLDER")`, ...more],
  };
}

/** The rotated, unquantized checkpoint, in the architecture and under the names of the user's. */
export async function hf(subject: PlannedRun): Promise<Writer> {
  const { checkpoint, run: { reporter } } = subject;
  refuseIfAny("hf", [...onlineObstacles(subject), await layerNormObstacle(subject, false), towerObstacle(subject)]);
  return async (folder, made) => {
    const model = await asCheckpointModel(subject, made);
    const { dtype, decoder: { tied, norm } } = model;
    const entries = storedTensors(model, checkpoint.layout).map((tensor) => floatEntry(model, tensor, dtype));
    await writeShards(folder, [...entries, ...await towerEntries(subject, made)], reporter);
    return {
      config: configFor(checkpoint.config, dtype, tied),
      consumers: ["transformers", "any tool that reads the original checkpoint"],
      usage: transformersUsage(subject),
      notes: [
        "Nothing is quantized in this format, whatever --bits says, and the scores are of this unquantized model.",
        ...untyingNotes(subject, tied, FLOATS[dtype].bytes),
        ...towerNotes(subject, true),
        ...(norm === made.network.model.decoder.norm ? [] : [
          "R1 is followed by one reflection that keeps the stream's mean at zero, so that LayerNorm leaves it alone.",
        ]),
      ],
    };
  };
}
