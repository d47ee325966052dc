/** Decodes the rows of a quantized weight to f32 as they are read. */
import { discard, type NdArray, range, sizeOf, spans } from "../../../base/array.ts";
import { type FloatDtype, widen } from "../../../formats/floats.ts";
import type { RowRange, TensorInfo } from "../../../formats/safetensors.ts";
import { byteLength } from "../../../formats/safetensors_header.ts";
import type { TensorFile } from "../reader.ts";
import type { BlockSize } from "./config.ts";
import { type Encoding, partsOf, type StoredTensor, undecodable } from "./encodings.ts";
import { BYTE_LEVELS } from "./levels.ts";

/** The codes of about this many weights are in memory at a time, beside the result. */
const PIECE_WEIGHTS = 2 ** 20;

const SCALE_TYPES = ["F32", "F16", "BF16", "F8_E4M3", "F8_E8M0", "U8"];
const ZERO_POINT_TYPES = ["F32", "F16", "BF16", "F8_E4M3", "I8", "I32"];

/** How the scales of one matrix cover it. */
interface ScaleGrid {
  readonly rows: number;
  readonly columns: number;
  readonly blockSize: BlockSize;
}

/** Presents a quantized weight as a file that holds it in floats, under its usual name. */
export class DecodedTensor implements TensorFile {
  readonly path: string;
  readonly tensors: ReadonlyMap<string, TensorInfo>;
  readonly isNeverTransposed?: boolean;
  /** The number of matrices, which is above 1 in a stack of experts. */
  readonly #matrices: number;
  readonly #height: number;
  readonly #width: number;
  readonly #bits: number;
  readonly #grid: ScaleGrid;

  /**
   * Checks that the tensors of an encoding fit together. `blockSizes` are those of the config. `dtype` is the type
   * that the weight claims to have, although its numbers are not rounded to it.
   */
  constructor(readonly encoding: Encoding, blockSizes: readonly BlockSize[], dtype: FloatDtype) {
    const { name, shape, codes, levels } = encoding;
    if (sizeOf(shape) === 0) throw undecodable(codes, "it is empty");
    this.path = codes.file.path;
    this.tensors = new Map([[name, { dtype, shape }]]);
    this.isNeverTransposed = encoding.isNeverTransposed;
    this.#matrices = sizeOf(shape.slice(0, -2));
    this.#height = shape.at(-2)!;
    this.#width = shape.at(-1)!;
    this.#bits = Math.log2(levels.length);
    this.#grid = scaleGridOf(encoding, blockSizes);
    this.#checkParts();
  }

