/** Converts each of a model's tensors to the type and the order in which a GGUF file holds it. */
import { gatherRows, type NdArray, range } from "../../../base/array.ts";
import { InputError } from "../../../base/errors.ts";
import { firstOverflow, narrow } from "../../../formats/floats.ts";
import { rowRanges } from "../../../models/checkpoint/reader.ts";
import type { FloatType } from "../../../models/decoder.ts";
import type { Arrangement } from "../../../models/families/gguf.ts";
import { arrangementOf } from "../../../models/families/gguf_arrangement.ts";
import { ggmlType } from "../../../models/grids/ggml.ts";
import type { GgmlType } from "../../../models/grids/ggml/type.ts";
import { movedRows, movedScales } from "../../../models/grids/head_order.ts";
import { typeOf } from "../../../models/grids/allocation.ts";
import { transposedHeadsOf, transposeHeads } from "../../../models/grids/transposed_heads.ts";
import type { Network } from "../../../models/network.ts";
import { type CheckpointModel, isLinearWeight, rowPieces, type StoredTensor } from "../checkpoint_model.ts";
import { integerRows } from "../integer_rows.ts";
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
  model: CheckpointModel,
  tensor: StoredTensor,
  { allocation, integerType, floatType }: Quantization,
): GgufTensor {
  const { name, parts } = tensor;
  // llama.cpp stores a convolution kernel without the axis of its one input channel.
  const isConvolution = tensor.shape.length === 3 && tensor.shape[1] === 1;
  const usualShape = isConvolution ? tensor.shape.toSpliced(1, 1) : tensor.shape;
  const shape = arrangementOf(model.decoder, parts[0]).shape ?? usualShape;

  const allocatedType = allocation ? typeOf(allocation.types, parts[0]) : undefined;
  if (allocatedType) {
    const type = ggmlType(allocatedType);
    return { name, shape, type, pieces: () => ggmlPieces(model, tensor, type, allocation!) };
  }
  if (integerType && tensor.transposed) {
    // The grid's groups run across the file's rows, so no type of blocks can hold this weight.
    return { name, shape, type: FLOAT_TYPES.f32, pieces: () => dequantizedHeads(model, tensor) };
  }
  if (integerType && isLinearWeight(model.decoder, parts[0])) {
    return { name, shape, type: integerType, pieces: () => integerPieces(model, tensor, integerType) };
  }
  const type = floatTypeOf(model, tensor, floatType);
  return { name, shape, type, pieces: () => floatPieces(model, tensor, type) };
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
  { shape, parts, transposed }: StoredTensor,
  { codec }: GgmlType,
  allocation: NonNullable<Quantization["allocation"]>,
): AsyncGenerator<ArrayBufferView> {
  for (const part of parts) {
    const arrangement = arrangementOf(model.decoder, part);
    const order = arrangement.columnOrder;
    const weight = await model.quantized(part);
    if (!weight) {
      // The embeddings, the head and the per-layer inputs are in the store as finished blocks.
      for (const rows of rowRanges(shape)) yield (await allocation.blocks(part, rows)).data;
    } else if (transposed) {
      for (const { codes, scales } of transposedHeadsOf(weight, shape[0])) yield codec.encode(codes, scales).data;
    } else if (order) {
      // A block may span inputs that move apart, so those are moved before they are packed.
      yield codec.encode(movedRows(weight.codes, order), movedScales(weight.scales, order)).data;
    } else {
      yield reordered(codec.encode(weight.codes, weight.scales), arrangement).data;
    }
  }
}

async function* integerPieces(
  model: CheckpointModel,
  { parts }: StoredTensor,
  type: IntegerBlockType,
): AsyncGenerator<ArrayBufferView> {
  for (const part of parts) {
    const weight = await model.quantized(part);
    const arrangement = arrangementOf(model.decoder, part);
    const { codes, scales } = integerRows([weight!], type.blockSize);
    yield packIntegerBlocks(type, { codes: reordered(codes, arrangement), scales: reordered(scales, arrangement) });
  }
}

/** Yields the values of a weight on a symmetric integer grid, with each head's matrix transposed. */
async function* dequantizedHeads(model: CheckpointModel, { shape, parts }: StoredTensor): AsyncGenerator<Float32Array> {
  const { codes, scales } = integerRows([(await model.quantized(parts[0]))!], 1);
  const data = scales.data.map((scale, i) => scale * codes.data[i]);
  yield transposeHeads({ data, shape: codes.shape }, shape[0]).data;
}

async function* floatPieces(
  model: CheckpointModel,
  { name, shape, parts, transposed }: StoredTensor,
  type: FloatTensorType,
): AsyncGenerator<ArrayBufferView> {
  const pieces = transposed
    ? [transposeHeads(await model.read(parts[0]), shape[0]).data]
    : arrangedValues(model, parts);
  for await (const data of pieces) {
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

/** Yields the numbers of some tensors in pieces, as the file holds them. */
async function* arrangedValues(model: CheckpointModel, parts: readonly string[]): AsyncGenerator<Float32Array> {
  for (const part of parts) {
    const arrangement = arrangementOf(model.decoder, part);
    const { rowOrder, columnOrder, value } = arrangement;
    // A tensor can only be reordered as a whole.
    const pieces = rowOrder || columnOrder
      ? [reordered(await model.read(part), arrangement)]
      : rowPieces(model, [part]);
    for await (const { data } of pieces) yield value ? data.map(value) : data;
  }
}

/** Moves the numbers of a whole tensor, or its codes, scales or blocks, which have a row for each of its rows. */
function reordered<Data extends Float32Array | Int8Array | Uint8Array>(
  array: NdArray<Data>,
  { rowOrder, columnOrder }: Arrangement,
): NdArray<Data> {
  const [rows, width] = array.shape;
  const moved = rowOrder ? gatherRows(array, rowOrder(rows)) : array;
  if (!columnOrder) return moved;
  const runs = columnOrder.length;
  const order = range(rows * runs).map((run) => run - run % runs + columnOrder[run % runs]);
  const byRun = { data: moved.data, shape: [rows * runs, width / runs] };
  return { data: gatherRows(byRun, order).data, shape: array.shape };
}
