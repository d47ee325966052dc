/** The typed arrays that can hold a tensor's elements. */
export type TypedArray = Float32Array | Float64Array | Int8Array | Uint8Array | Int32Array | BigInt64Array;

/** A dense row-major array in host memory. */
export interface NdArray<Data extends TypedArray = Float32Array> {
  readonly data: Data;
  readonly shape: readonly number[];
}

/** A dense row-major array of 16-bit floats, which it holds as their bits. */
export interface HalfArray {
  readonly dtype: "F16" | "BF16";
  readonly data: Uint16Array;
  readonly shape: readonly number[];
}

/** A row-major f64 matrix; its shape is `[rows, columns]`. */
export type Matrix = NdArray<Float64Array>;

/** The number of elements of a shape. */
export function sizeOf(shape: readonly number[]): number {
  return shape.reduce((size, length) => size * length, 1);
}

/** Gives a view of rows `start` to `end` along the first axis, like `array[start:end]` in NumPy. */
export function rowsOf<Data extends TypedArray>(array: NdArray<Data>, start: number, end: number): NdArray<Data> {
  const rowShape = array.shape.slice(1);
  const width = sizeOf(rowShape);
  return { data: array.data.subarray(start * width, end * width) as Data, shape: [end - start, ...rowShape] };
}

/** Copies an array into f32. */
export function toF32(array: NdArray<Float32Array | Float64Array>): NdArray {
  return { data: new Float32Array(array.data), shape: array.shape };
}

/** Copies an array into f64. */
export function toF64(array: NdArray<Float32Array | Float64Array>): Matrix {
  return { data: new Float64Array(array.data), shape: array.shape };
}

/** Cuts `0 … length` into `[start, end)` pieces of at most `step`. */
export function spans(length: number, step: number): [number, number][] {
  return range(Math.ceil(length / step)).map((i) => [i * step, Math.min(length, (i + 1) * step)]);
}

/** Copies the rows with these indices into a new array, like `array[rows]` in NumPy. */
export function gatherRows<Data extends Exclude<TypedArray, BigInt64Array>>(
  array: NdArray<Data>,
  rows: ArrayLike<number>,
): NdArray<Data> {
  const rowShape = array.shape.slice(1);
  const width = sizeOf(rowShape);
  const ArrayClass = array.data.constructor as new (length: number) => Data;
  const data = new ArrayClass(rows.length * width);
  for (let i = 0; i < rows.length; i++) {
    data.set(array.data.subarray(rows[i] * width, (rows[i] + 1) * width), i * width);
  }
  return { data, shape: [rows.length, ...rowShape] };
}

/** Copies vectors of `width` elements into the rows of a new f32 matrix. */
export function stackRows(rows: readonly ArrayLike<number>[], width: number): NdArray {
  const data = new Float32Array(rows.length * width);
  rows.forEach((row, i) => data.set(row, i * width));
  return { data, shape: [rows.length, width] };
}

/** 0, 1, … up to, but not including, `length`. */
export function range(length: number): number[] {
  // Kernel launches call this often, and `Array.from` takes ten times as long.
  const numbers: number[] = [];
  for (let i = 0; i + 1 <= length; i++) numbers.push(i);
  return numbers;
}

/** The diagonal of a square matrix. */
export function diagonalOf({ data, shape }: NdArray<Float32Array | Float64Array>): number[] {
  const size = shape[0];
  return range(size).map((i) => data[i * size + i]);
}

/** The L2 norm of a vector. */
export function l2Norm(vector: Float32Array): number {
  let sum = 0;
  for (let i = 0; i < vector.length; i++) sum += vector[i] * vector[i];
  return Math.sqrt(sum);
}

/**
 * Frees an array's whole buffer at once, which empties every view of it. The garbage collector would let hundreds of
 * megabytes of such buffers pile up first.
 */
export function discard({ data }: NdArray<TypedArray> | HalfArray): void {
  const buffer = data.buffer as ArrayBuffer;
  if (!buffer.detached) buffer.transfer(0);
}

/** The sum of `value` over some items, in their order. */
export function sumOf<Item>(items: readonly Item[], value: (item: Item) => number): number {
  return items.reduce((sum, item) => sum + value(item), 0);
}

/** The index of the first NaN or infinity, or −1. */
export function firstNonFinite(data: Float32Array): number {
  const count = data.length;
  let i = 0;
  // One branch tests eight values: 0 · x is 0 for finite x and NaN otherwise, and eight f32 cannot overflow an f64.
  for (; i + 8 <= count; i += 8) {
    const sum = (data[i] + data[i + 1]) + (data[i + 2] + data[i + 3]) +
      ((data[i + 4] + data[i + 5]) + (data[i + 6] + data[i + 7]));
    if (0 * sum !== 0) break;
  }
  for (; i < count; i++) if (!Number.isFinite(data[i])) return i;
  return -1;
}

/** At most `count` indices below `length`, evenly spaced. */
export function evenlySpaced(length: number, count: number): number[] {
  const taken = Math.min(length, count);
  return range(taken).map((i) => Math.floor((i + 0.5) * length / taken));
}
