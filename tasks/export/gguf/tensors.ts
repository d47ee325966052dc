/** Converts each of a model's tensors to the type and the order in which a GGUF file holds it. */
import { InputError } from "../../../base/errors.ts";
import { firstOverflow, narrow } from "../../../formats/floats.ts";
import { rowRanges } from "../../../models/checkpoint/reader.ts";
import type { FloatType } from "../../../models/decoder.ts";
import { ggmlType } from "../../../models/grids/ggml.ts";
import type { GgmlType } from "../../../models/grids/ggml/type.ts";
import { inputOrder, movedRows, movedScales } from "../../../models/grids/head_order.ts";
import { typeOf } from "../../../models/grids/allocation.ts";
import type { Network } from "../../../models/network.ts";
import { type CheckpointModel, isLinearWeight, rowPieces, type StoredTensor } from "../checkpoint_model.ts";
import { integerRows } from "../integer_rows.ts";
import type { Architecture } from "./architecture.ts";
import { type Arrangement, arrangementOf } from "./arrangement.ts";
import { FLOAT_TYPES, type FloatTensorType, type GgufTensor } from "./file.ts";
import { type IntegerBlockType, packIntegerBlocks } from "./integer_blocks.ts";

/** How the run quantized the model. Without `allocation` and `integerType`, it is not quantized. */
export interface Quantization {
  /** A served format's type for each tensor, and the blocks of the tensors that are no linear layer of a block. */
  readonly allocation?: Network["typeAllocation"];
  /** The type of the blocks' linear layers, if they are on an integer grid. */
  readonly integerType?: IntegerBlockType;
  /** The type of the matrices that are not quantized. */
  readonly floatType: FloatType;
}

/** Gives a tensor of the model as llama.cpp takes it. */
export function ggufTensor(
  architecture: Architecture,
  model: CheckpointModel,
  tensor: StoredTensor,
  { allocation, integerType, floatType }: Quantization,
): GgufTensor {
  const { name, parts } = tensor;
  // llama.cpp stores a convolution kernel without the axis of its one input channel.
  const isConvolution = tensor.shape.length === 3 && tensor.shape[1] === 1;
  const shape = isConvolution ? tensor.shape.toSpliced(1, 1) : tensor.shape;
  const arrangement = arrangementOf(architecture, model.decoder, parts[0]);

  const allocatedType = allocation ? typeOf(allocation.types, parts[0]) : undefined;
  if (allocatedType) {
    const type = ggmlType(allocatedType);
    return { name, shape, type, pieces: () => ggmlPieces(model, tensor, type, arrangement, allocation!) };
  }
  if (integerType && isLinearWeight(model.decoder, parts[0])) {
    return { name, shape, type: integerType, pieces: () => integerPieces(model, tensor, integerType, arrangement) };
  }
  const type = floatTypeOf(model, tensor, floatType);
  return { name, shape, type, pieces: () => floatPieces(model, tensor, type, arrangement) };
}

/** Linear layers have the `floatType`, tables outside the blocks have 16 bits, and everything else is f32. */
function floatTypeOf(model: CheckpointModel, { shape, parts }: StoredTensor, floatType: FloatType): FloatTensorType {
  if (isLinearWeight(model.decoder, parts[0])) return FLOAT_TYPES[floatType];
  const isTable = shape.length > 1 && !parts[0].startsWith("blocks.");
  if (!isTable) return FLOAT_TYPES.f32;
  return floatType === "bf16" ? FLOAT_TYPES.bf16 : FLOAT_TYPES.f16;
}

async function* ggmlPieces(
  model: CheckpointModel,
  { shape, parts }: StoredTensor,
  { codec }: GgmlType,
  { reorder = (rows) => rows }: Arrangement,
  allocation: NonNullable<Quantization["allocation"]>,
): AsyncGenerator<ArrayBufferView> {
  const order = inputOrder(model.decoder, parts[0]);
  for (const part of parts) {
    const weight = await model.quantized(part);
    if (!weight) {
      // The embeddings, the head and the per-layer inputs are in the store as finished blocks.
      for (const rows of rowRanges(shape)) yield (await allocation.blocks(part, rows)).data;
    } else if (order) {
      // A block may span inputs that move apart, so those are moved before they are packed.
      yield codec.encode(movedRows(weight.codes, order), movedScales(weight.scales, order)).data;
    } else {
      yield reorder(codec.encode(weight.codes, weight.scales)).data;
    }
  }
}

async function* integerPieces(
  model: CheckpointModel,
  { parts }: StoredTensor,
  type: IntegerBlockType,
  { reorder = (rows) => rows }: Arrangement,
): AsyncGenerator<ArrayBufferView> {
  for (const part of parts) {
    const weight = await model.quantized(part);
    const { codes, scales } = integerRows([weight!], type.blockSize);
    yield packIntegerBlocks(type, { codes: reorder(codes), scales: reorder(scales) });
  }
}

async function* floatPieces(
  model: CheckpointModel,
  { name, parts }: StoredTensor,
  type: FloatTensorType,
  { reorder, value }: Arrangement,
): AsyncGenerator<ArrayBufferView> {
  // A tensor can only be reordered as a whole.
  const source = reorder ? [reorder(await model.read(parts[0]))] : rowPieces(model, parts);
  for await (const rows of source) {
    const data = value ? rows.data.map(value) : rows.data;
    if (type.name === "F32") {
      yield data;
      continue;
    }
    const halves = narrow(type.name, data);
    if (type.name === "F16" && firstOverflow(type.name, data, halves) >= 0) {
      throw new InputError(`"${name}" is too large for the F16 of a GGUF file: use --preset bf16.`);
    }
    yield halves;
  }
}
