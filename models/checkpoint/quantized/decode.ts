/** Presents the tensors of a quantized checkpoint as those of an unquantized one. */
import { sizeOf, sumOf } from "../../../base/array.ts";
import { InputError } from "../../../base/errors.ts";
import type { Repository } from "../../../formats/hub/repository.ts";
import type { FloatDtype } from "../../../formats/floats.ts";
import type { SafetensorsFile, TensorInfo } from "../../../formats/safetensors.ts";
import { quote } from "../../config.ts";
import type { Layout } from "../../families/layout.ts";
import type { TensorFile, TensorFiles } from "../reader.ts";
import { peekAtTensors } from "../weight_files.ts";
import type { BlockSize, OnlineTransform, QuantizationConfig } from "./config.ts";
import { DecodedTensor } from "./decoded_tensor.ts";
import { findEncodings, partsOf } from "./encodings.ts";

/** How the weights of a checkpoint were quantized before we read it. */
export interface SourceQuantization {
  /** The config's `quant_method`, such as `fp8` or `compressed-tensors`, or else `mlx`. */
  readonly method: string;
  /** The number formats of the quantized weights, such as `fp8`, `nvfp4` or `int4`. The commonest comes first. */
  readonly formats: readonly string[];
  /** Whether the checkpoint also asks for quantized activations or a quantized KV cache, which are not applied. */
  readonly quantizesActivations: boolean;
}

/** Gives a phrase for a message, such as "int4 and int8 (mlx)". */
export function describeSourceQuantization({ method, formats }: SourceQuantization): string {
  const list = new Intl.ListFormat("en-GB").format(formats);
  return formats.includes(method) ? list : `${list} (${method})`;
}

/** A checkpoint's tensors, with each quantized weight as one float tensor. */
export interface DecodedTensors {
  readonly fileOf: TensorFiles;
  /** Absent if no weight is quantized, whatever the config says. */
  readonly quantization?: SourceQuantization;
  /** The config's sizes of the blocks that share a scale. The tensors' shapes may leave them open. */
  readonly scaleBlockSizes?: readonly BlockSize[];
}

const FLOAT_DTYPES: readonly FloatDtype[] = ["BF16", "F16", "F32"];

/** Matches the scales and zero points with which servers quantize activations and the KV cache. */
const ACTIVATION_SCALES = /[._](input|output|activation|q|k|v|kv|prob)_(scale|global_scale|zero_point|scale_ub)$/;

/** Matches the tensors that compressed-tensors keeps beside a weight. */
const WEIGHT_SCALES = /\.weight_(scale|global_scale|zero_point|g_idx|shape)$/;

/** Whether a stored tensor belongs to a transform, which compressed-tensors keeps as a child of the module that it acts on. */
export function belongsToTransform(tensor: string, { name, location }: OnlineTransform): boolean {
  return tensor.includes(`.${name}_${location}.`);
}

/**
 * Replaces the tensors of each quantized weight by one that decodes them. It drops the scales of activations and the
 * matrices of transforms.
 */
export async function decodeTensors(
  files: ReadonlyMap<string, SafetensorsFile>,
  config?: QuantizationConfig,
): Promise<DecodedTensors> {
  const encodings = await findEncodings(files, config);
  if (encodings.length === 0 && !config) return { fileOf: files };
  const isUnused = (name: string): boolean =>
    ACTIVATION_SCALES.test(name) ||
    (config?.onlineTransforms ?? []).some((transform) => belongsToTransform(name, transform)) ||
    (encodings.length === 0 && config!.isDecoded === true && WEIGHT_SCALES.test(name));
  const plain = new Map([...files].filter(([name]) => !isUnused(name)));
  if (encodings.length === 0) return { fileOf: plain };
  const weightsByFormat = new Map<string, number>();
  for (const encoding of encodings) {
    for (const { name } of partsOf(encoding)) plain.delete(name);
    plain.delete(`${encoding.name}_shape`);
    weightsByFormat.set(encoding.format, (weightsByFormat.get(encoding.format) ?? 0) + sizeOf(encoding.shape));
  }
  const dtype = commonestFloatType(plain);
  const scaleBlockSizes = config?.blockSizes ?? [];
  const fileOf = new Map<string, TensorFile>(plain);
  for (const encoding of encodings) {
    if (fileOf.has(encoding.name)) {
      throw new InputError(
        `${fileOf.get(encoding.name)!.path} has ${quote(encoding.name)}, which is also stored as ` +
          `${quote(encoding.codes.name)}. Save the model again.`,
      );
    }
    fileOf.set(encoding.name, new DecodedTensor(encoding, scaleBlockSizes, dtype));
  }
  const formats = [...weightsByFormat].sort(([, a], [, b]) => b - a).map(([format]) => format);
  const quantizesActivations = config?.quantizesActivations ||
    files.keys().some((name) => ACTIVATION_SCALES.test(name));
  const quantization = { method: config?.method ?? formats[0], formats, quantizesActivations };
  return { fileOf, quantization, scaleBlockSizes };
}

/** The float type that most of the unquantized numbers have, such as the embeddings. It is the type of the original. */
function commonestFloatType(files: ReadonlyMap<string, SafetensorsFile>): FloatDtype {
  const tensors = Array.from(files, ([name, file]) => file.tensors.get(name)!);
  const countOf = (type: FloatDtype): number =>
    sumOf(tensors, ({ dtype, shape }) => dtype === type ? sizeOf(shape) : 0);
  return FLOAT_DTYPES.reduce((best, dtype) => countOf(dtype) > countOf(best) ? dtype : best);
}

/**
 * Refuses weights that are quantized by a method that cannot be decoded, without downloading them. A config often keeps
 * its quantization after the weights have been turned back into floats, so only a matrix of another type counts.
 */
export async function refuseUndecodable(
  repository: Repository,
  layout: Layout,
  config?: QuantizationConfig,
): Promise<void> {
  if (!config?.unsupported) return;
  for await (const [name, tensor] of peekAtTensors(repository)) {
    if (!holdsCodes(name, tensor, layout)) continue;
    throw alreadyQuantized(repository.name, `with ${config.unsupported}, which cannot be decoded`, name, tensor);
  }
}

/** Refuses a checkpoint in which one of these tensors is still quantized after decoding, whatever the config says. */
export function refuseCodes(model: string, layout: Layout, names: readonly string[], fileOf: TensorFiles): void {
  for (const name of names) {
    const tensor = fileOf.get(name)!.tensors.get(name)!;
    if (!holdsCodes(name, tensor, layout)) continue;
    throw alreadyQuantized(model, "in a way that config.json does not describe", name, tensor);
  }
}

function holdsCodes(name: string, { dtype, shape }: TensorInfo, layout: Layout): boolean {
  const isFloat = dtype === "F64" || FLOAT_DTYPES.includes(dtype as FloatDtype);
  if (isFloat || layout.buffers.test(name)) return false;
  // bitsandbytes may store its codes in a float type, and the state beside them is then the only sign.
  return shape.length > 1 || name.includes(".quant_state.");
}

function alreadyQuantized(model: string, how: string, name: string, { dtype }: TensorInfo): InputError {
  return new InputError(
    `${model}: the model is already quantized (${how}: ${quote(name)} has the type ${dtype}). ` +
      "Use the original f32, f16 or bf16 checkpoint.",
  );
}
