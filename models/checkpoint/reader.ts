import {
  discard,
  firstNonFinite,
  gatherRows,
  type HalfArray,
  type NdArray,
  range,
  rowsOf,
  sizeOf,
  spans,
} from "../../base/array.ts";
import { InputError } from "../../base/errors.ts";
import type { SafetensorsFile } from "../../formats/safetensors.ts";
import { storedRow, type TensorSource } from "../families/layout.ts";

/** A safetensors file, or something that reads like one, such as a quantized weight that is decoded as it is read. */
export type TensorFile =
  & Pick<SafetensorsFile, "path" | "tensors" | "read" | "readF32" | "readStacked" | "readAhead">
  & Partial<Pick<SafetensorsFile, "readHalves" | "isKnownFinite">>
  & {
    /** Whether its matrices are `[out, in]` even if the family stores unquantized ones transposed. */
    readonly isNeverTransposed?: boolean;
  };

/** The file that holds each tensor of a checkpoint, by the tensor's stored name. */
export type TensorFiles = ReadonlyMap<string, TensorFile>;

/** A tensor that is processed in pieces has about this many numbers in memory at a time. */
const PIECE_FLOATS = 2 ** 20;

/** A transpose works on this many rows at a time, so that their cache lines stay loaded from one column to the next. */
const BAND_ROWS = 32;

/** Cuts the rows of a tensor into ranges `[start, end)` of about `PIECE_FLOATS` numbers each. */
export function rowRanges(shape: readonly number[]): [number, number][] {
  return spans(shape[0], Math.ceil(PIECE_FLOATS / sizeOf(shape.slice(1))));
}

/** Reads columns `[start, end)` of a stored matrix, or of that `matrix` of a stack, and returns them as rows. */
async function readColumns(
  file: TensorFile,
  source: TensorSource,
  start: number,
  end: number,
  matrix = 0,
): Promise<NdArray> {
  const [height, width] = source.storedShape.slice(-2);
  const result = new Float32Array((end - start) * height);
  for (const [top, bottom] of rowRanges([height, width])) {
    const { data } = await file.readStacked(source.name, [matrix * height + top, matrix * height + bottom]);
    for (const [first, last] of spans(bottom - top, BAND_ROWS)) {
      for (let column = start; column < end; column++) {
        const target = (column - start) * height + top;
        for (let row = first; row < last; row++) result[target + row] = data[row * width + column];
      }
    }
  }
  return { data: result, shape: [end - start, height] };
}

/**
 * Keeps the matrix of a stack that was transposed last, until it is disposed. Any of a matrix's columns take a pass over
 * all of it, and callers ask for an expert's layers one after the other, often in pieces.
 */
export class TransposeCache implements Disposable {
  #last?: { file: TensorFile; name: string; matrix: number; rows: Promise<NdArray> };

  /** Gives the columns of one `matrix` of a stack as rows. The caller must not change them. */
  transposed(file: TensorFile, source: TensorSource, matrix: number): Promise<NdArray> {
    const { name, storedShape: [, , width] } = source;
    if (this.#last?.file !== file || this.#last.name !== name || this.#last.matrix !== matrix) {
      this.#last = { file, name, matrix, rows: readColumns(file, source, 0, width, matrix) };
    }
    return this.#last.rows;
  }

  [Symbol.dispose](): void {
    this.#last = undefined;
  }
}

/** Reads columns `[start, end)` of a stack of matrices, numbered on through all of them, and returns them as rows. */
async function readStackedColumns(
  file: TensorFile,
  source: TensorSource,
  [start, end]: readonly [number, number],
  cache: TransposeCache,
): Promise<NdArray> {
  const [, height, width] = source.storedShape;
  const data = new Float32Array((end - start) * height);
  for (let matrix = Math.floor(start / width); matrix * width < end; matrix++) {
    const firstColumn = matrix * width;
    const columns = await cache.transposed(file, source, matrix);
    const part = rowsOf(columns, Math.max(0, start - firstColumn), Math.min(width, end - firstColumn));
    data.set(part.data, Math.max(0, firstColumn - start) * height);
  }
  return { data, shape: [end - start, height] };
}

/**
 * Reads rows of the tensor that `source` describes, as f32. It refuses a NaN or an infinity, and gives its index. A
 * caller that reads transposed stacks in pieces should keep a `cache` between its calls.
 */