  #checkParts(): void {
    const { scales, globalScale, zeroPoints, biases, groupIndices } = this.encoding;
    const scaleCount = sizeOf(scales.shape);
    checkPart(scales, SCALE_TYPES, [this.#matrices * this.#grid.rows * this.#grid.columns, 1]);
    checkPart(biases, SCALE_TYPES, [scaleCount]);
    checkPart(globalScale, SCALE_TYPES, [1, this.#matrices]);
    checkPart(groupIndices, ["I32"], [this.#matrices * this.#width]);
    const packedCount = this.#matrices * this.#wordsFor(this.#grid.rows) * this.#grid.columns;
    checkPart(zeroPoints, ZERO_POINT_TYPES, [zeroPoints?.dtype === "I32" ? packedCount : scaleCount]);
  }

  read(name: string, rows?: RowRange): Promise<NdArray> {
    return this.readF32(name, rows);
  }

  async readF32(name: string, [start, end]: RowRange = [0, this.encoding.shape[0]]): Promise<NdArray> {
    const innerShape = this.encoding.shape.slice(1);
    const rowsPerIndex = sizeOf(innerShape.slice(0, -1));
    const { data } = await this.readStacked(name, [start * rowsPerIndex, end * rowsPerIndex]);
    return { data, shape: [end - start, ...innerShape] };
  }

  readStacked(_name: string, rows: RowRange): Promise<NdArray> {
    return Promise.try(() => this.#decode(rows));
  }

  async readAhead(): Promise<void> {
    await Promise.all(partsOf(this.encoding).map(({ file, name }) => file.readAhead([name])));
  }

  /** Decodes rows that are numbered on through all matrices of a stack. */
  #decode([start, end]: RowRange): NdArray {
    const height = this.#height;
    const width = this.#width;
    const data = new Float32Array((end - start) * width);
    for (let row = start; row < end;) {
      const rowInMatrix = row % height;
      const count = Math.min(end - row, height - rowInMatrix, Math.ceil(PIECE_WEIGHTS / width));
      const piece = data.subarray((row - start) * width, (row - start + count) * width);
      this.#lookUpLevels(piece, [row, row + count]);
      this.#applyScales(piece, Math.floor(row / height), [rowInMatrix, rowInMatrix + count]);
      row += count;
    }
    return { data, shape: [end - start, width] };
  }

  #lookUpLevels(target: Float32Array, [start, end]: RowRange): void {
    const { codes, levels } = this.encoding;
    const width = this.#width;
    const rowBytes = byteLength(codes.dtype, sizeOf(codes.shape)) / (this.#matrices * this.#height);
    const bytes = codes.file.readBytes(codes.name, [start * rowBytes, end * rowBytes]);
    for (const row of range(end - start)) {
      unpackLevels(bytes.subarray(row * rowBytes), this.#bits, levels, target.subarray(row * width, (row + 1) * width));
    }
    discard({ data: bytes, shape: [bytes.length] });
  }

  /** Turns the levels in `values`, which are these rows of one matrix, into weights. */
  #applyScales(values: Float32Array, matrix: number, [start, end]: RowRange): void {
    const { columns: scalesPerRow, blockSize: [blockHeight, blockWidth] } = this.#grid;
    const width = this.#width;
    const firstScaleRow = Math.floor(start / blockHeight);
    const scaleRows: RowRange = [firstScaleRow, Math.ceil(end / blockHeight)];
    const scales = this.#readScales(matrix, scaleRows);
    const zeroPoints = this.#readZeroPoints(matrix, scaleRows);
    const biases = this.encoding.biases && this.#readByBlock(this.encoding.biases, matrix, scaleRows);
    const groupOfColumn = this.#readGroupIndices(matrix);
    // Columns with group indices are scaled one by one, since neighbours need not share a group.
    const runs = spans(width, groupOfColumn ? 1 : blockWidth);
    for (let row = start; row < end; row++) {
      const firstBlock = (Math.floor(row / blockHeight) - firstScaleRow) * scalesPerRow;
      const offset = (row - start) * width;
      for (let run = 0; run < runs.length; run++) {
        const block = firstBlock + (groupOfColumn ? groupOfColumn[run] : run);
        const scale = scales[block];
        const zeroPoint = zeroPoints ? zeroPoints[block] : 0;
        const bias = biases ? biases[block] : 0;
        const runEnd = offset + runs[run][1];
        for (let i = offset + runs[run][0]; i < runEnd; i++) values[i] = (values[i] - zeroPoint) * scale + bias;
      }
    }
  }

  /** Reads some rows of a tensor that has a number for each block of each matrix, or a single one for the stack. */
  #readByBlock(tensor: StoredTensor, matrix: number, [start, end]: RowRange): Float32Array {
    const { rows, columns } = this.#grid;
    const firstRow = sizeOf(tensor.shape) === 1 ? 0 : matrix * rows;
    return readNumbers(tensor, (firstRow + start) * columns, (firstRow + end) * columns, this.encoding.byteScales);
  }

  #readScales(matrix: number, scaleRows: RowRange): Float32Array {
    const { scales, globalScale } = this.encoding;
    const stored = this.#readByBlock(scales, matrix, scaleRows);
    if (!globalScale) return stored;
    const index = sizeOf(globalScale.shape) === 1 ? 0 : matrix;
    const [divisor] = readNumbers(globalScale, index, index + 1);
    return stored.map((scale) => scale / divisor);
  }

  #readZeroPoints(matrix: number, [start, end]: RowRange): Float32Array | undefined {
    const { zeroPoints, levels } = this.encoding;
    if (zeroPoints?.dtype !== "I32") return zeroPoints && this.#readByBlock(zeroPoints, matrix, [start, end]);
    const { rows, columns } = this.#grid;
    const bits = this.#bits;
    const firstWord = Math.floor(start * bits / 32);
    const matrixStart = matrix * this.#wordsFor(rows);
    const words = readInt32s(
      zeroPoints,
      (matrixStart + firstWord) * columns,
      (matrixStart + this.#wordsFor(end)) * columns,
    );
    const result = new Float32Array((end - start) * columns);
    for (let row = start; row < end; row++) {
      const shift = row * bits % 32;
      const wordRow = Math.floor(row * bits / 32) - firstWord;
      for (let column = 0; column < columns; column++) {
        let code = words[wordRow * columns + column] >>> shift;
        if (shift + bits > 32) code |= words[(wordRow + 1) * columns + column] << (32 - shift);
        result[(row - start) * columns + column] = levels[code & (levels.length - 1)];
      }
    }
    return result;
  }

  #readGroupIndices(matrix: number): Int32Array | undefined {
    const { groupIndices } = this.encoding;
    if (!groupIndices) return undefined;
    const indices = readInt32s(groupIndices, matrix * this.#width, (matrix + 1) * this.#width);
    // compressed-tensors fills the indices with −1 until GPTQ sets them.
    if (indices.every((index) => index === -1)) return undefined;
    const stray = indices.find((index) => index < 0 || index >= this.#grid.columns);
    if (stray !== undefined) throw undecodable(groupIndices, `it names group ${stray} of ${this.#grid.columns}`);
    return indices;
  }

  /** The number of 32-bit words that this many packed codes take. */
  #wordsFor(codes: number): number {
    return Math.ceil(codes * this.#bits / 32);
  }
}

/** Refuses a part of an encoding unless it has one of these types, and one of these numbers of elements. */
function checkPart(part: StoredTensor | undefined, types: readonly string[], sizes: readonly number[]): void {
  if (!part) return;
  if (!types.includes(part.dtype)) throw undecodable(part, `it has the type ${part.dtype}`);
  if (!sizes.includes(sizeOf(part.shape))) throw undecodable(part, `its shape [${part.shape}] does not fit its weight`);
}

/**
 * Derives the blocks from the shape of the scales. Blocks that span several rows must have one of the config's
 * `blockSizes`, because the last ones may be cut short, and the shape alone then leaves their size open.
 */
function scaleGridOf({ shape, scales }: Encoding, blockSizes: readonly BlockSize[]): ScaleGrid {
  const [height, width] = shape.slice(-2);
  const [rows = 1, columns = 1] = scales.shape.slice(shape.length - 2);
  const candidates: BlockSize[] = [...blockSizes, [height, width], [1, Math.max(1, width / columns)]];
  const blockSize = candidates.find(([blockHeight, blockWidth]) =>
    Number.isInteger(blockWidth) && Math.ceil(height / blockHeight) === rows &&
    Math.ceil(width / blockWidth) === columns
  );
  const isSharedByStack = sizeOf(scales.shape) === 1;
  if (blockSize && (isSharedByStack || sizeOf(scales.shape) === sizeOf(shape.slice(0, -2)) * rows * columns)) {
    return { rows, columns, blockSize };
  }
  throw undecodable(
    scales,
    `its shape [${scales.shape}] fits neither the rows of the weight [${shape}] nor a block size in config.json`,
  );
}

/** Fills `target` with the levels of the codes at the start of a little-endian stream of bits. */
function unpackLevels(bytes: Uint8Array, bits: number, levels: Float32Array, target: Float32Array): void {
  if (bits === 8) {
    for (let i = 0; i < target.length; i++) target[i] = levels[bytes[i]];
    return;
  }
  const mask = (1 << bits) - 1;
  let pending = 0;
  let pendingBits = 0;
  let next = 0;
  for (let i = 0; i < target.length; i++) {
    if (pendingBits < bits) {
      pending |= bytes[next++] << pendingBits;
      pendingBits += 8;
    }
    target[i] = levels[pending & mask];
    pending >>= bits;
    pendingBits -= bits;
  }
}

/** Reads the elements from `start` to `end` of a flattened tensor. Plain bytes are read as the type `bytesAs`. */
function readNumbers(
  { file, name, dtype }: StoredTensor,
  start: number,
  end: number,
  bytesAs: keyof typeof BYTE_LEVELS = "F8_E8M0",
): Float32Array {
  const bytes = file.readBytes(name, [byteLength(dtype, start), byteLength(dtype, end)]);
  if (dtype === "F32") return new Float32Array(bytes.buffer);
  if (dtype === "F16" || dtype === "BF16") return widen(dtype, new Uint16Array(bytes.buffer));
  const numbers = new Float32Array(bytes.length);
  unpackLevels(bytes, 8, BYTE_LEVELS[dtype === "U8" ? bytesAs : dtype as keyof typeof BYTE_LEVELS], numbers);
  return numbers;
}

function readInt32s({ file, name }: StoredTensor, start: number, end: number): Int32Array {
  return new Int32Array(file.readBytes(name, [byteLength("I32", start), byteLength("I32", end)]).buffer);
}
