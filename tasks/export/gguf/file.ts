import { GGMLQuantizationType, type GGUFTypedMetadata, GGUFValueType, serializeGgufMetadata } from "@huggingface/gguf";
import { sizeOf } from "../../../base/array.ts";
import type { Progress } from "../../../base/reporter.ts";
import { createFile, writeAt } from "../../../formats/file_io.ts";
import { GGML, ggmlBytes, type GgmlType } from "../../../formats/ggml.ts";

/** A value of a GGUF file's metadata, with its type. */
export interface Typed {
  readonly type: GGUFValueType;
  readonly subType?: GGUFValueType;
  readonly value: unknown;
}

/** Metadata by key. An undefined one is left out. */
export type Metadata = Record<string, Typed | undefined>;

/** Makers of typed values. */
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

/** Weights that share a scale in the quantized types. */
export const BLOCK = 32;

/** The types that we write besides those of a mix, with the bytes that `BLOCK` numbers take. */
export const BLOCK_BYTES = { F32: 128, F16: 64, BF16: 64, Q8_0: 34, Q4_0: 18 } as const;

/** A tensor, whose `pieces` are its bytes in order. */
export interface GgufTensor {
  readonly name: string;
  /** Slowest axis first, as everywhere else; the file has them reversed. */
  readonly shape: readonly number[];
  readonly type: keyof typeof BLOCK_BYTES | GgmlType;
  pieces(): AsyncIterable<ArrayBufferView> | Iterable<ArrayBufferView>;
}

const isGgml = (type: string): type is GgmlType => type in GGML;

const ALIGNMENT = 32;
const aligned = (offset: number): number => Math.ceil(offset / ALIGNMENT) * ALIGNMENT;
const bytesIn = ({ shape, type }: GgufTensor): number =>
  isGgml(type) ? ggmlBytes(type, sizeOf(shape)) : sizeOf(shape) * BLOCK_BYTES[type] / BLOCK;

/** Writes a GGUF file, one tensor at a time. */
export async function writeGguf(
  path: string,
  metadata: Metadata,
  tensors: readonly GgufTensor[],
  progress: Progress,
): Promise<void> {
  using file = await createFile(path);
  let end = 0;
  const put = (...pieces: ArrayBufferView[]): void =>
    pieces.forEach((piece) => {
      writeAt(file, end, piece);
      end += piece.byteLength;
    });
  const pad = (): void => put(new Uint8Array(aligned(end) - end));
  const long = (...values: number[]): BigUint64Array => BigUint64Array.from(values, BigInt);

  const header = {
    version: typed.count(3),
    tensor_count: { type: GGUFValueType.UINT64, value: BigInt(tensors.length) },
    ...Object.fromEntries(Object.entries(metadata).filter(([, value]) => value !== undefined)),
  };
  // The library writes no tensor descriptions. They follow the metadata at once, so it must not pad that.
  put(serializeGgufMetadata(header as GGUFTypedMetadata, { alignment: 1 }));
  let offset = 0;
  for (const tensor of tensors) {
    const name = new TextEncoder().encode(tensor.name);
    put(long(name.length), name, Uint32Array.of(tensor.shape.length), long(...tensor.shape.toReversed()));
    put(Uint32Array.of(GGMLQuantizationType[tensor.type]), long(offset));
    offset = aligned(offset + bytesIn(tensor));
  }
  pad();
  for (const tensor of tensors) {
    const expected = end + bytesIn(tensor);
    for await (const piece of tensor.pieces()) put(piece);
    if (end !== expected) throw new RangeError(`Cannot write "${tensor.name}": its size is off by ${end - expected}`);
    pad();
    progress.advance();
  }
}