export async function readSource(
  file: TensorFile,
  source: TensorSource,
  rows: readonly [number, number] = [0, source.shape[0]],
  cache: TransposeCache = new TransposeCache(),
): Promise<NdArray> {
  if (!(0 <= rows[0] && rows[0] <= rows[1] && rows[1] <= source.shape[0])) {
    throw new RangeError(`Cannot read rows ${rows[0]} to ${rows[1]} of [${source.shape}] from "${source.name}".`);
  }
  const count = rows[1] - rows[0];
  const start = storedRow(source, rows[0]);
  const end = count > 0 ? storedRow(source, rows[1] - 1) + 1 : start;
  let array = await readStoredRows(file, source, [start, end], cache);
  const nonFinite = firstNonFinite(array.data);
  if (nonFinite >= 0) {
    const index = storedIndex(source, start, nonFinite);
    throw new InputError(
      `Tensor "${source.name}" in ${file.path} holds ${array.data[nonFinite]} at [${index.join(", ")}]. ` +
        "The file is damaged, or the model overflowed when it was trained or converted.",
    );
  }
  if (source.runs) {
    const withOtherLayers = array;
    array = gatherRows(withOtherLayers, range(count).map((row) => storedRow(source, rows[0] + row) - start));
    discard(withOtherLayers);
  }
  const { offset } = source;
  const data = offset ? array.data.map((value) => value + offset) : array.data;
  // The stored tensor may have an axis of length 1 in another place, as MLX's convolutions do.
  return { data, shape: [count, ...source.shape.slice(1)] };
}

/** Does `Model.readHalves` for a source. It leaves to `readSource` all rows that are not stored exactly as needed. */
export async function readSourceHalves(
  file: TensorFile,
  source: TensorSource,
  [start, end]: readonly [number, number],
): Promise<HalfArray | undefined> {
  const isInRange = 0 <= start && end <= source.shape[0];
  const hasOtherAxes = source.transposed || source.storedShape.length > 2 || isStacked(source);
  if (!isInRange || hasOtherAxes || source.runs || source.offset) return undefined;
  return await file.readHalves?.(source.name, [source.rows[0] + start, source.rows[0] + end]);
}

/** Whether the source lies in a stack, such as one with the matrices or the biases of all experts. */
export function isStacked(source: TensorSource): boolean {
  return source.storedShape.length > source.shape.length;
}

function readStoredRows(
  file: TensorFile,
  source: TensorSource,
  [start, end]: readonly [number, number],
  cache: TransposeCache,
): Promise<NdArray> {
  const { name, transposed, shape } = source;
  if (!isStacked(source)) return transposed ? readColumns(file, source, start, end) : file.readF32(name, [start, end]);
  if (shape.length === 1) return readStackedElements(file, source, start, end);
  return transposed ? readStackedColumns(file, source, [start, end], cache) : file.readStacked(name, [start, end]);
}

/** Reads elements `[start, end)` of a stack of vectors, numbered on through the stack. They must lie in one vector. */
async function readStackedElements(
  file: TensorFile,
  source: TensorSource,
  start: number,
  end: number,
): Promise<NdArray> {
  const [, length] = source.storedShape;
  const vector = Math.floor(start / length);
  const { data } = await file.readF32(source.name, [vector, vector + 1]);
  return { data: data.slice(start - vector * length, end - vector * length), shape: [end - start] };
}

/** Converts a flat `element` of the rows that were read from `firstRow` on into an index of the stored tensor. */
function storedIndex(source: TensorSource, firstRow: number, element: number): number[] {
  const width = sizeOf(source.shape.slice(1));
  const row = firstRow + Math.floor(element / width);
  const column = element % width;
  const indexOf = (row: number): number[] => {
    if (source.shape.length === 1) return [row];
    return source.transposed ? [column, row] : [row, column];
  };
  if (!isStacked(source)) return indexOf(row);
  const height = source.storedShape[source.transposed ? 2 : 1];
  return [Math.floor(row / height), ...indexOf(row % height)];
}

type RowReader = (rows: [number, number]) => Promise<NdArray>;

/** Whether two tensors of this shape hold the same numbers. They are read in pieces, up to the first difference. */
export async function areEqual(shape: readonly number[], readLeft: RowReader, readRight: RowReader): Promise<boolean> {
  for (const rows of rowRanges(shape)) {
    const { data: left } = await readLeft(rows);
    const { data: right } = await readRight(rows);
    for (let i = 0; i < left.length; i++) if (left[i] !== right[i]) return false;
  }
  return true;
}
