/** Rotations from a file in SpinQuant's convention, which multiplies row vectors: it stores the transpose of our R. */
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

/** A matrix may be this far from orthogonal, which lets in one that was saved in bf16. */
const TOLERANCE = 5e-3;
/** What rounding to f32 leaves. A matrix that is further off is made orthogonal, or the logits would move. */
const EXACT = 1e-6;
const PROBES = 32;

/** Each of a model's rotations: our name, SpinQuant's, and its size. */
export function spinQuantTensors(decoder: Decoder): { name: string; stored: string; size: number }[] {
  return rotationNames(decoder).map((name) => ({
    name,
    stored: name === "r1" ? "R1" : `model.layers.${layerOf(name)}.self_attn.R2`,
    size: rotationWidth(name, decoder),
  }));
}

/** Checks the file at `path` against the model, and gives the step that stands in for the stage complete. */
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

async function checkFile(path: string, tensors: ReturnType<typeof spinQuantTensors>): Promise<void> {
  using file = await SafetensorsFile.open(path).catch((error) => {
    if (!(error instanceof InputError && /\.(bin|pth?)$/.test(path))) throw error;
    throw new InputError(
      `--rotations takes safetensors, and ${path} is not. Convert it: safetensors.torch.save_file(torch.load(FILE), OUT).`,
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
    if (`${shape}` !== `${[size, size]}`) throw refusal(`has "${stored}" as [${shape}], not [${size},${size}]`);
    const error = await orthogonalityError(toF64(await file.readF32(stored)));
    if (!Number.isFinite(error)) throw refusal(`has NaN or infinity in "${stored}"`);
    if (error > TOLERANCE) throw refusal(`has a "${stored}" that is ${error.toPrecision(2)} away from orthogonal`);
  }
}

/** ‖RᵀR x − x‖ / ‖x‖ over some random x, which costs d² where the whole of RᵀR would cost d³. */
async function orthogonalityError(matrix: Matrix): Promise<number> {
  const [size] = matrix.shape;
  const x = toF64({ data: new Random(0, "orthogonality").normals(PROBES * size), shape: [PROBES, size] });
  const back = await multiply(await multiply(x, matrix, { transposeB: true }), matrix);
  return Math.sqrt(squaredNorm(addScaled(back, x, -1)) / squaredNorm(x));
}

/** The nearest orthogonal matrix, by Newton's R ← R − R (RᵀR − I) / 2, which squares the error each time. */
async function orthogonalized(matrix: Matrix): Promise<Matrix> {
  for (let round = 0; round < 4 && await orthogonalityError(matrix) > EXACT; round++) {
    const excess = addScaled(await multiply(matrix, matrix, { transposeA: true }), identity(matrix.shape[0]), -1);
    matrix = addScaled(matrix, await multiply(matrix, excess), -0.5);
  }
  return matrix;
}
