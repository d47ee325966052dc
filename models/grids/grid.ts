/** What every grid offers. A grid is the set of numbers that a quantized weight may take. */
import { type NdArray, rowsOf, sumOf, type TypedArray } from "../../base/array.ts";
import { allocateBuffer } from "../../base/buffers.ts";
import { mapValues } from "../../base/records.ts";
import type { Backend, Columns, IntegerLevels } from "../../kernels/backend.ts";
import type { Tensor, Tensors } from "../../kernels/tensor.ts";

/**
 * The arrays that a grid has chosen for one weight, such as its scales and zero points, under names of the grid's own.
 * Each is `[rows, out]`, so that layers which were rounded as one can be taken apart.
 */
export type Scales = Readonly<Record<string, NdArray>>;

/** A weight on a grid. Only the grid knows what its codes and scales mean. */
export interface QuantizedWeight {
  readonly grid: Grid;
  /** The codes are transposed, `[in, out]`, as kernels take them. */
  readonly codes: NdArray<Int8Array>;
  readonly scales: Scales;
  /** The layer's new bias, `[out]`, if rounding has corrected it. */
  readonly bias?: NdArray;
  /** The calibrated scale of the layer's input, `[1]`, in a format such as NVFP4 that stores one. */
  readonly inputScale?: NdArray;
}

/** A number of inputs that is made up of whole blocks in every grid that has `fitBlock`. */
export const INDEPENDENT_BLOCK = 256;

/** Settings of the search for scales. A grid ignores those that do not apply to it. */
export interface FitOptions {
  /** Whether an integer grid may choose negative scales. */
  readonly signed?: boolean;
  /** Whether an integer grid minimizes squared errors, as the other grids do, rather than GPTQ's power of 2.4. */
  readonly squared?: boolean;
  /** The weight of each input's squared error. These are about 1 on average. */
  readonly importance?: ArrayLike<number>;
}

/** Columns for a `Rounder`. */
export interface WeighedColumns extends Columns {
  /** `[columns, 1]`: what each column's squared error costs, once the later columns have made up for it. */
  readonly importance: Tensor;
}

/** Rounds columns of one weight under its scales, with GPTQ's error feedback among them. */
export interface Rounder extends Disposable {
  /** `inputs` says which of the weight's columns these are. */
  round(columns: WeighedColumns, inputs: readonly number[]): Promise<Tensors<"codes" | "errors">>;
}

/** A `Rounder` that owns the `Scales` of one block, which are on the device. */
export interface BlockRounder extends Rounder {
  readonly scales: Tensors;
  /**
   * Rounds `columns` `[inputs, out]`, from the input `first` on, without error feedback. The results have the same
   * elements in the same order, but may have another shape.
   */
  nearest(
    columns: Tensor,
    first: number,
    options: Pick<FitOptions, "importance">,
  ): Promise<Tensors<"codes" | "errors">>;
}

/** The numbers that a weight may take: how their scales are chosen, how a weight is rounded, and how it is stored. */
export interface Grid {
  /** Plain JSON that tells its levels and scales from those of other grids. */
  readonly options: object;
  /** The bits of one code. With a codebook, these are the whole bits that each weight has in a file. */
  readonly bits: number;
  /** Present if so many neighbouring inputs must be rounded together, in their own order. */
  readonly runLength?: number;
  /** Present if its levels are evenly spaced, which integer products and integer formats rely on. */
  readonly uniform?: Uniform;

  /** The bits that the scales of a weight `[out, in]` take in all. */
  scaleBits(shape: readonly number[]): number;

  /** Chooses all scales of `weight` `[out, in]` as they will be stored, so its columns may be rounded in any order. */
  fit(backend: Backend, weight: Tensor, options?: FitOptions): Promise<Scales>;

