import { firstNonFinite, type NdArray, sizeOf, spans } from "../../base/array.ts";
import { InputError } from "../../base/errors.ts";
import type { SafetensorsFile } from "../../formats/safetensors.ts";
import type { TensorSource } from "../families/layout.ts";

/** How many numbers are in memory at a time when a tensor is walked through. */
const PIECE = 2 ** 20;

/** Rows are transposed in bands of this many, whose cache lines stay loaded from one column to the next. */
const BAND = 32;

/** Cuts the rows of a tensor into ranges of bounded size. */
export function pieces(shape: readonly number[]): [number, number][] {
  return spans(shape[0], Math.ceil(PIECE / sizeOf(shape.slice(1))));
}

/** Columns `[start, end)` of a stored matrix, as rows. */
async function readColumns(file: SafetensorsFile, source: TensorSource, start: number, end: number): Promise<NdArray> {
  const [height, width] = source.storedShape;
  const result = new Float32Array((end - start) * height);
  for (const [top, bottom] of pieces(source.storedShape)) {
    const { data } = await file.readF32(source.name, [top, bottom]);
    for (const [first, last] of spans(bottom - top, BAND)) {
      for (let column = start; column < end; column++) {
        const target = (column - start) * height + top;
        for (let row = first; row < last; row++) result[target + row] = data[row * width + column];
      }
    }
  }
  return { data: result, shape: [end - start, height] };
}

/** Reads rows of the tensor that `source` describes. A NaN or an infinity is refused with its place in the file. */
export async function readSource(
  file: SafetensorsFile,
  source: TensorSource,
  rows: readonly [number, number] = [0, source.shape[0]],
): Promise<NdArray> {
  if (!(0 <= rows[0] && rows[0] <= rows[1] && rows[1] <= source.shape[0])) {
    throw new RangeError(`Cannot read rows ${rows[0]} to ${rows[1]} of [${source.shape}] from "${source.name}".`);
  }
  const [start, end] = rows.map((row) => source.rows[0] + row);
  const { name, transposed, offset } = source;
  const stacked = source.storedShape.length > source.shape.length;
  const array = transposed
    ? await readColumns(file, source, start, end)
    : await (stacked ? file.readStacked(name, [start, end]) : file.readF32(name, [start, end]));
  const bad = firstNonFinite(array.data);
  if (bad < 0) return offset ? { ...array, data: array.data.map((value) => value + offset) } : array;

  const width = sizeOf(source.shape.slice(1));
  const place = [start + Math.floor(bad / width), bad % width].slice(0, source.shape.length);
  if (transposed) place.reverse();
  if (stacked) place.splice(0, 1, Math.floor(place[0] / source.storedShape[1]), place[0] % source.storedShape[1]);
  throw new InputError(
    `Tensor "${source.name}" in ${file.path} holds ${array.data[bad]} at [${place.join(", ")}]. ` +
      "The file is damaged, or the model overflowed when it was trained or converted.",
  );
}

type RowReader = (rows: [number, number]) => Promise<NdArray>;

/** Whether two tensors of this shape hold the same numbers. They are read in pieces, up to the first difference. */
export async function areEqual(
  shape: readonly number[],
  a: RowReader,
  b: RowReader,
): Promise<boolean> {
  for (const rows of pieces(shape)) {
    const [{ data: left }, { data: right }] = [await a(rows), await b(rows)];
    for (let i = 0; i < left.length; i++) if (left[i] !== right[i]) return false;
  }
  return true;
}
