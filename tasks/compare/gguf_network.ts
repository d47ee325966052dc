/** Reads a GGUF file as a `Network`: decodes its blocks, and undoes what the GGUF writer's arrangements do. */
import { discard, firstNonFinite, gatherRows, type NdArray, rowsOf, sizeOf } from "../../base/array.ts";
import { InputError } from "../../base/errors.ts";
import { inversePermutation, runsIn } from "../../base/permutation.ts";
import { InputFile } from "../../formats/file_io.ts";
import { widen } from "../../formats/floats.ts";
import type { GgufHeader, GgufTensorInfo } from "../../formats/gguf.ts";
import type { Decoder, Model } from "../../models/decoder.ts";
import { arrangementOf } from "../../models/families/gguf_arrangement.ts";
import type { TensorSource } from "../../models/families/layout.ts";
import { bytesIn } from "../../models/grids/block_type.ts";
import { GGML_TYPES } from "../../models/grids/ggml.ts";
import { transposeHeads } from "../../models/grids/transposed_heads.ts";
import type { Network } from "../../models/network.ts";
import { FLOAT_TYPES, type TensorType } from "../export/gguf/file.ts";

/** A tensor's type, with the function that gives the numbers of some whole blocks. */
interface ReadableType extends TensorType {
  decode(bytes: Uint8Array): Float32Array;
}

const TYPES: readonly ReadableType[] = [
  ...GGML_TYPES.map((type) => (
    { ...type, decode: (data: Uint8Array) => type.codec.decode({ data, shape: [1, data.length] }).data }
  )),
  { ...FLOAT_TYPES.f16, decode: ({ buffer }) => widen("F16", new Uint16Array(buffer)) },
  { ...FLOAT_TYPES.bf16, decode: ({ buffer }) => widen("BF16", new Uint16Array(buffer)) },
  { ...FLOAT_TYPES.f32, decode: ({ buffer }) => new Float32Array(buffer) },
];

/** The types that can be read, by their numbers in a file. */
export const READABLE_TYPES: ReadonlyMap<number, ReadableType> = new Map(TYPES.map((type) => [type.number, type]));

/** How a file, whose header has been checked, holds a model. */
interface GgufContents extends Pick<GgufHeader, "paths" | "tensors"> {
  readonly decoder: Decoder;
  /** Where each of the model's tensors lies in the file. */
  readonly sources: ReadonlyMap<string, TensorSource>;
}

/** The size in the file of a tensor of a readable type. */
export function storedBytes({ type, shape }: GgufTensorInfo): number {
  return bytesIn(READABLE_TYPES.get(type)!, sizeOf(shape));
}

/** Opens the files. The network has their weights as f32, and quantizes no activations. */
export async function openGgufNetwork(contents: GgufContents): Promise<Network & Disposable> {
  const { paths, tensors, decoder, sources } = contents;
  using opened = new DisposableStack();
  const files = new Map<string, InputFile>();
  for (const path of paths) files.set(path, opened.use(await InputFile.open(path)));

  const readStored = (source: TensorSource, rows: readonly [number, number]): NdArray => {
    const tensor = tensors.get(source.name)!;
    const file = files.get(tensor.path)!;
    if (!source.transposed) return decodeRows(file, tensor, source, rows);
    const [heads, height, width] = source.storedShape;
    const allRows = [0, heads * height] as const;
    const stored = decodeRows(file, tensor, { ...source, rows: allRows, shape: [heads * height, width] }, allRows);
    const { data, shape } = rowsOf(transposeHeads(stored, heads), ...rows);
    return { data: data.slice(), shape };
  };
  const read = (name: string, rows?: readonly [number, number]): NdArray => {
    const source = sources.get(name)!;
    const wanted = rows ?? [0, source.shape[0]];
    const { rowOrder, columnOrder, original } = arrangementOf(decoder, name);
    const array = rowOrder
      ? restoreRows((storedRows) => readStored(source, storedRows), rowOrder(source.shape[0]), wanted)
      : readStored(source, wanted);
    if (columnOrder) restoreColumns(array, columnOrder);
    return original ? { ...array, data: array.data.map(original) } : array;
  };
  const model: Model = {
    decoder,
    dtype: "f32",
    shapes: new Map([...sources].map(([name, { shape }]) => [name, shape])),
    read: (name, rows) => Promise.try(() => read(name, rows)),
  };
  const resources = opened.move();
  return { model, scheme: {}, [Symbol.dispose]: () => resources.dispose() };
}

/** Decodes rows `[start, end)` of the part of a stored tensor that `source` describes, in the file's order. */
function decodeRows(
  file: InputFile,
  tensor: GgufTensorInfo,
  source: TensorSource,
  [start, end]: readonly [number, number],
): NdArray {
  const type = READABLE_TYPES.get(tensor.type)!;
  const rowShape = source.shape.slice(1);
  const width = sizeOf(rowShape);
  // A row of a vector is less than a block, so the read is widened to whole blocks.
  const first = (source.rows[0] + start) * width;
  const count = (end - start) * width;
  const skipped = first % type.blockSize;
  const blocks = Math.ceil((skipped + count) / type.blockSize);
  const bytes = file.read(tensor.offset + bytesIn(type, first - skipped), blocks * type.blockBytes);
  const decoded = type.decode(bytes);
  if (decoded.buffer !== bytes.buffer) discard({ data: bytes, shape: [bytes.length] });
  const data = decoded.length === count ? decoded : decoded.slice(skipped, skipped + count);
  const nonFinite = firstNonFinite(data);
  if (nonFinite >= 0) throw new InputError(`${file.path} is damaged: ${source.name} holds ${data[nonFinite]}.`);
  return { data, shape: [end - start, ...rowShape] };
}

/** Gives rows `[start, end)` of a tensor whose rows the file holds in this `order`. */
function restoreRows(
  readStored: (rows: readonly [number, number]) => NdArray,
  order: readonly number[],
  [start, end]: readonly [number, number],
): NdArray {
  const places = inversePermutation(order).slice(start, end);
  const first = places.reduce((a, b) => Math.min(a, b));
  const last = places.reduce((a, b) => Math.max(a, b));
  const stored = readStored([first, last + 1]);
  const restored = gatherRows(stored, places.map((place) => place - first));
  discard(stored);
  return restored;
}

/** Puts back, in place, the runs of columns that the file holds in this `order`. */
function restoreColumns(matrix: NdArray, order: readonly number[]): void {
  const [height, width] = matrix.shape;
  const places = inversePermutation(runsIn(order, width));
  const stored = new Float32Array(width);
  for (let row = 0; row < height; row++) {
    const { data } = rowsOf(matrix, row, row + 1);
    stored.set(data);
    for (let column = 0; column < width; column++) data[column] = stored[places[column]];
  }
}
