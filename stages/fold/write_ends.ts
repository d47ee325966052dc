/** Folds and writes the two ends of a model, which are all its tensors outside the blocks. */
import { type NdArray, spans } from "../../base/array.ts";
import { withPrefix } from "../../base/records.ts";
import { SafetensorsWriter, type TensorInfo } from "../../formats/safetensors.ts";
import { forEachInLanes } from "../../kernels/lanes.ts";
import type { Model } from "../../models/decoder.ts";
import { loadTensor } from "../../models/load_block.ts";
import { readGroup } from "../../models/read_tensors.ts";
import type { Rotation } from "../../models/rotations/rotation.ts";
import { streamWriterTransforms } from "../../models/transforms/fold_plan.ts";
import { foldOnDevice } from "../../models/transforms/folding.ts";
import { rotationTransform } from "../../models/transforms/rotation_transform.ts";
import type { Transform } from "../../models/transforms/transform.ts";
import type { Run } from "../run.ts";
import { appendFinite, HALVES_PER_READ_BACK, SAFETENSORS_DTYPES } from "./write_block.ts";

export const ENDS_FILE = "ends.safetensors";

/** A CPU folds this many floats of a matrix at a time. A GPU folds as many as it reads back at once. */
const CPU_PIECE_FLOATS = 2 ** 20;
/** A piece exists three times in f32 while it is folded: as the input, as an intermediate result and as the output. */
const PIECE_BYTES = 3 * 4 * CPU_PIECE_FLOATS;

/**
 * Writes the embeddings, the final norm and the head. With `r1`, the embeddings are rotated, and the head absorbs the
 * final norm's gain and bias and the inverse rotation. The head is always stored apart from the embeddings, even if the
 * model ties them, since only the head takes that gain.
 */
export async function writeEnds(run: Run, path: string, r1?: Rotation): Promise<void> {
  const { model } = run;
  const finalNorm = await readGroup(model, "norm.");
  const matrices = transformsOfMatrices(model, finalNorm, r1);
  const unchanged = r1 ? {} : withPrefix("norm.", finalNorm);
  Object.assign(unchanged, withPrefix("layerInputs.norm.", await readGroup(model, "layerInputs.norm.")));

  const layout: Record<string, TensorInfo> = {};
  for (const name of Object.keys(matrices)) {
    layout[name] = { dtype: SAFETENSORS_DTYPES[model.dtype], shape: model.shapes.get(name)! };
  }
  for (const [name, { shape }] of Object.entries(unchanged)) layout[name] = { dtype: "F32", shape };
  const headAbsorbsBias = r1 !== undefined && "bias" in finalNorm;
  if (model.shapes.has("head.bias") || headAbsorbsBias) {
    layout["head.bias"] = { dtype: "F32", shape: [model.decoder.vocabulary] };
  }

  await using writer = await SafetensorsWriter.create(path, layout);
  for (const [name, array] of Object.entries(unchanged)) await writer.append(name, array);
  for (const [name, transforms] of Object.entries(matrices)) await foldMatrix(run, writer, name, transforms);
  await writer.finish();
}

/** Lists the large matrices outside the blocks, each with the transforms to fold into its rows. */
function transformsOfMatrices(
  model: Model,
  finalNorm: Record<string, NdArray>,
  r1?: Rotation,
): Record<string, Transform[]> {
  const forEmbeddings = r1 ? streamWriterTransforms(model.decoder, r1) : [];
  const matrices: Record<string, Transform[]> = { embedding: forEmbeddings };
  if (model.shapes.has("positions")) matrices.positions = forEmbeddings;
  matrices["head.weight"] = r1 ? [{ scale: finalNorm.gain, shift: finalNorm.bias }, rotationTransform(r1)] : [];
  if (model.decoder.layerInputs) {
    matrices["layerInputs.table"] = [];
    matrices["layerInputs.projection.weight"] = [];
  }
  return matrices;
}

/** Reads, folds and writes a matrix in pieces of some rows, so that the whole of it is never in memory. */
async function foldMatrix(
  { backend, model }: Run,
  writer: SafetensorsWriter,
  name: string,
  transforms: Transform[],
): Promise<void> {
  const [height, width] = model.shapes.get(name)!;
  const hasBias = name === "head.weight" && model.shapes.has("head.bias");
  const pieceFloats = backend.capabilities.slowReadBacks ? HALVES_PER_READ_BACK : CPU_PIECE_FLOATS;
  const pieces = spans(height, Math.floor(pieceFloats / width));
  await forEachInLanes(backend, pieces, PIECE_BYTES, async ([firstRow, endRow], earlier) => {
    const bias = hasBias ? await model.read("head.bias", [firstRow, endRow]) : undefined;
    using weight = await loadTensor(backend, model, name, [firstRow, endRow]);
    const folded = await foldOnDevice(backend, weight, bias, { inputs: transforms });
    using foldedWeight = folded.weight;
    // Several pieces may be folded at once, but they must be appended in their order.
    await earlier;
    await appendFinite(backend, writer, { name, dtype: SAFETENSORS_DTYPES[model.dtype] }, foldedWeight);
    if (folded.bias) await writer.append("head.bias", folded.bias);
  });
}
