import { sizeOf, type TypedArray } from "../base/array.ts";
import { InputError } from "../base/errors.ts";
import type { InputFile } from "./file_io.ts";
import { isRecord, parseJson } from "./json.ts";

/** The longest header that is read. A shard of a real model needs under 1 MB. */
export const MAX_HEADER_BYTES = 16 * 2 ** 20;

const METADATA = "__metadata__";
/** A file starts with the header's length as a 64-bit integer. */
const LENGTH_BYTES = 8;

/** The bits per element of every safetensors type, including the types that we cannot read. */
// deno-fmt-ignore
const BITS = {
  F64: 64, F32: 32, F16: 16, BF16: 16, F8_E4M3: 8, F8_E5M2: 8, F8_E8M0: 8, F6_E2M3: 6, F6_E3M2: 6, F4: 4, C64: 64,
  I64: 64, I32: 32, I16: 16, I8: 8, U64: 64, U32: 32, U16: 16, U8: 8, BOOL: 8,
} as const;

/** A safetensors type name. */
export type Dtype = keyof typeof BITS;

/** The types that a typed array holds bit for bit. An array is written under the first that fits it. */
export const ARRAY_CLASSES: ReadonlyMap<Dtype, new (length: number) => TypedArray> = new Map(
  [
    ["F32", Float32Array],
    ["F64", Float64Array],
    ["I8", Int8Array],
    ["U8", Uint8Array],
    ["I32", Int32Array],
    ["I64", BigInt64Array],
    ["BOOL", Uint8Array],
  ] as [Dtype, new (length: number) => TypedArray][],
);

/** A tensor's type and shape. */
export interface TensorInfo {
  readonly dtype: Dtype;
  readonly shape: readonly number[];
}

/** The contents of a file's header. */
export interface Header {
  readonly tensors: ReadonlyMap<string, TensorInfo>;
  /** Where each tensor starts, from the start of the file. */
  readonly offsets: ReadonlyMap<string, number>;
  readonly metadata: Readonly<Record<string, string>>;
}

/** The bytes that `count` elements take. */
export function byteLength(dtype: Dtype, count: number): number {
  return count * BITS[dtype] / 8;
}

function isSizeList(value: unknown): value is number[] {
  return Array.isArray(value) && value.every((size) => Number.isSafeInteger(size) && size >= 0);
}

function malformed(file: { readonly path: string }, cause: string): InputError {
  return new InputError(`${file.path} is not a valid safetensors file: ${cause}. Download or save it again.`);
}

function parseEntry(
  file: { readonly path: string },
  name: string,
  entry: unknown,
): TensorInfo & { begin: number; end: number } {
  const refuse = (cause: string): InputError => malformed(file, `tensor ${JSON.stringify(name)} ${cause}`);
  if (!isRecord(entry)) throw refuse("has no description");
  const { shape, data_offsets: range } = entry;
  if (typeof entry.dtype !== "string" || !Object.hasOwn(BITS, entry.dtype)) {
    throw refuse(`has the unknown type ${JSON.stringify(entry.dtype)?.slice(0, 40)}`);
  }
  const dtype = entry.dtype as Dtype;
  if (!isSizeList(shape) || shape.length > 64) throw refuse("has no valid shape");
  if (!isSizeList(range) || range.length !== 2) throw refuse("has no valid offsets");
  const bytes = byteLength(dtype, sizeOf(shape));
  if (!Number.isSafeInteger(Math.ceil(bytes))) throw refuse(`has the shape [${shape}], whose size overflows`);
  const [begin, end] = range;
  if (end - begin !== bytes) throw refuse(`needs ${bytes} bytes as ${dtype} [${shape}] but is given ${end - begin}`);
  return { dtype, shape, begin, end };
}

/**
 * Gives the tensors of a file that is not at hand. `readStart` fetches that many of its first bytes, and `path` names
 * it in errors. The result is undefined if they cannot be had, or if they do not start like a safetensors file.
 */
