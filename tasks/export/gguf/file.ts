/** The GGUF container: a header of typed metadata, the tensors' descriptions, and then their bytes. */
import { GGUFValueType } from "@huggingface/gguf";
import { Buffer } from "node:buffer";
import { sizeOf, sumOf } from "../../../base/array.ts";
import type { Progress } from "../../../base/reporter.ts";
import { createFile, writeAt } from "../../../formats/file_io.ts";
import type { Metadata, Typed } from "../../../formats/gguf_metadata.ts";
import { bytesIn } from "../../../models/grids/block_type.ts";
import type { GgmlType } from "../../../models/grids/ggml/type.ts";

/** What the container must know of a tensor's type. */
export type TensorType = Pick<GgmlType, "name" | "number" | "blockSize" | "blockBytes">;

/** ggml's type for each of a model's float types, with llama.cpp's number for a file of that type. */
export const FLOAT_TYPES = {
  f32: { name: "F32", number: 0, blockSize: 1, blockBytes: 4, fileType: 0 },
  f16: { name: "F16", number: 1, blockSize: 1, blockBytes: 2, fileType: 1 },
  bf16: { name: "BF16", number: 30, blockSize: 1, blockBytes: 2, fileType: 32 },
} as const;

/** One of the `FLOAT_TYPES`. */
export type FloatTensorType = typeof FLOAT_TYPES[keyof typeof FLOAT_TYPES];

/** A tensor, whose `pieces` are its bytes in order. */
export interface GgufTensor {
  readonly name: string;
  /** The slowest axis comes first, as in PyTorch. The file lists the axes in reverse. */
  readonly shape: readonly number[];
  readonly type: TensorType;
  pieces(): AsyncIterable<ArrayBufferView> | Iterable<ArrayBufferView>;
}

/** What one file holds. */
export interface GgufFile {
  readonly metadata: Metadata;
  readonly tensors: readonly GgufTensor[];
}

const MAGIC = "GGUF";
const VERSION = 3;
/** Each tensor starts at a multiple of this, which is what llama.cpp assumes without `general.alignment`. */
const ALIGNMENT = 32;

/** The array that holds each type of number in the metadata. */
const NUMBER_ARRAYS = new Map<GGUFValueType, new (values: number[]) => ArrayBufferView>([
  [GGUFValueType.BOOL, Uint8Array],
  [GGUFValueType.UINT16, Uint16Array],
  [GGUFValueType.UINT32, Uint32Array],
  [GGUFValueType.INT32, Int32Array],
  [GGUFValueType.FLOAT32, Float32Array],
]);

function aligned(offset: number): number {
  return Math.ceil(offset / ALIGNMENT) * ALIGNMENT;
}

function bytesOf({ shape, type }: GgufTensor): number {
  return bytesIn(type, sizeOf(shape));
}

function uint64s(...values: number[]): BigUint64Array {
  return BigUint64Array.from(values, BigInt);
}

/** Each text is its length in 64 bits and then its UTF-8. They share one buffer, since a vocabulary has very many. */
function encodeTexts(texts: readonly string[]): Uint8Array {
  const lengthBytes = BigUint64Array.BYTES_PER_ELEMENT;
  const bytes = Buffer.alloc(sumOf(texts, (text) => lengthBytes + Buffer.byteLength(text)));
  let end = 0;
  for (const text of texts) {
    const length = bytes.write(text, end + lengthBytes);
    bytes.writeUInt32LE(length, end);
    end += lengthBytes + length;
  }
  return bytes;
}

function encodeValues(type: GGUFValueType, values: readonly unknown[]): ArrayBufferView {
  if (type === GGUFValueType.STRING) return encodeTexts(values as string[]);
  return new (NUMBER_ARRAYS.get(type)!)(values as number[]);
}

/** The pieces of one key of the metadata, with its type and its value. */
function entryOf(key: string, { type, subType, value }: Typed): ArrayBufferView[] {
  const start = [encodeTexts([key]), Uint32Array.of(type)];
  if (subType === undefined) return [...start, encodeValues(type, [value])];
  const items = value as unknown[];
  return [...start, Uint32Array.of(subType), uint64s(items.length), encodeValues(subType, items)];
}

/** The pieces of a tensor's description. `offset` counts from the first tensor's bytes. */
function descriptionOf(tensor: GgufTensor, offset: number): ArrayBufferView[] {
  return [
    encodeTexts([tensor.name]),
    Uint32Array.of(tensor.shape.length),
    uint64s(...tensor.shape.toReversed()),
    Uint32Array.of(tensor.type.number),
    uint64s(offset),
  ];
}

/** The pieces of all that comes before the tensors' bytes, without the padding after it. */
function headerOf({ metadata, tensors }: GgufFile): ArrayBufferView[] {
  const entries = Object.entries(metadata).flatMap(([key, value]) => value ? [entryOf(key, value)] : []);
  const pieces = [
    Buffer.from(MAGIC),
    Uint32Array.of(VERSION),
    uint64s(tensors.length, entries.length),
    ...entries.flat(),
  ];
  let offset = 0;
  for (const tensor of tensors) {
    pieces.push(...descriptionOf(tensor, offset));
    offset = aligned(offset + bytesOf(tensor));
  }
  return pieces;
}

function lengthOf(pieces: readonly ArrayBufferView[]): number {
  return sumOf(pieces, ({ byteLength }) => byteLength);
}

/** The size that a file will have. */
export function fileBytes(file: GgufFile): number {
  return aligned(lengthOf(headerOf(file))) + sumOf(file.tensors, (tensor) => aligned(bytesOf(tensor)));
}

/** The most that a file grows by when it gets this tensor. */
export function maxAddedBytes(tensor: GgufTensor): number {
  return aligned(lengthOf(descriptionOf(tensor, 0))) + aligned(bytesOf(tensor));
}

/** Writes a GGUF file, one tensor at a time. */
export async function writeGguf(path: string, contents: GgufFile, progress: Progress): Promise<void> {
  using file = await createFile(path);
  let end = 0;
  const append = (piece: ArrayBufferView): void => {
    writeAt(file, end, piece);
    end += piece.byteLength;
  };
  const pad = (): void => append(new Uint8Array(aligned(end) - end));

  for (const piece of headerOf(contents)) append(piece);
  pad();
  for (const tensor of contents.tensors) {
    const expected = end + bytesOf(tensor);
    for await (const piece of tensor.pieces()) append(piece);
    if (end !== expected) throw new RangeError(`Cannot write "${tensor.name}": its size is off by ${end - expected}`);
    pad();
    progress.advance();
  }
}
