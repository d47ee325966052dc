/** `--format mlx`: a checkpoint for mlx-lm, which runs on Apple silicon. It holds the very weights that eval scored. */
import { sizeOf, sumOf } from "../../../base/array.ts";
import { mlxLayout } from "../../../models/families/mlx_layout.ts";
import { familyOf } from "../../../models/families/registry.ts";
import { typeOf } from "../../../models/grids/allocation.ts";
import { mlxType } from "../../../models/grids/mlx/types.ts";
import { quantizedBytes } from "../../../models/grids/served/mlx_lm.ts";
import { quantizedModelBytes } from "../../pipeline/model_size.ts";
import { asCheckpointModel, storedTensors, untyingNotes } from "../checkpoint_model.ts";
import { embeddingObstacles } from "../embeddings.ts";
import {
  type Obstacle,
  onlineObstacles,
  type OutputFormat,
  type PlannedRun,
  quantizerObstacles,
  refusal,
  refuseIfAny,
  servedWeightsOf,
  type Writer,
} from "../format.ts";
import { layerNormObstacles } from "../layer_norm.ts";
import { withSourceFiles } from "../source_files.ts";
import { towerNotes } from "../towers.ts";
import { type Entry, SHARD_BYTES, writeShards } from "../weight_files.ts";
import { architectureNotes, architectureObstacles, mlxConfig, type QuantizedModule, weightsByType } from "./config.ts";
import { modulePath, quantizedEntry, unquantizedEntry } from "./tensors.ts";

export const mlx: OutputFormat = { writerFor, estimateBytes: quantizedModelBytes };

const USAGE = {
  language: "sh",
  lines: ['mlx_lm.generate --model FOLDER --prompt "Hello"', "# or", "mlx_lm.server --model FOLDER"],
};

async function writerFor(planned: PlannedRun): Promise<Writer> {
  const { checkpoint, run } = planned;
  const { family } = checkpoint.decoder;
  const architecture = familyOf(checkpoint.decoder).mlx;
  if (!architecture) throw refusal("mlx", [{ cause: `It is not written for ${family} models` }]);
  refuseIfAny("mlx", [
    ...gridObstacles(planned),
    ...onlineObstacles(planned),
    ...quantizerObstacles(planned),
    ...await layerNormObstacles(planned, { quantized: true }),
    ...await embeddingObstacles(planned),
    ...architectureObstacles(architecture, planned),
  ]);

  return await withSourceFiles(planned, async (folder, finished) => {
    const model = await asCheckpointModel(planned, finished);
    const allocation = finished.network.typeAllocation!;
    const entries: Entry[] = [];
    const modules: QuantizedModule[] = [];
    for (const tensor of storedTensors(model, mlxLayout(family, checkpoint.layout))) {
      const typeName = typeOf(allocation.types, tensor.parts[0]);
      if (!typeName) {
        entries.push(unquantizedEntry(model, tensor));
        continue;
      }
      const type = mlxType(typeName);
      entries.push(quantizedEntry(model, tensor, type, allocation));
      modules.push({ path: modulePath(tensor), type, weights: sizeOf(tensor.shape) });
    }
    await writeShards(folder, entries, run.reporter, SHARD_BYTES, "mlx");
    const bytesPerHeadWeight = quantizedBytes(mlxType(allocation.types["head.weight"]), 1, model);
    return {
      config: mlxConfig(architecture, checkpoint, model, modules),
      consumers: ["mlx-lm"],
      usage: USAGE,
      notes: [
        typeNote(modules),
        ...untyingNotes(planned, model.decoder.tied, bytesPerHeadWeight),
        ...towerNotes(planned, { exported: false }),
        ...architectureNotes(architecture, checkpoint),
      ],
    };
  });
}

/** An obstacle unless the weights are rounded to one of MLX's formats. */
function gridObstacles(planned: PlannedRun): Obstacle[] {
  if (servedWeightsOf(planned)?.format.writer.name === "mlx") return [];
  const { options, recipe } = planned.run;
  const cause = recipe.weightFormat
    ? `It has no type for --grid ${options.grid}`
    : `It holds quantized weights, and --bits ${options.bits} leaves them as they are`;
  return [{ cause }];
}

function typeNote(modules: readonly QuantizedModule[]): string {
  const total = sumOf(modules, ({ weights }) => weights);
  const shares = weightsByType(modules).map(({ type, weights }) =>
    `${type.name} for ${(100 * weights / total).toFixed(1)}%`
  );
  return `Its modules' types are ${shares.join(", ")} of the quantized weights.`;
}