export async function peekAtHeader(
  path: string,
  readStart: (length: number) => Promise<Uint8Array | undefined>,
): Promise<Header["tensors"] | undefined> {
  const lengthBytes = await readStart(LENGTH_BYTES);
  if (lengthBytes?.length !== LENGTH_BYTES) return undefined;
  const headerLength = new DataView(lengthBytes.buffer, lengthBytes.byteOffset).getBigUint64(0, true);
  if (headerLength === 0n || headerLength > MAX_HEADER_BYTES) return undefined;
  const start = await readStart(LENGTH_BYTES + Number(headerLength));
  if (start?.length !== LENGTH_BYTES + Number(headerLength)) return undefined;
  const json = parseJson(new TextDecoder().decode(start.subarray(LENGTH_BYTES)), `The header of ${path}`);
  if (!isRecord(json)) return undefined;
  const entries = Object.entries(json).filter(([name]) => name !== METADATA);
  return new Map(entries.map(([name, entry]) => [name, parseEntry({ path }, name, entry)]));
}

/** Reads a header and checks that its tensors cover the rest of the file exactly, as the format demands. */
export function readHeader(file: InputFile): Header {
  const headerLength = new DataView(file.read(0, LENGTH_BYTES).buffer).getBigUint64(0, true);
  if (headerLength === 0n) throw malformed(file, "it starts with zeros, as an unfinished download does");
  if (headerLength > MAX_HEADER_BYTES) {
    throw malformed(
      file,
      `its header claims ${headerLength} bytes, and the limit is ${MAX_HEADER_BYTES / 2 ** 20} MiB`,
    );
  }
  const dataOffset = LENGTH_BYTES + Number(headerLength);
  const text = new TextDecoder().decode(file.read(LENGTH_BYTES, Number(headerLength)));
  const json = parseJson(text, `The header of ${file.path}`);
  if (!isRecord(json)) throw malformed(file, "its header is not a JSON object");
  const metadata = json[METADATA] ?? {};
  if (!isRecord(metadata) || Object.values(metadata).some((value) => typeof value !== "string")) {
    throw malformed(file, "its metadata is not a map of strings");
  }

  const entries = Object.entries(json).filter(([name]) => name !== METADATA)
    .map(([name, entry]) => ({ name, ...parseEntry(file, name, entry) }));
  let dataBytes = 0;
  for (const { name, begin, end } of entries.toSorted((a, b) => a.begin - b.begin || a.end - b.end)) {
    if (begin !== dataBytes) {
      throw malformed(
        file,
        `tensor ${JSON.stringify(name)} ${begin < dataBytes ? "overlaps another" : "follows a gap"}`,
      );
    }
    dataBytes = end;
  }
  file.requireSize(dataOffset + dataBytes);
  const extra = file.size - dataOffset - dataBytes;
  if (extra > 0) throw malformed(file, `${extra} bytes follow its last tensor`);
  return {
    tensors: new Map(entries.map(({ name, dtype, shape }) => [name, { dtype, shape }])),
    offsets: new Map(entries.map(({ name, begin }) => [name, dataOffset + begin])),
    metadata: metadata as Record<string, string>,
  };
}

/**
 * Gives the bytes that start a file with these tensors, and each tensor's offset in that file. The widest types come
 * first, so that every tensor is aligned.
 */
export function encodeHeader(
  layout: Readonly<Record<string, TensorInfo>>,
  metadata?: Readonly<Record<string, string>>,
): { bytes: Uint8Array; offsets: Header["offsets"] } {
  let dataBytes = 0;
  const widestFirst = Object.entries(layout).sort(([, a], [, b]) => BITS[b.dtype] - BITS[a.dtype]);
  const entries: [string, TensorInfo & { data_offsets: number[] }][] = [];
  for (const [name, { dtype, shape }] of widestFirst) {
    if (name === METADATA || !isSizeList(shape)) throw new RangeError(`Cannot store "${name}" of shape [${shape}].`);
    const begin = dataBytes;
    dataBytes += byteLength(dtype, sizeOf(shape));
    entries.push([name, { dtype, shape, data_offsets: [begin, dataBytes] }]);
  }
  const json = new TextEncoder().encode(JSON.stringify({ [METADATA]: metadata, ...Object.fromEntries(entries) }));
  // The header is padded with spaces to a multiple of 8 bytes.
  const length = Math.ceil(json.length / 8) * 8;
  const bytes = new Uint8Array(LENGTH_BYTES + length).fill(0x20);
  new DataView(bytes.buffer).setBigUint64(0, BigInt(length), true);
  bytes.set(json, LENGTH_BYTES);
  const offsets = new Map(entries.map(([name, entry]) => [name, bytes.length + entry.data_offsets[0]]));
  return { bytes, offsets };
}
