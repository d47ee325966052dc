import { InputError } from "../../../base/errors.ts";
import { bytesOf } from "../../../formats/file_io.ts";
import { firstOverflow, narrow } from "../../../formats/floats.ts";
import { encodeGgml } from "../../../formats/ggml.ts";
import { pieces } from "../../../models/checkpoint/reader.ts";
import { inputOrder, movedRows, movedScales } from "../../../models/grids/head_order.ts";
import { typeOf } from "../../../models/grids/mixes.ts";
import type { Network } from "../../../models/network.ts";
import { type IntegerRows, integerRows } from "../integer_rows.ts";
import { type CheckpointModel, isLinearWeight, rowPieces, type StoredTensor } from "../stock.ts";
import type { Architecture } from "./architecture.ts";
import { arrangementOf, type Reorder } from "./arrangement.ts";
import { BLOCK, BLOCK_BYTES, type GgufTensor } from "./file.ts";

/** The types of the blocks' linear layers, and of the tables. */
export interface Types {
  readonly linears: keyof typeof BLOCK_BYTES;
  readonly tables: "F16" | "BF16";
  /** Overrides both for the tensors that it has a type for. */
  readonly mix?: Network["mix"];
}

/** A tensor of the model as llama.cpp takes it. Vectors are f32, and so is whatever a block does not quantize. */
export function ggufTensor(
  architecture: Architecture,
  model: CheckpointModel,
  tensor: StoredTensor,
  types: Types,
): GgufTensor {
  const { name, shape, parts } = tensor;
  const isTable = shape.length > 1 && !parts[0].startsWith("blocks.");
  const type = isLinearWeight(model.decoder, parts[0]) ? types.linears : isTable ? types.tables : "F32";
  const { reorder: moves, value } = arrangementOf(architecture, model.decoder, parts[0]);
  const reorder: Reorder = moves ?? ((rows) => rows);
  const mixed = types.mix && typeOf(types.mix.types, parts[0]);
  return {
    name,
    // A convolution has no axis for its one input channel.
    shape: shape[1] === 1 && shape.length === 3 ? shape.toSpliced(1, 1) : shape,
    type: mixed ?? type,
    async *pieces(): AsyncGenerator<ArrayBufferView> {
      if (mixed) {
        // A block may span inputs that move apart, so those move before they are packed.
        const order = inputOrder(model.decoder, parts[0]);
        for (const part of parts) {
          const weight = await model.quantized(part);
          if (weight && order) {
            yield encodeGgml(mixed, movedRows(weight.codes, order), movedScales(weight.scales, order)).data;
          } else if (weight) yield reorder(encodeGgml(mixed, weight.codes, weight.scales)).data;
          else for (const rows of pieces(shape)) yield (await types.mix!.blocks(part, rows)).data;
        }
        return;
      }
      if (type === "Q4_0" || type === "Q8_0") {
        for (const part of parts) {
          const { codes, scales } = integerRows([(await model.quantized(part))!], BLOCK);
          yield blocksOf(type, { codes: reorder(codes), scales: reorder(scales) });
        }
        return;
      }
      for await (const rows of moves ? [moves(await model.read(parts[0]))] : rowPieces(model, parts)) {
        const data = value ? rows.data.map(value) : rows.data;
        const halves = type === "F32" ? undefined : narrow(type, data);
        if (type === "F16" && firstOverflow(type, data, halves!) >= 0) {
          throw new InputError(`"${name}" is too large for the F16 of a GGUF file: use --format onnx.`);
        }
        yield halves ?? data;
      }
    },
  };
}

/** Each block is its f16 scale and its codes. A byte of Q4_0 holds code j + 8, and above it that of j + 16. */
function blocksOf(type: "Q4_0" | "Q8_0", { codes: { data: codes }, scales }: Omit<IntegerRows, "zeros">): Uint8Array {
  const halves = bytesOf(narrow("F16", scales.data));
  const bytes = new Uint8Array(scales.data.length * BLOCK_BYTES[type]);
  for (let block = 0, to = 0; to < bytes.length; block++) {
    bytes[to++] = halves[2 * block];
    bytes[to++] = halves[2 * block + 1];
    const from = block * BLOCK;
    if (type === "Q8_0") { for (let j = from; j < from + BLOCK; j++) bytes[to++] = codes[j]; }
    else for (let j = from; j < from + BLOCK / 2; j++) bytes[to++] = (codes[j] + 8) | (codes[j + BLOCK / 2] + 8) << 4;
  }
  return bytes;
}
