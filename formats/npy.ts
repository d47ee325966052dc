/** Reads and writes NumPy's .npy files. */
import { type NdArray, sizeOf, type TypedArray } from "../base/array.ts";
import { InputError } from "../base/errors.ts";
import { createFile, InputFile, writeAt } from "./file_io.ts";
import { widen } from "./floats.ts";

/** The longest header that is read. NumPy's own limit is 10,000 bytes. */
export const MAX_NPY_HEADER_BYTES = 65_536;

const MAGIC = [0x93, ...new TextEncoder().encode("NUMPY")];
/** NumPy pads the header so that the data starts at a multiple of this many bytes. */
const ALIGNMENT = 64;

type ArrayClass = { new (length: number): TypedArray; readonly BYTES_PER_ELEMENT: number };

/** NumPy's type codes. An array is written under the first that fits it; `<f2` is widened on reading. */
const ARRAY_CLASSES = new Map<string, ArrayClass>([
  ["<f4", Float32Array],
  ["<f8", Float64Array],
  ["|i1", Int8Array],
  ["|u1", Uint8Array],
  ["<i4", Int32Array],
  ["<i8", BigInt64Array],
  ["|b1", Uint8Array],
]);

/** Reads the preamble and the Python dictionary after it. */
function readHeader(file: InputFile): { descr: string; shape: number[]; dataOffset: number } {
  const refuse = (cause: string): InputError => new InputError(`${file.path} is not a usable .npy file: ${cause}.`);
  const start = file.read(0, 8);
  if (MAGIC.some((byte, i) => start[i] !== byte)) throw refuse("it does not start with NumPy's signature");
  const version = start[6];
  if (version < 1 || version > 3) throw refuse(`its format version is ${version}, and 1 to 3 are known`);
  const lengthField = file.read(8, version === 1 ? 2 : 4);
  const length = lengthField.reduceRight((sum, byte) => sum * 256 + byte, 0);
  if (length > MAX_NPY_HEADER_BYTES) {
    throw refuse(`its header claims ${length} bytes, and the limit is ${MAX_NPY_HEADER_BYTES}`);
  }
  const header = new TextDecoder().decode(file.read(8 + lengthField.length, length)).replace(/\s/g, "");
  const descr = /['"]descr['"]:['"]([<>|=]?\w{1,8})['"]/.exec(header)?.[1];
  const fortran = /['"]fortran_order['"]:(True|False)/.exec(header)?.[1];
  const lengths = /['"]shape['"]:\(((?:\d{1,15},){0,64}\d{0,15})\)/.exec(header)?.[1];
  if (descr === undefined || fortran === undefined || lengths === undefined) {
    throw refuse("its header does not give a plain type, an order and a shape");
  }
  if (fortran === "True") throw refuse("it is in Fortran order; save numpy.ascontiguousarray(array) instead");
  const shape = lengths.split(",").filter((digits) => digits !== "").map(Number);
  if (!Number.isSafeInteger(sizeOf(shape))) throw refuse(`the size of its shape (${shape.join(", ")}) overflows`);
  return { descr, shape, dataOffset: 8 + lengthField.length + length };
}

/** Reads a little-endian, C-order array. float16 comes back as f32 and bool as bytes. */
export async function readNpy(path: string): Promise<NdArray<TypedArray>> {
  using file = await InputFile.open(path);
  const { descr, shape, dataOffset } = readHeader(file);
  const count = sizeOf(shape);
  if (descr === "<f2") {
    const halves = new Uint16Array(file.read(dataOffset, 2 * count).buffer);
    return { data: widen("F16", halves), shape };
  }
  const Data = ARRAY_CLASSES.get(descr);
  if (Data === undefined) {
    const supported = [...ARRAY_CLASSES.keys()].join(", ");
    throw new InputError(`${path} holds the type ${descr}. Save it as one of <f2, ${supported}.`);
  }
  file.requireSize(dataOffset + count * Data.BYTES_PER_ELEMENT);
  return { data: file.readInto(dataOffset, new Data(count)), shape };
}

/** Writes `array` in format 1.0, which `numpy.load` opens. */
export async function writeNpy(path: string, { data, shape }: NdArray<TypedArray>): Promise<void> {
  if (data.length !== sizeOf(shape)) {
    throw new RangeError(`Cannot write ${path}: ${data.length} numbers do not fill the shape [${shape}].`);
  }
  const [descr] = [...ARRAY_CLASSES].find(([, Data]) => data instanceof Data)!;
  const tuple = shape.length === 1 ? `${shape[0]},` : shape.join(", ");
  const dictionary = `{'descr': '${descr}', 'fortran_order': False, 'shape': (${tuple}), }`;
  // The signature is followed by two bytes of version and two of the header's length.
  const preambleBytes = MAGIC.length + 4;
  const dataOffset = Math.ceil((preambleBytes + dictionary.length + 1) / ALIGNMENT) * ALIGNMENT;
  const length = dataOffset - preambleBytes;
  const header = new TextEncoder().encode(`${dictionary.padEnd(length - 1)}\n`);
  using file = await createFile(path);
  writeAt(file, 0, Uint8Array.of(...MAGIC, 1, 0, length & 0xff, length >> 8, ...header));
  writeAt(file, dataOffset, data);
}
