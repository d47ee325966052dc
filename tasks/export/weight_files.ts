/** The weight files and the config of a checkpoint in the format of transformers. */
import { join } from "node:path";
import { type Matrix, type NdArray, sizeOf, spans, sumOf, type TypedArray } from "../../base/array.ts";
import type { Reporter } from "../../base/reporter.ts";
import { SafetensorsWriter } from "../../formats/safetensors.ts";
import { byteLength, type TensorInfo } from "../../formats/safetensors_header.ts";
import { pieces } from "../../models/checkpoint/reader.ts";
import type { Config } from "../../models/config.ts";
import type { FloatType, Model } from "../../models/decoder.ts";
import { textConfig, withTextKeys } from "../../models/families/nested.ts";
import { joinTransposed } from "./integer_rows.ts";
import { rowPieces, type StoredTensor } from "./stock.ts";

/** Tensors that are made together. `pieces` yields the rows of each in order. */
export interface Entry {
  readonly layout: Readonly<Record<string, TensorInfo>>;
  pieces(): AsyncIterable<readonly [name: string, rows: NdArray<TypedArray>]>;
}

/** Each float type's names in safetensors and in PyTorch, and its size. */
export const FLOATS = {
  f32: { stored: "F32", torch: "float32", bytes: 4 },
  f16: { stored: "F16", torch: "float16", bytes: 2 },
  bf16: { stored: "BF16", torch: "bfloat16", bytes: 2 },
} as const;

const SHARD_BYTES = 5e9;

/** An unquantized tensor. Vectors stay in f32, in which fold made them and eval read them. */
export function floatEntry(model: Model, tensor: StoredTensor, dtype: FloatType): Entry {
  const { name, shape, transposed, parts, offset } = tensor;
  return {
    layout: { [name]: { dtype: FLOATS[shape.length === 1 ? "f32" : dtype].stored, shape } },
    async *pieces(): AsyncGenerator<[string, NdArray]> {
      if (shape.length > model.shapes.get(parts[0])!.length) {
        const each = parts.length / shape[0];
        for (const [start, end] of spans(parts.length, each)) {
          yield [name, { data: await joined(model, parts.slice(start, end)), shape: shape.with(0, 1) }];
        }
      } else if (transposed) {
        yield [name, joinTransposed([{ data: await joined(model, parts), shape: shape.toReversed() }])];
      } else {
        for await (const rows of rowPieces(model, parts)) {
          yield [name, offset ? { ...rows, data: rows.data.map((value) => value - offset) } : rows];
        }
      }
    },
  };
}

async function joined(model: Model, parts: readonly string[]): Promise<Float32Array> {
  const data = new Float32Array(sumOf(parts, (part) => sizeOf(model.shapes.get(part)!)));
  let filled = 0;
  for (const part of parts) {
    const rows = await model.read(part);
    data.set(rows.data, filled);
    filled += rows.data.length;
  }
  return data;
}

/** `value` times the identity, in pieces of rows: a fast transform turns them into the rows of its dense matrix. */
export function* diagonalPieces(size: number, value: number): Generator<Matrix> {
  for (const [start, end] of pieces([size, size])) {
    const data = new Float64Array((end - start) * size);
    for (let row = start; row < end; row++) data[(row - start) * size + row] = value;
    yield { data, shape: [end - start, size] };
  }
}

/** Writes model.safetensors or, past `limit` bytes, numbered shards with their index. */
export async function writeShards(
  folder: string,
  entries: readonly Entry[],
  reporter: Reporter,
  limit: number = SHARD_BYTES,
): Promise<void> {
  const shards: Entry[][] = [];
  let [total, room] = [0, 0];
  for (const entry of entries) {
    const bytes = Object.values(entry.layout).reduce(
      (sum, info) => sum + byteLength(info.dtype, sizeOf(info.shape)),
      0,
    );
    if (bytes > room) room = limit;
    if (room === limit) shards.push([]);
    shards.at(-1)!.push(entry);
    [total, room] = [total + bytes, room - bytes];
  }
  using progress = reporter.progress("export", entries.length);
  const holders: Record<string, string> = {};
  for (const [index, shard] of shards.entries()) {
    const [number, count] = [index + 1, shards.length].map((n) => String(n).padStart(5, "0"));
    const file = shards.length === 1 ? "model.safetensors" : `model-${number}-of-${count}.safetensors`;
    const layout = Object.fromEntries(shard.flatMap((entry) => Object.entries(entry.layout)));
    await using writer = await SafetensorsWriter.create(join(folder, file), layout, { format: "pt" });
    for (const entry of shard) {
      for await (const [name, rows] of entry.pieces()) await writer.append(name, rows);
      progress.advance();
    }
    await writer.finish();
    for (const name of Object.keys(layout)) holders[name] = file;
  }
  if (shards.length === 1) return;
  const index = { metadata: { total_size: total }, weight_map: holders };
  await Deno.writeTextFile(join(folder, "model.safetensors.index.json"), JSON.stringify(index, null, 2));
}

/** The user's config for weights of another type or tying. It no longer points to code, which is not copied. */
export function configFor({ auto_map: _, ...config }: Config, dtype: FloatType, tied: boolean): Config {
  const { torch } = FLOATS[dtype];
  const keysFor = (own: Config): Config => (
    { dtype: torch, ...("torch_dtype" in own && { torch_dtype: torch }), tie_word_embeddings: tied }
  );
  return withTextKeys({ ...config, ...keysFor(config) }, keysFor(textConfig(config)));
}
