import { join } from "node:path";
import { GGMLQuantizationType, gguf } from "@huggingface/gguf";
import { range, sizeOf } from "../../../base/array.ts";
import { bytesIn } from "../../../models/grids/block_type.ts";
import { ggmlType } from "../../../models/grids/ggml.ts";
import { exported } from "./support.ts";

const word = new DataView(new ArrayBuffer(4));

function bf16Value(bits) {
  word.setUint16(0, bits);
  return word.getFloat32(0);
}

/** Exports a model, and reads the file with @huggingface/gguf and the definitions of its types. */
export async function throughGguf(options) {
  const { out, result } = await exported("gguf", options);
  const path = join(out, Object.keys(result.export.files).find((name) => name.endsWith(".gguf")));
  const { metadata, tensorInfos, tensorDataOffset } = await gguf(path, { allowLocalFile: true });
  const file = new DataView((await Deno.readFile(path)).buffer);
  const values = (name) => {
    const info = tensorInfos.find((info) => info.name === name);
    if (!info) return [];
    const start = Number(tensorDataOffset + info.offset);
    const blockAt = (i, bytes) => start + (i >> 5) * bytes;
    const value = {
      F32: (i) => file.getFloat32(start + 4 * i, true),
      F16: (i) => file.getFloat16(start + 2 * i, true),
      BF16: (i) => bf16Value(file.getUint16(start + 2 * i, true)),
      Q4_0: (i) =>
        file.getFloat16(blockAt(i, 18), true) * ((file.getUint8(blockAt(i, 18) + 2 + i % 16) >> (i & 16) / 4 & 15) - 8),
      Q8_0: (i) => file.getFloat16(blockAt(i, 34), true) * file.getInt8(blockAt(i, 34) + 2 + i % 32),
    }[GGMLQuantizationType[info.dtype]];
    return range(Number(info.shape.reduce((a, b) => a * b))).map(value);
  };
  const shapes = Object.fromEntries(tensorInfos.map(({ name, shape }) => [name, shape.map(Number)]));
  return { out, path, metadata, values, shapes, names: Object.keys(shapes), notes: result.export.notes.join("\n") };
}

/** Opens a file, and gives the numbers of its tensors that have one of ggml's quantized types. */
export async function blockValues(path) {
  const { tensorInfos, tensorDataOffset } = await gguf(path, { allowLocalFile: true });
  const file = await Deno.readFile(path);
  return (name) => {
    const { dtype, shape, offset } = tensorInfos.find((info) => info.name === name);
    const [type, start] = [ggmlType(GGMLQuantizationType[dtype]), Number(tensorDataOffset + offset)];
    const data = file.subarray(start, start + bytesIn(type, sizeOf(shape.map(Number))));
    return type.codec.decode({ data, shape: [1, data.length] }).data;
  };
}
