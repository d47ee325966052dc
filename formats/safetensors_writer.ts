import { discard, type HalfArray, type NdArray, sizeOf, spans, type TypedArray } from "../base/array.ts";
import { InputError } from "../base/errors.ts";
import { createFile, writeAt, writeInBackground } from "./file_io.ts";
import { firstOverflow, type FloatDtype, narrow } from "./floats.ts";
import { ARRAY_CLASSES, byteLength, type Dtype, encodeHeader, type TensorInfo } from "./safetensors_header.ts";

/** Floats are converted in pieces of this many, so that no tensor is ever copied whole. */
const PIECE_LENGTH = 2 ** 18;
/** All pieces are converted in this one buffer. New ones would pile up until the garbage collector runs. */
const halfBuffer = new Uint16Array(PIECE_LENGTH);

/** `appendAndFree` goes on while this many writes are under way. More would only compete for the file's lock. */
const MAX_PENDING_WRITES = 2;

/** An array to write. `dtype` stores floats in that format; without it the array's own type is kept. */
export type StoredArray = NdArray<TypedArray> & { readonly dtype?: FloatDtype };

/** The place of one tensor in the file. */
interface Slot extends TensorInfo {
  readonly offset: number;
  /** The number of elements written so far. */
  filled: number;
}

/** Writes a safetensors file piece by piece. Disposing it before {@link finish} removes the unfinished file. */
export class SafetensorsWriter implements AsyncDisposable {
  readonly #path: string;
  readonly #file: Deno.FsFile;
  readonly #header: Uint8Array;
  readonly #slots: ReadonlyMap<string, Slot>;
  /** The writes of `appendAndFree` that have not been awaited, the oldest first. */
  readonly #pending: Promise<void>[] = [];
  #closed = false;

  private constructor(path: string, file: Deno.FsFile, header: Uint8Array, slots: ReadonlyMap<string, Slot>) {
    this.#path = path;
    this.#file = file;
    this.#header = header;
    this.#slots = slots;
  }

  /** Starts a file that will hold exactly the tensors of `layout`. */
  static async create(
    path: string,
    layout: Readonly<Record<string, TensorInfo>>,
    metadata?: Readonly<Record<string, string>>,
  ): Promise<SafetensorsWriter> {
    const { bytes, offsets } = encodeHeader(layout, metadata);
    const slots = new Map([...offsets].map(([name, offset]) => {
      const { dtype, shape } = layout[name];
      return [name, { dtype, shape, offset, filled: 0 }];
    }));
    return new SafetensorsWriter(path, await createFile(path), bytes, slots);
  }

