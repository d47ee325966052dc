/** The size of a quantized model's files, from its config alone. */
import { sizeOf, sumOf } from "../../base/array.ts";
import { linearTensor } from "../../models/decoder.ts";
import { typeOf } from "../../models/grids/allocation.ts";
import { bytesIn } from "../../models/grids/block_type.ts";
import { tensorTypesOf } from "../../stages/recipe.ts";
import type { ConfigPlan } from "./config_plan.ts";

const FLOAT_BYTES = { f32: 4, f16: 2, bf16: 2 };

/** A GGUF file holds its vocabulary. With its type and its rule for merging, a token takes about this much. */
const GGUF_BYTES_PER_TOKEN = 45;

/** Gives the bytes of a linear layer's weight of this shape. */
export type LinearBytes = (shape: readonly number[]) => number;

/** The size of the model in the format that its grid implies or, for integers, with no bit to spare. */
export function quantizedModelBytes(plan: ConfigPlan): number {
  const { weightFormat } = plan.run.recipe;
  if (!weightFormat) return checkpointBytes(plan);
  if (tensorTypesOf(plan.run.recipe)) return ggufBytes(plan);
  const { grid } = weightFormat;
  return checkpointBytes(plan, (shape) => (grid.bits * sizeOf(shape) + grid.scaleBits(shape)) / 8);
}

/** The size of a checkpoint whose tensors keep the model's type, except as `linearBytes` says. */
export function checkpointBytes(plan: ConfigPlan, linearBytes?: LinearBytes): number {
  const floatBytes = FLOAT_BYTES[plan.run.model.dtype];
  return totalBytes(
    plan,
    (_name, shape, isLinear) => isLinear && linearBytes ? linearBytes(shape) : floatBytes * sizeOf(shape),
  );
}

/**
 * The size of a GGUF file. Measured types fill the size of the standard ones, so those stand in for them. In a format
 * without tensor types, `linearBytes` gives the size of the linear layers if they are quantized.
 */
export function ggufBytes(plan: ConfigPlan, linearBytes?: LinearBytes): number {
  const { recipe, model: { decoder, dtype } } = plan.run;
  const tensorTypes = tensorTypesOf(recipe);
  const types = tensorTypes?.standard({ ...decoder, tied: plan.keepsHeadTied }) ?? {};
  const tensorBytes = totalBytes(plan, (name, shape, isLinear) => {
    const type = typeOf(types, name);
    if (type) return bytesIn(tensorTypes!.named(type), sizeOf(shape));
    if (isLinear) return linearBytes?.(shape) ?? FLOAT_BYTES[dtype] * sizeOf(shape);
    const isTable = shape.length > 1 && !name.startsWith("blocks.");
    return FLOAT_BYTES[isTable ? "f16" : "f32"] * sizeOf(shape);
  });
  return tensorBytes + GGUF_BYTES_PER_TOKEN * decoder.vocabulary;
}

function totalBytes(
  { run: { model }, keepsHeadTied }: ConfigPlan,
  bytesOf: (name: string, shape: readonly number[], isLinear: boolean) => number,
): number {
  const tensors = [...model.shapes].filter(([name]) => !(keepsHeadTied && name === "head.weight"));
  const isLinear = (name: string): boolean => linearTensor(model.decoder, name)?.part === "weight";
  return Math.round(sumOf(tensors, ([name, shape]) => bytesOf(name, shape, isLinear(name))));
}
