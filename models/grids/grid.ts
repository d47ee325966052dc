import { type NdArray, rowsOf, type TypedArray } from "../../base/array.ts";
import { mapValues } from "../../base/records.ts";
import type { Backend, Columns, IntegerLevels } from "../../kernels/backend.ts";
import type { Tensor, Tensors } from "../../kernels/tensor.ts";

/**
 * What a grid has chosen for one weight, under names of its own: scales, zero points, the scales of those. Each array is
 * `[rows, out]`, so that layers which were rounded as one can be taken apart.
 */
export type Scales = Readonly<Record<string, NdArray>>;

/** A weight on a grid. Only the grid knows what its codes and scales mean. */
export interface QuantizedWeight {
  readonly grid: Grid;
  /** Transposed, `[in, out]`, as kernels take them. */
  readonly codes: NdArray<Int8Array>;
  readonly scales: Scales;
  /** `[out]`, where rounding has corrected the layer's bias. */
  readonly bias?: NdArray;
  /** `[1]`: the global scale of the layer's input, where that is rounded to NVFP4. */
  readonly inputScale?: NdArray;
}

/** What a grid's search for scales may go by. */
export interface FitOptions {
  /** Whether a scale of evenly spaced levels may be negative. Other formats say so themselves. */
  readonly signed?: boolean;
  /** Whether evenly spaced levels go by squared errors, as other formats do. */
  readonly squared?: boolean;
  /** What each input's squared error counts for, about 1 on average. */
  readonly importance?: ArrayLike<number>;
}

/** `Backend.roundColumns` under one weight's scales. */
export interface Rounder extends Disposable {
  /** `inputs` says which of the weight's columns these are. */
  round(columns: Columns, inputs: readonly number[]): Promise<Tensors<"codes" | "errors">>;
}

/** The numbers that a weight may take: how their scales are chosen, how a weight is rounded, and how it is stored. */
export interface Grid {
  /** What tells it from other grids, as plain JSON. It is part of the key of every result that it rounds. */
  readonly options: object;
  /** Of a code. */
  readonly bits: number;
  /** Present if its levels are evenly spaced, which integer products and integer formats rely on. */
  readonly uniform?: Uniform;

  /** The bits that the scales of a weight `[out, in]` take in all. */
  scaleBits(shape: readonly number[]): number;

  /** The scales of `weight` `[out, in]`, exactly as they will be stored, so that its columns may be rounded in any order. */
  fit(backend: Backend, weight: Tensor, options?: FitOptions): Promise<Scales>;

  /** Takes each element of `weight` `[out, in]` to its nearest level. */
  round(backend: Backend, weight: Tensor, scales: Scales): Promise<QuantizedWeight>;

  /** Rounds the columns of the weight that has these `scales` and so many inputs. */
  rounder(backend: Backend, scales: Scales, width: number): Rounder;

  /** The numbers `[out, in]` that a weight stands for. */
  values(backend: Backend, weight: QuantizedWeight): Promise<Tensor>;

  /** The arrays that store a weight's codes and scales, and a `format` by which `unpackWeight` knows the grid. */
  pack(weight: QuantizedWeight): Record<string, NdArray<TypedArray>>;
}

/** Evenly spaced levels with a scale for every `groupSize` inputs, or for each row if that is null. */
export interface IntegerFormat extends IntegerLevels {
  readonly groupSize: number | null;
}

/** A weight as integers: value = (code − zero) · scale. */
export interface Integers {
  readonly bits: number;
  /** The last group may be shorter. */
  readonly groupSize: number;
  /** `[in, out]` */
  readonly codes: NdArray<Int8Array>;
  /** Both `[groups, out]`. */
  readonly scales: NdArray;
  readonly zeros: NdArray;
}

/** What a grid of evenly spaced levels offers besides. */
export interface Uniform extends IntegerFormat {
  integersOf(weight: QuantizedWeight): Integers;
}

/** Outputs `start` to `end` of a quantized weight: one of several layers that were quantized as one. */
export function sliceOutputs(weight: QuantizedWeight, start: number, end: number): QuantizedWeight {
  const slice = <Data extends Float32Array | Int8Array>(
    { data, shape: [rows, width] }: NdArray<Data>,
  ): NdArray<Data> => {
    const part = data.slice(0, rows * (end - start)) as Data;
    for (let row = 0; row < rows; row++) {
      part.set(data.subarray(row * width + start, row * width + end), row * (end - start));
    }
    return { data: part, shape: [rows, end - start] };
  };
  const { codes, scales, bias, ...shared } = weight;
  return {
    ...shared,
    codes: slice(codes),
    scales: mapValues(scales, slice),
    ...(bias && { bias: rowsOf(bias, start, end) }),
  };
}