  /**
   * Writes the next rows of a tensor. Calls for different tensors may be interleaved. Floats are rounded to the
   * tensor's type if that is F16, BF16 or F32. FP8 must be passed as bytes, and U32 as the bits of an Int32Array. A
   * `HalfArray` must have the tensor's type.
   */
  append(name: string, array: NdArray<TypedArray> | HalfArray): Promise<void> {
    return Promise.try(() => this.#append(name, array));
  }

  /**
   * Like `append`, but another thread does the writing, and the array is freed afterwards. A failure may be thrown by a
   * later call.
   */
  async appendAndFree(name: string, halves: HalfArray): Promise<void> {
    const slot = this.#slotFor(name, halves);
    const { dtype, data } = halves;
    if (dtype !== slot.dtype) throw new TypeError(`Cannot store ${dtype} in "${name}", whose type is ${slot.dtype}.`);
    const offset = slot.offset + byteLength(dtype, slot.filled);
    slot.filled += data.length;
    const done = writeInBackground(this.#path, offset, data).then(() => discard(halves));
    // The failure is awaited later, and must not count as unhandled until then.
    done.catch(() => {});
    this.#pending.push(done);
    if (this.#pending.length > MAX_PENDING_WRITES) await this.#pending.shift();
  }

  /** The place of a tensor that has room for these rows. */
  #slotFor(name: string, { data, shape }: NdArray<TypedArray> | HalfArray): Slot {
    const slot = this.#slots.get(name);
    if (slot === undefined) throw new RangeError(`${this.#path} has no place for a tensor "${name}".`);
    const hasRowShape = `${shape.slice(1)}` === `${slot.shape.slice(1)}` && data.length === sizeOf(shape);
    if (!hasRowShape || slot.filled + data.length > sizeOf(slot.shape)) {
      throw new RangeError(
        `Cannot append ${data.length} numbers of shape [${shape}] to "${name}" [${slot.shape}], ` +
          `which has ${slot.filled}.`,
      );
    }
    return slot;
  }

  #append(name: string, array: NdArray<TypedArray> | HalfArray): void {
    const { data } = array;
    const slot = this.#slotFor(name, array);
    const { dtype } = slot;
    const writePiece = (piece: TypedArray | Uint16Array): void => {
      writeAt(this.#file, slot.offset + byteLength(dtype, slot.filled), piece);
      slot.filled += piece.length;
    };
    const Data = dtype.startsWith("F8_") ? Uint8Array : ARRAY_CLASSES.get(dtype === "U32" ? "I32" : dtype);
    if (Data !== undefined && data instanceof Data) return writePiece(data);
    if (data instanceof Uint16Array && "dtype" in array && array.dtype === dtype) return writePiece(data);
    const isFloat = data instanceof Float32Array || data instanceof Float64Array;
    if (!isFloat || (dtype !== "F16" && dtype !== "BF16" && dtype !== "F32")) {
      throw new TypeError(`Cannot store a ${data.constructor.name} in "${name}", whose type is ${dtype}.`);
    }
    for (const [start, end] of spans(data.length, PIECE_LENGTH)) {
      const piece = data.subarray(start, end);
      const values = piece instanceof Float32Array ? piece : new Float32Array(piece);
      writePiece(encodeFloats(name, dtype, values));
    }
  }

  /** Checks that every tensor is complete and closes the file. The header goes last: a partial file never opens. */
  async finish(): Promise<void> {
    for (const [name, { filled, shape }] of this.#slots) {
      if (filled < sizeOf(shape)) {
        throw new RangeError(`Cannot finish ${this.#path}: "${name}" has ${filled} of ${sizeOf(shape)} numbers.`);
      }
    }
    await Promise.all(this.#pending);
    writeAt(this.#file, 0, this.#header);
    this.#file.close();
    this.#closed = true;
  }

  async [Symbol.asyncDispose](): Promise<void> {
    if (this.#closed) return;
    this.#closed = true;
    await Promise.allSettled(this.#pending);
    this.#file.close();
    // A failure here would only hide the error that left the file unfinished.
    await Deno.remove(this.#path).catch(() => {});
  }
}

function encodeFloats(name: string, dtype: FloatDtype, values: Float32Array): Float32Array | Uint16Array {
  if (dtype === "F32") return values;
  const halves = narrow(dtype, values, halfBuffer.subarray(0, values.length));
  const index = firstOverflow(dtype, values, halves);
  if (index >= 0) {
    throw new InputError(
      `Tensor "${name}" holds ${values[index]}, which overflows ${dtype}. Use a type with a wider range, such as F32.`,
    );
  }
  return halves;
}

function dtypeOf(array: StoredArray): Dtype {
  if (array.dtype) return array.dtype;
  const [dtype] = [...ARRAY_CLASSES].find(([, Data]) => array.data instanceof Data)!;
  return dtype;
}

/** Writes arrays that are all in memory. */
export async function writeSafetensors(
  path: string,
  arrays: Readonly<Record<string, StoredArray>>,
  metadata?: Readonly<Record<string, string>>,
): Promise<void> {
  const entries = Object.entries(arrays);
  const layout = Object.fromEntries(entries.map(([name, array]) => [name, { ...array, dtype: dtypeOf(array) }]));
  await using writer = await SafetensorsWriter.create(path, layout, metadata);
  for (const [name, array] of entries) await writer.append(name, array);
  await writer.finish();
}
