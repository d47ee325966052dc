/** OmniQuant's artifact: a folded model. A block's file also has what was learned for it, under `learned.N.`. */
import { type NdArray, spans } from "../../../base/array.ts";
import { mapValues, underPrefix, withPrefix } from "../../../base/records.ts";
import { type FloatDtype, roundTo } from "../../../formats/floats.ts";
import { SafetensorsWriter, writeSafetensors } from "../../../formats/safetensors.ts";
import type { Backend } from "../../../kernels/backend.ts";
import type { Model } from "../../../models/decoder.ts";
import type { IntegerGrid } from "../../../models/grids/integer.ts";
import type { QuantizedBlock } from "../../../models/network.ts";
import { linearsOf, type Site } from "../../../models/sites.ts";
import type { Workspace } from "../../../workflow/store.ts";
import { blockFile } from "../../arrays.ts";
import { checkFolded, type Description, writeDescription } from "../../fold/artifact.ts";
import type { Parameters } from "./block_error.ts";
import { clippedCodes, type Clipping } from "./learned_clipping.ts";

/** Floats of a table that are copied at a time. */
const PIECE = 2 ** 21;

/** The prefix of a block's learned parameters and `losses`. */
export function learnedPrefix(layer: number): string {
  return `learned.${layer}.`;
}

/** Stores a block, and returns its tensors as they will be read back: with weights rounded to the model's type. */
export async function writeBlock(
  work: Workspace,
  model: Model,
  layer: number,
  tensors: Record<string, NdArray>,
  learned: Parameters,
): Promise<Record<string, NdArray>> {
  const stored = mapValues(tensors, (array, name) => {
    checkFolded(`blocks.${layer}.${name}`, array.data);
    return { ...array, dtype: storedType(model, name.endsWith(".weight")) };
  });
  const arrays = { ...withPrefix(`blocks.${layer}.`, stored), ...withPrefix(learnedPrefix(layer), learned) };
  await work.write(blockFile(layer), (path) => writeSafetensors(path, arrays));
  return mapValues(stored, ({ data, shape, dtype }) => ({ data: roundTo(dtype, data), shape }));
}

/** Copies all that is outside the blocks, and describes the model. */
export async function writeEnds(work: Workspace, model: Model): Promise<Description> {
  const ends = [...model.shapes].filter(([name]) => !name.startsWith("blocks."));
  await work.write("ends.safetensors", async (path) => {
    const layout = ends.map(([name, shape]) => [name, { shape, dtype: storedType(model, shape.length > 1) }]);
    await using writer = await SafetensorsWriter.create(path, Object.fromEntries(layout));
    for (const [name, [height, width = 1]] of ends) {
      for (const rows of spans(height, Math.ceil(PIECE / width))) {
        await writer.append(name, await model.read(name, rows));
      }
    }
    await writer.finish();
  });
  return await writeDescription(work, { ...model.decoder, tied: false }, model.dtype);
}

/** The codes of a stored block's weights, under their `learned` clipping. */
export async function codesOf(
  backend: Backend,
  sites: readonly Site[],
  tensors: Record<string, NdArray>,
  learned: Parameters,
  grid: IntegerGrid,
): Promise<QuantizedBlock> {
  const quantized: QuantizedBlock = {};
  for (const linear of linearsOf(...sites)) {
    const { upper, lower } = underPrefix(`${linear}.`, learned) as Clipping;
    quantized[linear] = await clippedCodes(backend, tensors[`${linear}.weight`], { upper, lower }, grid);
  }
  return quantized;
}

function storedType({ dtype }: Model, isWeight: boolean): FloatDtype {
  return isWeight ? dtype.toUpperCase() as FloatDtype : "F32";
}
