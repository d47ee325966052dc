/** The GGUF container: a header of typed metadata, the tensors' descriptions, and then their bytes. */
import { type GGUFTypedMetadata, GGUFValueType, serializeGgufMetadata } from "@huggingface/gguf";
import { sizeOf } from "../../../base/array.ts";
import type { Progress } from "../../../base/reporter.ts";
import { createFile, writeAt } from "../../../formats/file_io.ts";
import { bytesIn } from "../../../models/grids/block_type.ts";
import type { GgmlType } from "../../../models/grids/ggml/type.ts";

/** A value of a GGUF file's metadata, with its type. */
export interface Typed {
  readonly type: GGUFValueType;
  readonly subType?: GGUFValueType;
  readonly value: unknown;
}

/** Metadata by key. An undefined one is left out. */
export type Metadata = Record<string, Typed | undefined>;

/** A function for each type of metadata, which wraps a value of that type. */
export const typed = {
  text: (value: string): Typed => ({ type: GGUFValueType.STRING, value }),
  count: (value: number): Typed => ({ type: GGUFValueType.UINT32, value }),
  integer: (value: number): Typed => ({ type: GGUFValueType.INT32, value }),
  float: (value: number): Typed => ({ type: GGUFValueType.FLOAT32, value }),
  flag: (value: boolean): Typed => ({ type: GGUFValueType.BOOL, value }),
  list: (of: "STRING" | "INT32" | "FLOAT32" | "BOOL", value: readonly (string | number | boolean)[]): Typed => (
    { type: GGUFValueType.ARRAY, subType: GGUFValueType[of], value }
  ),
};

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

const VERSION = 3;
/** Each tensor starts at a multiple of this, which is what llama.cpp assumes without `general.alignment`. */
const ALIGNMENT = 32;

function aligned(offset: number): number {
  return Math.ceil(offset / ALIGNMENT) * ALIGNMENT;
}

function bytesOf({ shape, type }: GgufTensor): number {
  return bytesIn(type, sizeOf(shape));
}

function uint64s(...values: number[]): BigUint64Array {
  return BigUint64Array.from(values, BigInt);
}

/** Writes a GGUF file, one tensor at a time. */
export async function writeGguf(
  path: string,
  metadata: Metadata,
  tensors: readonly GgufTensor[],
  progress: Progress,
): Promise<void> {
  using file = await createFile(path);
  let end = 0;
  const append = (piece: ArrayBufferView): void => {
    writeAt(file, end, piece);
    end += piece.byteLength;
  };
  const pad = (): void => append(new Uint8Array(aligned(end) - end));

  const header = {
    version: typed.count(VERSION),
    tensor_count: { type: GGUFValueType.UINT64, value: BigInt(tensors.length) },
    ...Object.fromEntries(Object.entries(metadata).filter(([, value]) => value !== undefined)),
  };
  // The library writes no tensor descriptions. They follow the metadata at once, so it must not pad that.
  append(serializeGgufMetadata(header as GGUFTypedMetadata, { alignment: 1 }));
  let offset = 0;
  for (const tensor of tensors) {
    const name = new TextEncoder().encode(tensor.name);
    append(uint64s(name.length));
    append(name);
    append(Uint32Array.of(tensor.shape.length));
    append(uint64s(...tensor.shape.toReversed()));
    append(Uint32Array.of(tensor.type.number));
    append(uint64s(offset));
    offset = aligned(offset + bytesOf(tensor));
  }
  pad();
  for (const tensor of tensors) {
    const expected = end + bytesOf(tensor);
    for await (const piece of tensor.pieces()) append(piece);
    if (end !== expected) throw new RangeError(`Cannot write "${tensor.name}": its size is off by ${end - expected}`);
    pad();
    progress.advance();
  }
}
