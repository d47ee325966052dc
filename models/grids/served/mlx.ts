/** What all of MLX's formats, such as mlx4, have in common. */
import { sumOf } from "../../../base/array.ts";
import { sitesByBlock } from "../../decoder.ts";
import { withExpertSites } from "../../sites.ts";
import { typeOf } from "../allocation.ts";
import { MLX_TYPES, mlxType, mlxTypesFor, SMALL_GROUP } from "../mlx/types.ts";
import { transposedWidths } from "../transposed_heads.ts";
import {
  INTEGER_GRID_OPTIONS,
  type ModelInFile,
  refusalOfWidths,
  SERVED_PRESET,
  type ServedFormat,
  type TensorTypes,
} from "./format.ts";
import { floatBytes, mlxLmTensorBytes, quantizedBytes, quantizedModules, valuesInMlx } from "./mlx_lm.ts";
import { standardTypes } from "./tensor_types.ts";

/** A tensor's name, type, shape and offsets take less than this in the header of a safetensors file. */
const HEADER_BYTES_PER_TENSOR = 160;
/** Our tensors are in another order than mlx-lm's, so each one's two offsets may have this many more digits. */
const LONGER_OFFSETS_BYTES = 4;
/** A quantized module is three tensors: its codes, its scales and its biases. */
const TENSORS_PER_MODULE = 3;

/**
 * Makes the record of the format that has the size of mlx-lm's file with so many `bits`. With `fewestBits`, its types are
 * allocated by measured losses, and a module may get any type from that many bits upward.
 */
export function mlxFormat<const Bits extends number>(bits: Bits, fewestBits?: number): ServedFormat<`mlx${Bits}`> {
  return {
    name: `mlx${bits}`,
    bits: `w${bits}`,
    preset: { ...SERVED_PRESET, tuning: "weight-only" },
    grid: mlxType(`MLX${bits}`).grid(),
    tensorTypes: tensorTypesOf(bits, fewestBits),
    fixedOptions: INTEGER_GRID_OPTIONS,
    refusalOf(decoder): string | undefined {
      const widths = withExpertSites(sitesByBlock(decoder).flat()).map(({ width }) => width);
      return refusalOfWidths([...widths, ...transposedWidths(decoder)], SMALL_GROUP);
    },
    writer: { name: "mlx" },
  };
}

function tensorTypesOf(bits: number, fewestBits?: number): TensorTypes {
  const tensorTypes: TensorTypes = {
    types: MLX_TYPES,
    named: mlxType,
    tensors: (decoder) => quantizedModules(decoder, bits),
    tried: mlxTypesFor,
    bytesOf: quantizedBytes,
    otherBytes(model): number {
      const dataBytes = sumOf(
        floatTensors(tensorTypes, model),
        ([name, shape]) => floatBytes(name, shape, model.dtype),
      );
      return dataBytes + HEADER_BYTES_PER_TENSOR * tensorCount(tensorTypes, model);
    },
    standardSize(model): number {
      // The allocation leaves room for our longer header, provided that it has a narrower type to make that room with.
      const spareBytes = (fewestBits ?? bits) < bits ? LONGER_OFFSETS_BYTES : 0;
      const headerBytes = (HEADER_BYTES_PER_TENSOR - spareBytes) * tensorCount(tensorTypes, model);
      return mlxLmTensorBytes(model, bits) + headerBytes;
    },
    storedValues: valuesInMlx,
  };
  if (fewestBits) tensorTypes.allows = (type) => type.grid().bits >= fewestBits;
  return tensorTypes;
}

/** The names and shapes of the tensors that are not quantized. */
function floatTensors(tensorTypes: TensorTypes, { decoder, shapes }: ModelInFile): [string, readonly number[]][] {
  const types = standardTypes(tensorTypes, decoder);
  return [...shapes].filter(([name]) => !typeOf(types, name));
}

function tensorCount(tensorTypes: TensorTypes, model: ModelInFile): number {
  return floatTensors(tensorTypes, model).length + TENSORS_PER_MODULE * tensorTypes.tensors(model.decoder).length;
}
