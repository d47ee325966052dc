import { type NdArray, range, sizeOf, spans } from "../../base/array.ts";
import { mapValues, withPrefix } from "../../base/records.ts";
import { type FloatDtype, halvesAreFinite } from "../../formats/floats.ts";
import { SafetensorsWriter } from "../../formats/safetensors.ts";
import type { Backend } from "../../kernels/backend.ts";
import { isTensor, type Tensor } from "../../kernels/tensor.ts";
import { READ_BACK_CHUNK_FLOATS, viewRows } from "../../kernels/transfer.ts";
import { forEachInTurns } from "../../kernels/turns.ts";
import { type Decoder, sitesOf } from "../../models/decoder.ts";
import { expertsIn } from "../../models/sites.ts";
import type { FoldPlan } from "../../models/transforms/fold_plan.ts";
import type { Workspace } from "../../workflow/store.ts";
import { blockFile, expertsFile } from "../arrays.ts";
import type { Run } from "../run.ts";
import { checkFolded } from "./artifact.ts";

/** The name that safetensors has for each type of a model's weights. */
export const SAFETENSORS_DTYPES = { f32: "F32", f16: "F16", bf16: "BF16" } as const;

/** The back end rounds weights to 16 bits itself, so an array that is read back holds twice as many. */
const HALVES_PER_ARRAY = 2 * READ_BACK_CHUNK_FLOATS;
/** This many such arrays fit into one read-back. */
const ARRAYS_PER_READ_BACK = 2;
export const HALVES_PER_READ_BACK = ARRAYS_PER_READ_BACK * HALVES_PER_ARRAY;

type Shapes = Record<string, readonly number[]>;
type NamedTensors = Iterable<[string, NdArray | Tensor]> | AsyncIterable<[string, NdArray | Tensor]>;

/** Whether an earlier, interrupted run has already written all the files of a block. */
export function isBlockWritten(work: Workspace, decoder: Decoder, layer: number): boolean {
  if (!work.has(blockFile(layer))) return false;
  return !expertsIn(sitesOf(decoder, layer)) || work.has(expertsFile(layer));
}

/** Applies a block's plan to its weights, and writes the result. The block's experts go into a file of their own. */
export async function writeBlock(run: Run, work: Workspace, layer: number, plan: FoldPlan): Promise<void> {
  const writeFile = (file: string, shapes: Shapes, groups: NamedTensors[]): Promise<void> =>
    work.write(file, (path) => writeTensors(run, path, `blocks.${layer}.`, shapes, groups), { aside: true });

  const experts = range(plan.expertCount).map((expert) => plan.applyToExpert(run.backend, expert));
  if (experts.length > 0) await writeFile(expertsFile(layer), plan.expertShapes(), experts);
  using resources = new DisposableStack();
  const tensors = await plan.apply(run.backend, resources);
  const shapes = mapValues(tensors, ({ shape }: NdArray | Tensor) => shape);
  await writeFile(blockFile(layer), shapes, [Object.entries(tensors)]);
}

/**
 * Writes one safetensors file. The weights of linear layers keep the model's type, and all other tensors are f32. As
 * many `groups` of tensors take turns as fill one read-back.
 */
async function writeTensors(
  { backend, model }: Run,
  path: string,
  prefix: string,
  shapes: Shapes,
  groups: readonly NamedTensors[],
): Promise<void> {
  const layout = mapValues(shapes, (shape, name) => {
    const type = name.endsWith(".weight") ? model.dtype : "f32";
    return { dtype: SAFETENSORS_DTYPES[type], shape };
  });
  await using writer = await SafetensorsWriter.create(path, withPrefix(prefix, layout));
  const largestSize = Math.max(...Object.values(shapes).map(sizeOf));
  await forEachInTurns(backend, groups, Math.floor(HALVES_PER_READ_BACK / largestSize), async (tensors) => {
    for await (const [name, tensor] of tensors) {
      await appendFinite(backend, writer, { name: prefix + name, dtype: layout[name].dtype }, tensor);
    }
  });
  await writer.finish();
}

/** Appends rows to a tensor of the file, and throws on NaN or infinity. A device tensor is read back in pieces. */
export async function appendFinite(
  backend: Backend,
  writer: SafetensorsWriter,
  { name, dtype }: { name: string; dtype: FloatDtype },
  rows: NdArray | Tensor,
): Promise<void> {
  const appendF32 = async (pieces: Iterable<NdArray> | AsyncIterable<NdArray>): Promise<void> => {
    for await (const piece of pieces) {
      checkFolded(name, piece.data);
      await writer.append(name, piece);
    }
  };
  if (!isTensor(rows)) return await appendF32([rows]);
  if (dtype === "F32" || !backend.downloadHalves) return await appendF32(viewRows(backend, rows));

  const [height, width] = rows.shape;
  const pieces = spans(height, Math.ceil(HALVES_PER_ARRAY / width));
  await forEachInTurns(backend, pieces, ARRAYS_PER_READ_BACK, async (span) => {
    const piece = backend.rows(rows, ...span);
    const halves = await backend.downloadHalves!(piece, dtype);
    // Only the f32 numbers tell whether folding or rounding has overflowed, which the error must say.
    if (halvesAreFinite(dtype, halves.data)) await writer.appendAndFree(name, halves);
    else await appendF32(viewRows(backend, piece));
  });
}
