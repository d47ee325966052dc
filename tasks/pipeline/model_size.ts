/** The size of a quantized model's files, from its config alone. */
import { sizeOf, sumOf } from "../../base/array.ts";
import { linearTensor } from "../../models/decoder.ts";
import { servedFormat } from "../../models/grids/served.ts";
import { writerSettings } from "../../models/grids/served/format.ts";
import type { GgufSettings } from "../../models/grids/served/gguf.ts";
import type { ConfigPlan } from "./config_plan.ts";
import { USUAL_BYTES_PER_TOKEN } from "./file_size.ts";

const FLOAT_BYTES = { f32: 4, f16: 2, bf16: 2 };

/** Gives the bytes of a linear layer's weight of this shape. */
export type LinearBytes = (shape: readonly number[]) => number;

/** The size of the model in the format that its grid implies or, for integers, with no bit to spare. */
export function quantizedModelBytes(plan: ConfigPlan): number {
  const { weightFormat } = plan.run.recipe;
  if (plan.file) return plan.file.fileBytes;
  if (servedFormat(plan.run.options.grid)?.writer.name === "gguf") return ggufBytes(plan);
  if (!weightFormat) return checkpointBytes(plan);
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

/** The size of a GGUF file. In a format without tensor types, `linearBytes` gives that of any quantized linear layers. */
export function ggufBytes(plan: ConfigPlan, linearBytes?: LinearBytes): number {
  if (plan.file) return plan.file.fileBytes;
  const { options, model: { decoder, dtype } } = plan.run;
  const matrixType = writerSettings<GgufSettings>(servedFormat(options.grid), "gguf")?.floatType ?? dtype;
  const tensorBytes = totalBytes(plan, (name, shape, isLinear) => {
    if (isLinear) return linearBytes?.(shape) ?? FLOAT_BYTES[matrixType] * sizeOf(shape);
    const isTable = shape.length > 1 && !name.startsWith("blocks.");
    return FLOAT_BYTES[isTable ? "f16" : "f32"] * sizeOf(shape);
  });
  return tensorBytes + (plan.tokenizerBytes ?? USUAL_BYTES_PER_TOKEN * decoder.vocabulary);
}

function totalBytes(
  { run: { model }, keepsHeadTied }: ConfigPlan,
  bytesOf: (name: string, shape: readonly number[], isLinear: boolean) => number,
): number {
  const tensors = [...model.shapes].filter(([name]) => !(keepsHeadTied && name === "head.weight"));
  const isLinear = (name: string): boolean => linearTensor(model.decoder, name)?.part === "weight";
  return Math.round(sumOf(tensors, ([name, shape]) => bytesOf(name, shape, isLinear(name))));
}
