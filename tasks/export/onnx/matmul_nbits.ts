import type { OnnxBuilder } from "../../../kernels/cpu/onnx_builder.ts";
import type { IntegerFormat, QuantizedWeight } from "../../../models/grids/grid.ts";
import { commonGroup, integerRows, packPadded } from "../integer_rows.ts";
import type { DataFile } from "./data_file.ts";

/** Every execution provider of ONNX Runtime takes the block sizes that are powers of two within these bounds. */
export const BLOCKS = { smallest: 16, largest: 128 } as const;

/** Codes of up to 4 bits are stored in 4, and all others in 8. */
export function storedBits(bits: number): 4 | 8 {
  return bits <= 4 ? 4 : 8;
}

/** The bytes that `matMulNBits` stores for a weight of this shape. */
export function storedBytes(format: IntegerFormat, [outputs, inputs]: readonly number[]): number {
  const bits = storedBits(format.bits);
  const blockSize = blockSizeFor(format.groupSize ?? inputs, inputs);
  const bitsPerBlock = bits * blockSize + 16 + (format.symmetric ? 0 : bits);
  return outputs * Math.ceil(inputs / blockSize) * bitsPerBlock / 8;
}

function blockSizeFor(groupSize: number, inputs: number): number {
  return groupSize >= inputs ? BLOCKS.largest : commonGroup(groupSize, BLOCKS.largest);
}

/** Stores a quantized weight, and gives a function that adds its product with f32 rows `[tokens, in]` to the graph. */
export async function matMulNBits(
  onnx: OnnxBuilder,
  data: DataFile,
  name: string,
  weight: QuantizedWeight,
): Promise<(x: string) => string> {
  const [K, N] = weight.codes.shape;
  const { bits: codeBits, groupSize } = weight.grid.uniform!.integersOf(weight);
  const bits = storedBits(codeBits);
  const blockSize = blockSizeFor(groupSize, K);
  const { codes, scales, zeros } = integerRows([weight], blockSize);
  const blocks = scales.shape[1];
  const blockBytes = blockSize * bits / 8;
  const packedCodes = packPadded(codes, bits, blocks * blockBytes);
  const operands = [
    await data.add(`${name}.codes`, "u8", [N, blocks, blockBytes], [packedCodes.data]),
    await data.addFloats(`${name}.scales`, "f16", scales.shape, [scales]),
  ];
  if (zeros.data.some((zero) => zero !== 0)) {
    const packed = packPadded(zeros, bits, Math.ceil(blocks * bits / 8));
    operands.push(await data.add(`${name}.zeros`, "u8", packed.shape, [packed.data]));
  }
  return (x) => onnx.op("com.microsoft.MatMulNBits", [x, ...operands], { K, N, bits, block_size: blockSize });
}
