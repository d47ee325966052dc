/** Converts each of a model's tensors to those that an MLX file holds of it. */
import type { NdArray, TypedArray } from "../../../base/array.ts";
import { rowRanges } from "../../../models/checkpoint/reader.ts";
import { mlxShape } from "../../../models/families/mlx_layout.ts";
import type { MlxType } from "../../../models/grids/mlx/types.ts";
import { floatTypeInMlx } from "../../../models/grids/served/mlx_lm.ts";
import { transposedHeadsOf } from "../../../models/grids/transposed_heads.ts";
import type { Network } from "../../../models/network.ts";
import { type CheckpointModel, rowPieces, type StoredTensor } from "../checkpoint_model.ts";
import { type Entry, FLOATS } from "../weight_files.ts";

type Allocation = NonNullable<Network["typeAllocation"]>;

/** The path of the module that a quantized tensor is the weight of. */
export function modulePath({ name }: StoredTensor): string {
  return name.replace(/\.weight$/, "");
}

/** The `weight`, `scales` and `biases` of a quantized module. A stack has its first axis in all three. */
export function quantizedEntry(
  model: CheckpointModel,
  tensor: StoredTensor,
  type: MlxType,
  allocation: Allocation,
): Entry {
  const path = modulePath(tensor);
  const rowAxes = tensor.shape.slice(0, -1);
  const width = tensor.shape.at(-1)!;
  const byGroup = { dtype: FLOATS[model.dtype].stored, shape: [...rowAxes, width / type.blockSize] };
  return {
    layout: {
      [`${path}.weight`]: { dtype: "U32", shape: [...rowAxes, width * type.bits / 32] },
      [`${path}.scales`]: byGroup,
      [`${path}.biases`]: byGroup,
    },
    async *pieces(): AsyncGenerator<[string, NdArray<TypedArray>]> {
      for await (const blocks of blocksOf(model, tensor, type, allocation)) {
        for (const [name, { data, shape }] of Object.entries(type.codec.split(blocks))) {
          const [rows, columns] = shape;
          yield [`${path}.${name}`, {
            data,
            shape: rowAxes.length > 1 ? [rows / rowAxes[1], rowAxes[1], columns] : shape,
          }];
        }
      }
    },
  };
}

/** Yields a tensor's rows as blocks. A layer of a block, or of an expert, comes in one piece. */
async function* blocksOf(
  model: CheckpointModel,
  { shape, parts, transposed }: StoredTensor,
  { codec }: MlxType,
  allocation: Allocation,
): AsyncGenerator<NdArray<Uint8Array>> {
  for (const part of parts) {
    const weight = await model.quantized(part);
    if (weight) {
      const matrices = transposed ? transposedHeadsOf(weight, shape[0]) : [weight];
      for (const { codes, scales } of matrices) yield codec.encode(codes, scales);
      continue;
    }
    // The embeddings, the head and the other tables are in the store as finished blocks.
    for (const rows of rowRanges(shape)) yield await allocation.blocks(part, rows);
  }
}

/** The entry of a tensor that is not quantized. The model has rounded its values to the file's type already. */
export function unquantizedEntry(model: CheckpointModel, { name, shape, parts, offset = 0 }: StoredTensor): Entry {
  const [first] = parts;
  return {
    layout: { [name]: { dtype: FLOATS[floatTypeInMlx(first, model.dtype)].stored, shape: mlxShape(first, shape) } },
    async *pieces(): AsyncGenerator<[string, NdArray]> {
      for await (const rows of rowPieces(model, parts)) {
        const isInStack = shape.length > rows.shape.length;
        const pieceShape = isInStack ? [1, ...rows.shape] : mlxShape(first, rows.shape);
        yield [name, { data: rows.data.map((value) => value - offset), shape: pieceShape }];
      }
    },
  };
}
