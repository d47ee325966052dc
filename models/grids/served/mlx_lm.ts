/** The modules of an MLX file, and the types and the size that `mlx_lm.convert` gives them. */
import { sizeOf, sumOf } from "../../../base/array.ts";
import { type FloatDtype, roundTo } from "../../../formats/floats.ts";
import { LAYER_INPUT } from "../../block_tensors.ts";
import { type Decoder, type FloatType, linearTensor, type Model } from "../../decoder.ts";
import { tensorSources } from "../../families/layout.ts";
import { mlxLayout } from "../../families/mlx_layout.ts";
import { describeConfig, familyOf } from "../../families/registry.ts";
import { expertPrefix } from "../../sites.ts";
import type { BlockType } from "../block_type.ts";
import { type MlxType, mlxTypesFor } from "../mlx/types.ts";
import { largestTile } from "../transposed_heads.ts";
import type { FileTensor, ModelInFile } from "./format.ts";

/**
 * GPT-2's positions, and the layers that take in Gemma 4's per-layer inputs. They are small, and are rounded without a
 * Hessian, so we give them 8 bits.
 */
const SMALL_MATRICES = new RegExp(
  `^positions$|(^layerInputs\\.projection|\\.${LAYER_INPUT.gate}|\\.${LAYER_INPUT.projection})\\.weight$`,
);

const FLOAT_BYTES = { f32: 4, f16: 2, bf16: 2 };
const FLOAT_DTYPES: Readonly<Record<FloatType, FloatDtype>> = { f32: "F32", f16: "F16", bf16: "BF16" };

/** The type with so many bits for rows of this width, if a group divides it. */
function typeWith(bits: number, width: number): MlxType | undefined {
  return mlxTypesFor(width).find((type) => type.bits === bits);
}

/** The bits that mlx-lm gives a matrix in a file whose main type has `mainBits`. */
function bitsOf(decoder: Decoder, tensor: string, mainBits: number): number {
  return familyOf(decoder).mlx?.eightBitTensors?.test(tensor) ? 8 : mainBits;
}

/**
 * Lists the modules that we quantize, each with its standard type. Their labels are their paths in the file of a model
 * without towers. Routers and small gates are not among them.
 */
export function quantizedModules(decoder: Decoder, mainBits: number): FileTensor<MlxType>[] {
  const { family, tied } = decoder;
  // The names of a family's modules do not depend on its config.
  const layout = mlxLayout(family, describeConfig({ model_type: family }).layout);
  const sourcesByModule = Map.groupBy(tensorSources(decoder, layout), ([, source]) => source.name);
  const modules: FileTensor<MlxType>[] = [];
  for (const [storedName, sources] of sourcesByModule) {
    const [[tensor, { storedShape }]] = sources;
    const isMeasured = ["embedding", "head.weight"].includes(tensor) ||
      linearTensor(decoder, tensor)?.part === "weight";
    const isSmall = SMALL_MATRICES.test(tensor);
    if (!isMeasured && !isSmall && tensor !== "layerInputs.table") continue;
    // A scale for a whole tile takes more bits. Such a tensor is small too.
    const tile = largestTile(decoder, tensor);
    const width = tile ?? storedShape.at(-1)!;
    const type = typeWith(isSmall || tile ? 8 : bitsOf(decoder, tensor, mainBits), width);
    if (!type || (tied && tensor === "head.weight")) continue;

    const labels = [storedName];
    const names = new Set(sources.map(([name]) => name.replace(/expert\.\d+\./, expertPrefix())));
    if (tied && tensor === "embedding") {
      labels.push(`${layout.head}.weight`);
      names.add("head.weight");
    }
    const isFixed = !isMeasured || tile !== undefined;
    modules.push({ labels, names: [...names], rows: sizeOf(storedShape) / width, width, type, isFixed });
  }
  return modules;
}

/**
 * The type in which a file holds a tensor that is not quantized. It is the model's, because a single f32 norm would make
 * MLX compute all later layers in f32. mlx-lm makes exceptions for rates of decay and for a router's selection bias.
 */
export function floatTypeInMlx(tensor: string, dtype: FloatType): FloatType {
  return /\.(logRate|selectionBias)$/.test(tensor) ? "f32" : dtype;
}

/** Rounds the values of a tensor that is not quantized to those that mlx-lm reads from the file. */
export function valuesInMlx(
  { decoder, dtype }: Pick<Model, "decoder" | "dtype">,
  tensor: string,
  values: Float32Array,
): Float32Array {
  const type = FLOAT_DTYPES[floatTypeInMlx(tensor, dtype)];
  const holdsGainLessOne = decoder.family === "gemma3_text" && tensor.endsWith(".gain");
  if (!holdsGainLessOne) return roundTo(type, values);
  return roundTo(type, values.map((gain) => gain - 1)).map((stored) => stored + 1);
}

/** The bytes of so many weights in a type. Each group has a scale and a bias of the model's float type. */
export function quantizedBytes(type: BlockType, weights: number, { dtype }: Pick<Model, "dtype">): number {
  return weights * type.grid().bits / 8 + 2 * FLOAT_BYTES[dtype] * weights / type.blockSize;
}

/** The bytes of a tensor that is not quantized. */
export function floatBytes(tensor: string, shape: readonly number[], dtype: FloatType): number {
  return FLOAT_BYTES[floatTypeInMlx(tensor, dtype)] * sizeOf(shape);
}

/**
 * The bytes of the tensors in mlx-lm's own file. It quantizes every matrix, routers included. Where it leaves a matrix in
 * floats because 64 does not divide its width, this counts groups of 32, so that the size follows the bits.
 */
export function mlxLmTensorBytes(model: ModelInFile, mainBits: number): number {
  const { decoder, dtype, shapes } = model;
  const tensors = [...shapes].filter(([name]) => !(decoder.tied && name === "head.weight"));
  return sumOf(tensors, ([name, shape]) => {
    const type = shape.length === 2 ? typeWith(bitsOf(decoder, name, mainBits), shape[1]) : undefined;
    return type ? quantizedBytes(type, sizeOf(shape), model) : FLOAT_BYTES[dtype] * sizeOf(shape);
  });
}
