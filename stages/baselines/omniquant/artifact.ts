/**
 * The files that OmniQuant's training writes. They hold an unquantized model in the format of the fold stage, and the
 * file of each block also has that block's learned parameters and losses.
 */
import { type NdArray, spans } from "../../../base/array.ts";
import { mapValues, withPrefix } from "../../../base/records.ts";
import { type FloatDtype, roundTo } from "../../../formats/floats.ts";
import { SafetensorsWriter, writeSafetensors } from "../../../formats/safetensors.ts";
import type { Model } from "../../../models/decoder.ts";
import type { BlockNoise } from "../../../models/noise.ts";
import type { Workspace } from "../../../workflow/store.ts";
import { blockFile } from "../../arrays.ts";
import { checkFolded, type FoldedModelDescription, writeDescription } from "../../fold/artifact.ts";

/** The embeddings and the head are copied about this many elements at a time, to keep memory use low. */
const COPY_CHUNK_FLOATS = 2 ** 21;

/** The summary of OmniQuant's training. */
export interface OmniSummary extends FoldedModelDescription {
  /** For each block, the mean squared error of its output in every epoch. */
  readonly losses: number[][];
  /** For each block, its quantization noise after training. */
  readonly noise: BlockNoise[];
}

/** The prefix under which a block's learned parameters and `losses` are stored. */
export function learnedPrefix(layer: number): string {
  return `learned.${layer}.`;
}

/**
 * Stores a block's `tensors` and what was `learned` for it. Returns the tensors as a reader will get them, which is
 * with the weights rounded to the model's dtype.
 */
export async function writeBlock(
  work: Workspace,
  model: Model,
  layer: number,
  tensors: Record<string, NdArray>,
  learned: Record<string, NdArray>,
): Promise<Record<string, NdArray>> {
  const typedTensors = mapValues(tensors, (array, name) => {
    checkFolded(`blocks.${layer}.${name}`, array.data);
    return { ...array, dtype: storedDtype(model, name.endsWith(".weight")) };
  });
  const arrays = { ...withPrefix(`blocks.${layer}.`, typedTensors), ...withPrefix(learnedPrefix(layer), learned) };
  await work.write(blockFile(layer), (path) => writeSafetensors(path, arrays));
  return mapValues(typedTensors, ({ data, shape, dtype }) => ({ data: roundTo(dtype, data), shape }));
}

/** Copies the embeddings, the last norm and the head, which OmniQuant does not change, and writes the description. */
export async function writeOutsideBlocks(work: Workspace, model: Model): Promise<FoldedModelDescription> {
  const shapes = [...model.shapes].filter(([name]) => !name.startsWith("blocks."));
  await work.write("ends.safetensors", async (path) => {
    const layout = shapes.map(([name, shape]) => [name, { shape, dtype: storedDtype(model, shape.length > 1) }]);
    await using writer = await SafetensorsWriter.create(path, Object.fromEntries(layout));
    for (const [name, shape] of shapes) {
      const rowsPerChunk = Math.ceil(COPY_CHUNK_FLOATS / (shape[1] ?? 1));
      for (const rows of spans(shape[0], rowsPerChunk)) await writer.append(name, await model.read(name, rows));
    }
    await writer.finish();
  });
  return await writeDescription(work, { ...model.decoder, tied: false }, model.dtype);
}

/** Weight matrices keep the model's dtype. Gains and biases are small, and are stored in f32. */
function storedDtype(model: Model, isWeightMatrix: boolean): FloatDtype {
  return isWeightMatrix ? model.dtype.toUpperCase() as FloatDtype : "F32";
}
