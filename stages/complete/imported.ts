/**
 * Reads the rotations of `--rotations FILE`. The file follows SpinQuant's convention, in which a matrix multiplies row
 * vectors, so it holds the transpose of each of our rotations.
 */
import { type Matrix, toF64 } from "../../base/array.ts";
import { InputError } from "../../base/errors.ts";
import { Random } from "../../base/random.ts";
import { SafetensorsFile } from "../../formats/safetensors.ts";
import { addScaled, identity, multiply, squaredNorm, transpose } from "../../kernels/linalg/mod.ts";
import { quote } from "../../models/config.ts";
import type { Decoder } from "../../models/decoder.ts";
import { fromDense } from "../../models/rotations/dense_rotation.ts";
import { initialRotation, layerOf, rotationNames, rotationWidth } from "../../models/rotations/names.ts";
import type { Rotation } from "../../models/rotations/rotation.ts";
import type { Step } from "../../workflow/graph.ts";
import { importedRotationsKey } from "../keys.ts";
import type { Run } from "../run.ts";
import { type CompleteSummary, ROTATIONS } from "./artifact.ts";

/** A matrix is refused if its `orthogonalityError` is above this. A rotation that was saved in bf16 passes. */
const MAX_ACCEPTED_ERROR = 5e-3;
/** Rounding to f32 leaves this error. A matrix with a larger one is made orthogonal, or it would change the logits. */
const F32_ERROR = 1e-6;
/** Each Newton step squares the error, so this many are more than an accepted matrix needs. */
const MAX_NEWTON_STEPS = 4;
/** The number of random vectors on which the error is estimated. */
const TEST_VECTORS = 32;

/** One rotation in a file of SpinQuant's. */
interface SpinQuantTensor {
  /** Our name for the rotation, such as `r2.0`. */
  readonly name: string;
  /** The name of its tensor in the file. */
  readonly stored: string;
  /** The tensor is `[size, size]`. */
  readonly size: number;
}

/** Lists the tensors that a file of rotations must hold for this model. */
export function spinQuantTensors(decoder: Decoder): SpinQuantTensor[] {
  return rotationNames(decoder).map((name) => ({
    name,
    stored: name === "r1" ? "R1" : `model.layers.${layerOf(name)}.self_attn.R2`,
    size: rotationWidth(name, decoder),
  }));
}

/** Checks the file at `path` against the model, and returns a step that takes the place of the complete stage. */
export async function importedRotationsStep({ model: { decoder } }: Run, path: string, hash: string): Promise<Step> {
  const tensors = spinQuantTensors(decoder);
  await checkFile(path, tensors);
  return {
    ...importedRotationsKey(hash),
    async build(work): Promise<CompleteSummary> {
      using file = await SafetensorsFile.open(path);
      const rotations: Record<string, Rotation> = {};
      for (const { name, stored } of tensors) {
        const matrix = await orthogonalized(transpose(toF64(await file.readF32(stored))));
        rotations[name] = await fromDense(matrix, initialRotation(name, decoder, 0));
      }
      await ROTATIONS.write(work, rotations);
      return { learned: 0 };
    },
  };
}

/** Throws unless the file holds exactly these tensors, and each is a nearly orthogonal matrix of the right size. */
async function checkFile(path: string, tensors: readonly SpinQuantTensor[]): Promise<void> {
  using file = await SafetensorsFile.open(path).catch((error) => {
    const isPyTorchFile = error instanceof InputError && /\.(bin|pth?)$/.test(path);
    if (!isPyTorchFile) throw error;
    throw new InputError(
      `--rotations takes safetensors, and ${path} is not. ` +
        "Convert it: safetensors.torch.save_file(torch.load(FILE), OUT).",
    );
  });
  const refusal = (cause: string): InputError =>
    new InputError(
      `--rotations ${path} ${cause}. It must hold orthogonal matrices for this model: "R1", and ` +
        `"model.layers.N.self_attn.R2" for N from 0 to ${layerOf(tensors.at(-1)!.name)}.`,
    );
  const unknown = file.tensors.keys().find((name) => !tensors.some(({ stored }) => stored === name));
  if (unknown !== undefined) throw refusal(`has the unknown tensor ${quote(unknown)}`);
  for (const { stored, size } of tensors) {
    const shape = file.tensors.get(stored)?.shape;
    if (!shape) throw refusal(`lacks "${stored}"`);
    const hasRightShape = shape.length === 2 && shape.every((length) => length === size);
    if (!hasRightShape) throw refusal(`has "${stored}" as [${shape}], not [${size},${size}]`);
    const error = await orthogonalityError(toF64(await file.readF32(stored)));
    if (!Number.isFinite(error)) throw refusal(`has NaN or infinity in "${stored}"`);
    if (error > MAX_ACCEPTED_ERROR) {
      throw refusal(`has a "${stored}" that is ${error.toPrecision(2)} away from orthogonal`);
    }
  }
}

/** Gives ‖RᵀRx − x‖ / ‖x‖ over some random vectors x. That takes O(d²) time, where forming RᵀR would take O(d³). */
async function orthogonalityError(matrix: Matrix): Promise<number> {
  const [size] = matrix.shape;
  const x = toF64({ data: new Random(0, "orthogonality").normals(TEST_VECTORS * size), shape: [TEST_VECTORS, size] });
  const roundTrip = await multiply(await multiply(x, matrix, { transposeB: true }), matrix);
  return Math.sqrt(squaredNorm(addScaled(roundTrip, x, -1)) / squaredNorm(x));
}

/** Gives the nearest orthogonal matrix, by the Newton iteration R ← R − R (RᵀR − I) / 2. */
async function orthogonalized(matrix: Matrix): Promise<Matrix> {
  for (let step = 0; step < MAX_NEWTON_STEPS; step++) {
    if (await orthogonalityError(matrix) <= F32_ERROR) break;
    const gram = await multiply(matrix, matrix, { transposeA: true });
    const excess = addScaled(gram, identity(matrix.shape[0]), -1);
    matrix = addScaled(matrix, await multiply(matrix, excess), -0.5);
  }
  return matrix;
}
