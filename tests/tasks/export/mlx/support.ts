/** Reads MLX files with none of the writer's code. */
import { join } from "node:path";
import { fileURLToPath } from "node:url";
import { range, sizeOf } from "../../../../base/array.ts";
import { widen } from "../../../../formats/floats.ts";

/** The folder that tests/oracle/export_mlx.py writes. */
export const MLX_FIXTURES = fileURLToPath(new URL("../../../fixtures/mlx", import.meta.url));

/** A safetensors file's `metadata`, and its `tensors`. Each has its `bytes`, and if it holds floats their `values`. */
export function readMlxFile(folder, name = "model.safetensors") {
  const file = Deno.readFileSync(join(folder, name));
  const start = 8 + new DataView(file.buffer).getUint32(0, true);
  const { __metadata__: metadata, ...header } = JSON.parse(new TextDecoder().decode(file.subarray(8, start)));
  const tensors = {};
  for (const [name, { dtype, shape, data_offsets: [from, to] }] of Object.entries(header)) {
    const bytes = file.slice(start + from, start + to);
    tensors[name] = { dtype, shape, bytes };
    if (dtype === "F32") tensors[name].values = new Float32Array(bytes.buffer);
    else if (dtype !== "U32") tensors[name].values = widen(dtype, new Uint16Array(bytes.buffer));
  }
  return { metadata, tensors, size: file.length };
}

/** The shape and the values of the quantized module at `path`, as `mx.dequantize` gives them. */
export function dequantize(tensors, path, { bits, group_size: groupSize }) {
  const { bytes, shape: packedShape } = tensors[`${path}.weight`];
  const scales = tensors[`${path}.scales`].values;
  const biases = tensors[`${path}.biases`].values;
  const shape = packedShape.with(-1, packedShape.at(-1) * 32 / bits);
  const values = Float32Array.from(range(sizeOf(shape)), (i) => {
    const byte = i * bits >> 3;
    const code = (bytes[byte] | bytes[byte + 1] << 8) >> (i * bits & 7) & (2 ** bits - 1);
    const group = Math.floor(i / groupSize);
    return scales[group] * code + biases[group];
  });
  return { shape, values };
}

/** Each tensor of an export as mlx-lm's model has it, with its quantized modules dequantized as its config says. */
export function modelTensors(tensors, { quantization }) {
  const parameters = {};
  for (const [name, tensor] of Object.entries(tensors)) {
    if (/\.(scales|biases)$/.test(name)) continue;
    const path = name.replace(/\.weight$/, "");
    parameters[name] = tensor.values ? tensor : dequantize(tensors, path, quantization[path] ?? quantization);
  }
  return parameters;
}
