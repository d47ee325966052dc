/** Packs weights of MLX's affine types into blocks for the store, and takes those apart into the tensors of a file. */
import type { NdArray } from "../../../base/array.ts";
import { narrow, widen } from "../../../formats/floats.ts";
import type { BlockCodec } from "../../../formats/ggml.ts";
import { packCodes, unpackCodes } from "../../../formats/packing.ts";

/** The three tensors in which MLX holds the rows of a quantized weight. */
export interface MlxTensors {
  /** `[rows, width · bits / 32]`. Each row is a little-endian stream of bits, with its first code lowest. */
  readonly weight: NdArray<Int32Array>;
  /** Both `[rows, groups]`. */
  readonly scales: NdArray;
  readonly biases: NdArray;
}

/** A block is one group: its codes as MLX packs them, and then its scale and its bias in bf16. */
export class MlxCodec implements BlockCodec {
  readonly blockBytes: number;
  readonly #codeBytes: number;

  constructor(private readonly bits: number, private readonly groupSize: number) {
    this.#codeBytes = groupSize * bits / 8;
    this.blockBytes = this.#codeBytes + 2 * Uint16Array.BYTES_PER_ELEMENT;
  }

  encode(codes: NdArray<Int8Array>, { scales, offsets }: Readonly<Record<string, NdArray>>): NdArray<Uint8Array> {
    const { bits, groupSize, blockBytes } = this;
    const codeBytes = this.#codeBytes;
    const [groups, outputs] = scales.shape;
    const scaleBits = narrow("BF16", scales.data);
    const biasBits = narrow("BF16", offsets.data.map((offset) => -offset));
    const data = new Uint8Array(outputs * groups * blockBytes);
    const view = new DataView(data.buffer);
    const groupCodes = new Int8Array(outputs * groupSize);
    for (let group = 0; group < groups; group++) {
      const transposed = codes.data.subarray(group * groupSize * outputs);
      for (let row = 0; row < outputs; row++) {
        for (let i = 0; i < groupSize; i++) groupCodes[row * groupSize + i] = transposed[i * outputs + row];
      }
      const packed = packCodes({ data: groupCodes, shape: [outputs, groupSize] }, bits).data;
      for (let row = 0; row < outputs; row++) {
        const start = (row * groups + group) * blockBytes;
        for (let i = 0; i < codeBytes; i++) data[start + i] = packed[row * codeBytes + i];
        view.setUint16(start + codeBytes, scaleBits[group * outputs + row], true);
        view.setUint16(start + codeBytes + 2, biasBits[group * outputs + row], true);
      }
    }
    return { data, shape: [outputs, groups * blockBytes] };
  }

  decode(blocks: NdArray<Uint8Array>): NdArray {
    const { bits, groupSize } = this;
    const { weight, scales, biases } = this.split(blocks);
    const [rows, groups] = scales.shape;
    const packed = { data: new Uint8Array(weight.data.buffer), shape: [rows, groups * this.#codeBytes] };
    const codes = unpackCodes(packed, bits, groups * groupSize);
    const lowestCode = -(2 ** (bits - 1));
    const values = new Float32Array(codes.data.length);
    for (let group = 0; group < rows * groups; group++) {
      const scale = scales.data[group];
      const bias = biases.data[group];
      for (let i = group * groupSize; i < (group + 1) * groupSize; i++) {
        values[i] = scale * (codes.data[i] - lowestCode) + bias;
      }
    }
    return { data: values, shape: codes.shape };
  }

  /** Takes rows of blocks apart into MLX's tensors. */
  split({ data, shape: [rows] }: NdArray<Uint8Array>): MlxTensors {
    const { blockBytes } = this;
    const codeBytes = this.#codeBytes;
    const blocks = data.length / blockBytes;
    const view = new DataView(data.buffer, data.byteOffset, data.length);
    const packed = new Uint8Array(blocks * codeBytes);
    const scaleBits = new Uint16Array(blocks);
    const biasBits = new Uint16Array(blocks);
    for (let block = 0; block < blocks; block++) {
      const start = block * blockBytes;
      for (let i = 0; i < codeBytes; i++) packed[block * codeBytes + i] = data[start + i];
      scaleBits[block] = view.getUint16(start + codeBytes, true);
      biasBits[block] = view.getUint16(start + codeBytes + 2, true);
    }
    const words = new Int32Array(packed.buffer);
    const shape = [rows, blocks / rows];
    return {
      weight: { data: words, shape: [rows, words.length / rows] },
      scales: { data: widen("BF16", scaleBits), shape },
      biases: { data: widen("BF16", biasBits), shape },
    };
  }
}
