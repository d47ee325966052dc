import { type HalfArray, type NdArray, sizeOf, type TypedArray } from "../base/array.ts";
import { allocateBuffer, uninitializedBuffer } from "../base/buffers.ts";
import { InputError } from "../base/errors.ts";
import { InputFile } from "./file_io.ts";
import { halvesAreFinite, widen } from "./floats.ts";
import { ARRAY_CLASSES, byteLength, type Header, readHeader, type TensorInfo } from "./safetensors_header.ts";

/** `[start, end)` along the first axis. */
export type RowRange = readonly [start: number, end: number];

/** An open safetensors file. Only its header is in memory; tensors are read by offset. */
export class SafetensorsFile implements Disposable {
  readonly path: string;
  readonly tensors: ReadonlyMap<string, TensorInfo>;
  readonly metadata: Readonly<Record<string, string>>;
  readonly #offsets: Header["offsets"];
  readonly #file: InputFile;
  /** How many of each tensor's first rows `readHalves` has found finite. */
  readonly #finiteRows = new Map<string, number>();
  /** The offset from which a `HalvesScan` has found the file finite. */
  #finiteFrom = Infinity;

  private constructor(file: InputFile, header: Header) {
    this.path = file.path;
    this.tensors = header.tensors;
    this.metadata = header.metadata;
    this.#offsets = header.offsets;
    this.#file = file;
  }

  /** Opens `path` and checks its header against its size, so that a truncated file is refused before any work. */
  static async open(path: string): Promise<SafetensorsFile> {
    const file = await InputFile.open(path);
    try {
      return new SafetensorsFile(file, readHeader(file));
    } catch (error) {
      file[Symbol.dispose]();
      throw error;
    }
  }

  /** Reads a tensor, or some of its rows, into a new array. F16 and BF16 are widened to f32; BOOL comes as bytes. */
  read(name: string, rows?: RowRange): Promise<NdArray<TypedArray>> {
    return Promise.try(() => this.#read(name, rows));
  }

  /** Like {@link read}, for a tensor that must hold floats. F64 is rounded. */
  async readF32(name: string, rows?: RowRange): Promise<NdArray> {
    return this.#asF32(name, await this.read(name, rows));
  }

  /**
   * Reads rows of an F16 or BF16 tensor as they are. It gives undefined for another type. Unless they are `knownFinite`,
   * it also does so for a NaN or an infinity.
   */
  async readHalves(name: string, rows: RowRange, { knownFinite = false } = {}): Promise<HalfArray | undefined> {
    const { dtype, shape, offset } = this.#locate(name, rows);
    if (dtype !== "F16" && dtype !== "BF16") return undefined;
    const data = await this.#file.readOnTwoThreads(offset, new Uint16Array(uninitializedBuffer(2 * sizeOf(shape))));
    const [start, end] = rows;
    const finiteRows = this.isKnownFinite(name) ? Infinity : this.#finiteRows.get(name) ?? 0;
    if (!knownFinite && end > finiteRows && !halvesAreFinite(dtype, data)) return undefined;
    if (start <= finiteRows) this.#finiteRows.set(name, Math.max(finiteRows, end));
    return { dtype, data, shape };
  }

  /** Takes the result of a `HalvesScan` of this file. */
  noteScan(finiteFrom: number): void {
    this.#finiteFrom = finiteFrom;
  }

  /** Whether a tensor has 16-bit floats, and a scan has shown that all of them are finite. */
  isKnownFinite(name: string): boolean {
    const dtype = this.tensors.get(name)?.dtype;
    const offset = this.#offsets.get(name)!;
    return (dtype === "F16" || dtype === "BF16") && offset % 2 === 0 && offset >= this.#finiteFrom;
  }

  /** Like {@link readF32}, but first flattens all axes except the last, as for the stacked matrices of experts. */
  readStacked(name: string, rows: RowRange): Promise<NdArray> {
    return Promise.try(() => this.#asF32(name, this.#read(name, rows, true)));
  }

  /** Reads a range of a tensor's bytes as they are stored, whatever its type. */
  readBytes(name: string, [start, end]: readonly [start: number, end: number]): Uint8Array {
    const [offset, length] = this.spanOf(name);
    if (!(0 <= start && start <= end && end <= length)) {
      throw new RangeError(`Cannot read bytes ${start} to ${end} of "${name}" in ${this.path}, which has ${length}.`);
    }
    return this.#file.read(offset + start, end - start);
  }

  /** Gives the place of a tensor's bytes in the file. */
  spanOf(name: string): [offset: number, length: number] {
    const { dtype, shape } = this.tensors.get(name)!;
    return [this.#offsets.get(name)!, byteLength(dtype, sizeOf(shape))];
  }

  /** Asks the operating system to load these tensors into its page cache in the background. */
  readAhead(names: readonly string[]): Promise<void> {
    return this.#file.readAhead(names.map((name) => this.spanOf(name)));
  }

  #asF32(name: string, { data, shape }: NdArray<TypedArray>): NdArray {
    if (data instanceof Float32Array) return { data, shape };
    if (data instanceof Float64Array) return { data: new Float32Array(data), shape };
    throw this.#wrongType(name);
  }

  /** The type and the shape of a tensor or of some of its rows, and where they start in the file. */
  #locate(name: string, rows?: RowRange, stacked = false): TensorInfo & { offset: number } {
    const tensor = this.tensors.get(name);
    if (tensor === undefined) throw new InputError(`${this.path} has no tensor "${name}".`);
    const { dtype } = tensor;
    let shape = stacked ? [sizeOf(tensor.shape.slice(0, -1)), tensor.shape.at(-1)!] : tensor.shape;
    let offset = this.#offsets.get(name)!;
    if (rows !== undefined) {
      const [start, end] = rows;
      if (!(rows.every(Number.isInteger) && 0 <= start && start <= end && end <= shape[0])) {
        throw new RangeError(`Cannot read rows ${start} to ${end} of "${name}" [${shape}] in ${this.path}.`);
      }
      offset += byteLength(dtype, start * sizeOf(shape.slice(1)));
      shape = [end - start, ...shape.slice(1)];
    }
    return { dtype, shape, offset };
  }

  #read(name: string, rows?: RowRange, stacked = false): NdArray<TypedArray> {
    const { dtype, shape, offset } = this.#locate(name, rows, stacked);
    const count = sizeOf(shape);
    if (dtype === "F16" || dtype === "BF16") {
      const data = new Float32Array(allocateBuffer(4 * count));
      // The 16-bit values are read into the second half of the result and widened in place, which saves a buffer.
      const halves = this.#file.readInto(offset, new Uint16Array(data.buffer, 2 * count, count));
      return { data: widen(dtype, halves, data), shape };
    }
    const Data = ARRAY_CLASSES.get(dtype);
    if (Data === undefined) throw this.#wrongType(name);
    return { data: this.#file.readInto(offset, new Data(count)), shape };
  }

  #wrongType(name: string): InputError {
    const { dtype } = this.tensors.get(name)!;
    return new InputError(`Tensor "${name}" in ${this.path} has the type ${dtype}. Save it as F32, F16 or BF16.`);
  }

  [Symbol.dispose](): void {
    this.#file[Symbol.dispose]();
  }
}

/** Reads all tensors of a file into memory. */
export async function readSafetensors(path: string): Promise<Record<string, NdArray<TypedArray>>> {
  using file = await SafetensorsFile.open(path);
  const entries = await Array.fromAsync(file.tensors.keys(), async (name) => [name, await file.read(name)] as const);
  return Object.fromEntries(entries);
}