  /** Takes each element of `weight` `[out, in]` to its nearest level. Only a codebook needs the `importance` for that. */
  round(
    backend: Backend,
    weight: Tensor,
    scales: Scales,
    options?: Pick<FitOptions, "importance">,
  ): Promise<QuantizedWeight>;

  /** Gives a `Rounder` for the weight that has these `scales` and `width` inputs. */
  rounder(backend: Backend, scales: Scales, width: number): Rounder;

  /**
   * Does the work of `fit` and `rounder` for a run of inputs that starts at a multiple of `INDEPENDENT_BLOCK`, as if that
   * were a whole weight. The rows of its scales follow those of the run before. It is absent if the scales of the runs depend on each other.
   */
  readonly fitBlock?: (backend: Backend, block: Tensor, options: FitOptions) => Promise<BlockRounder>;

  /** Dequantizes a weight to `[out, in]`. */
  values(backend: Backend, weight: QuantizedWeight): Promise<Tensor>;

  /** The arrays that store a weight's codes and scales, and a `format` by which `unpackWeight` knows the grid. */
  pack(weight: QuantizedWeight): Record<string, NdArray<TypedArray>>;
}

/** A grid whose stored weights carry its name as their `format`. All grids but the integer grids are of this kind. */
export interface NamedGrid extends Grid {
  readonly name: string;

  /** The inverse of `pack`. */
  unpack(stored: Record<string, NdArray<TypedArray>>): QuantizedWeight;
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

/** A grid's view of its weights as plain integers, if its levels are evenly spaced. */
export interface Uniform extends IntegerFormat {
  integersOf(weight: QuantizedWeight): Integers;
}

/** Gives the outputs `start` to `end` of a quantized weight, which takes apart layers that were quantized as one. */
export function sliceOutputs(weight: QuantizedWeight, start: number, end: number): QuantizedWeight {
  const { codes, scales, bias, ...shared } = weight;
  const part = {
    ...shared,
    codes: sliceColumns(codes, start, end),
    scales: mapValues(scales, (array) => sliceColumns(array, start, end)),
  };
  return bias ? { ...part, bias: rowsOf(bias, start, end) } : part;
}

/** Joins parts of a weight that were quantized to one grid. Each part says which of the whole's `outputs` it holds. */
export function joinOutputs(
  parts: readonly { weight: QuantizedWeight; outputs: readonly number[] }[],
): QuantizedWeight {
  const outputCount = sumOf(parts, ({ outputs }) => outputs.length);
  const join = <Data extends Float32Array | Int8Array>(
    type: new (length: number) => Data,
    arrayOf: (weight: QuantizedWeight) => NdArray<Data>,
  ): NdArray<Data> => {
    const [rows] = arrayOf(parts[0].weight).shape;
    const whole = new type(rows * outputCount);
    for (const { weight, outputs } of parts) {
      const { data } = arrayOf(weight);
      for (let row = 0; row < rows; row++) {
        for (let i = 0; i < outputs.length; i++) whole[row * outputCount + outputs[i]] = data[row * outputs.length + i];
      }
    }
    return { data: whole, shape: [rows, outputCount] };
  };
  const { grid, scales } = parts[0].weight;
  return {
    grid,
    codes: join<Int8Array>(Int8Array, ({ codes }) => codes),
    scales: mapValues(scales, (_, name) => join<Float32Array>(Float32Array, ({ scales }) => scales[name])),
  };
}

function sliceColumns<Data extends Float32Array | Int8Array>(
  { data, shape }: NdArray<Data>,
  start: number,
  end: number,
): NdArray<Data> {
  const [rows, width] = shape;
  const columns = end - start;
  const ArrayClass = data.constructor as new (buffer: ArrayBuffer) => Data;
  const part = new ArrayClass(allocateBuffer(rows * columns * data.BYTES_PER_ELEMENT));
  for (let row = 0; row < rows; row++) part.set(data.subarray(row * width + start, row * width + end), row * columns);
  return { data: part, shape: [rows, columns] };
}
