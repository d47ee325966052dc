/** Rearranges quantized weights from our layout, `[in, out]`, into the rows that other programs store. */
import { type NdArray, spans, sumOf } from "../../base/array.ts";
import { packCodes } from "../../formats/packing.ts";
import type { QuantizedWeight } from "../../models/grids/grid.ts";

/** A quantized weight as consumers lay it out: `codes` `[out, in]`, `scales` and `zeros` `[out, groups]`. */
export interface IntegerRows {
  readonly codes: NdArray<Int8Array>;
  readonly scales: NdArray;
  readonly zeros: NdArray<Int8Array>;
}

/** Rows are transposed in bands of this many, whose cache lines stay loaded from one column to the next. */
const BAND = 64;

/** Puts matrices of equal height side by side, and gives the transpose of the result. */
export function joinTransposed<Data extends Float32Array | Int8Array | Int32Array>(
  parts: readonly NdArray<Data>[],
): NdArray<Data> {
  const [height] = parts[0].shape;
  const columns = sumOf(parts, ({ shape }) => shape[1]);
  const ArrayType = parts[0].data.constructor as new (length: number) => Data;
  const result = new ArrayType(columns * height);
  let offset = 0;
  for (const { data, shape } of parts) {
    const width = shape[1];
    for (const [start, end] of spans(height, BAND)) {
      for (let column = 0; column < width; column++) {
        const target = offset + column * height;
        for (let row = start; row < end; row++) result[target + row] = data[row * width + column];
      }
    }
    offset += data.length;
  }
  return { data: result, shape: [columns, height] };
}

/**
 * Stacks the rows of some weights on an integer grid, with a scale for every `groupSize` inputs. `groupSize` must
 * divide the grid's group size. The grid's scales are then only repeated, so no value changes.
 */
export function integerRows(weights: readonly QuantizedWeight[], groupSize: number): IntegerRows {
  const parts = weights.map((weight) => weight.grid.uniform!.integersOf(weight));
  const codes = joinTransposed(parts.map((part) => part.codes));
  const [outputs, inputs] = codes.shape;
  const gridGroupSize = parts[0].groupSize;
  if (gridGroupSize < inputs && gridGroupSize % groupSize !== 0) {
    throw new RangeError(`Cannot cut groups of ${gridGroupSize} into ${groupSize}`);
  }
  const shape = [outputs, Math.ceil(inputs / groupSize)];
  const regroup = (name: "scales" | "zeros"): Float32Array => {
    const original = joinTransposed(parts.map((part) => part[name]));
    const gridGroups = original.shape[1];
    const repeated = new Float32Array(outputs * shape[1]);
    for (let row = 0; row < outputs; row++) {
      for (let group = 0; group < shape[1]; group++) {
        const gridGroup = Math.floor(group * groupSize / gridGroupSize);
        repeated[row * shape[1] + group] = original.data[row * gridGroups + gridGroup];
      }
    }
    return repeated;
  };
  return {
    codes,
    scales: { data: regroup("scales"), shape },
    zeros: { data: new Int8Array(regroup("zeros")), shape },
  };
}

/** Packs each row of codes, lowest bits first, and fills it with zero bits up to `width` bytes. */
export function packPadded(codes: NdArray<Int8Array>, bits: number, width: number): NdArray<Uint8Array> {
  const packed = packCodes(codes, bits);
  const [rows, packedWidth] = packed.shape;
  if (packedWidth === width) return packed;
  const padded = new Uint8Array(rows * width);
  for (let row = 0; row < rows; row++) {
    padded.set(packed.data.subarray(row * packedWidth, (row + 1) * packedWidth), row * width);
  }
  return { data: padded, shape: [rows, width] };
}

/** The largest group size that divides both `a` and `b`, which is their greatest common divisor. */
export function commonGroup(a: number, b: number): number {
  return b === 0 ? a : commonGroup(b, a % b);
}
