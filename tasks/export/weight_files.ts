/** The weight files and the config of a checkpoint in the format of transformers. */
import { join } from "node:path";
import { type Matrix, type NdArray, sizeOf, spans, sumOf, type TypedArray } from "../../base/array.ts";
import type { Reporter } from "../../base/reporter.ts";
import { SafetensorsWriter } from "../../formats/safetensors.ts";
import { byteLength, type TensorInfo } from "../../formats/safetensors_header.ts";
import { rowRanges } from "../../models/checkpoint/reader.ts";
import type { Config } from "../../models/config.ts";
import type { FloatType, Model } from "../../models/decoder.ts";
import { textConfig, withTextKeys } from "../../models/families/nested.ts";
import { joinTransposed } from "./integer_rows.ts";
import { inStoredOrder, rowPieces, type StoredTensor } from "./checkpoint_model.ts";

/** Tensors that are computed together and go into one shard. `pieces` yields the rows of each, in order. */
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

/** A checkpoint is cut into files of at most this size, so that each is easy to upload and to download again. */
export const SHARD_BYTES = 5e9;

/** The entry of an unquantized tensor. Vectors stay in f32, so that they are exactly those that eval used. */
export function floatEntry(model: Model, tensor: StoredTensor, dtype: FloatType): Entry {
  const { name, shape, transposed, parts, runLengths, offset } = tensor;
  const partShape = model.shapes.get(parts[0])!;
  const isVector = partShape.length === 1;
  const readArranged = async (parts: readonly string[]): Promise<Float32Array> => {
    const data = await readConcatenated(model, parts);
    const width = sizeOf(partShape.slice(1));
    const rows = inStoredOrder(tensor, { data, shape: [data.length / width, width] });
    return transposed ? joinTransposed([rows]).data : rows.data;
  };
  return {
    layout: { [name]: { dtype: FLOATS[isVector ? "f32" : dtype].stored, shape } },
    async *pieces(): AsyncGenerator<[string, NdArray]> {
      const isStackOfExperts = shape.length > partShape.length;
      if (isStackOfExperts) {
        const partsPerExpert = parts.length / shape[0];
        for (const [start, end] of spans(parts.length, partsPerExpert)) {
          yield [name, { data: await readArranged(parts.slice(start, end)), shape: shape.with(0, 1) }];
        }
      } else if (transposed || runLengths) {
        yield [name, { data: await readArranged(parts), shape }];
      } else {
        for await (const rows of rowPieces(model, parts)) {
          yield [name, offset ? { ...rows, data: rows.data.map((value) => value - offset) } : rows];
        }
      }
    },
  };
}

async function readConcatenated(model: Model, parts: readonly string[]): Promise<Float32Array> {
  const data = new Float32Array(sumOf(parts, (part) => sizeOf(model.shapes.get(part)!)));
  let filled = 0;
  for (const part of parts) {
    const rows = await model.read(part);
    data.set(rows.data, filled);
    filled += rows.data.length;
  }
  return data;
}

/** Yields `value` times the identity matrix, some rows at a time. Applying a transform to them gives its matrix. */
export function* diagonalPieces(size: number, value: number): Generator<Matrix> {
  for (const [start, end] of rowRanges([size, size])) {
    const data = new Float64Array((end - start) * size);
    for (let row = start; row < end; row++) data[(row - start) * size + row] = value;
    yield { data, shape: [end - start, size] };
  }
}

/**
 * Writes model.safetensors or, past `limit` bytes, numbered shards with their index. Each file's metadata names the
 * `framework` that it is for.
 */
export async function writeShards(
  folder: string,
  entries: readonly Entry[],
  reporter: Reporter,
  limit: number = SHARD_BYTES,
  framework: "pt" | "mlx" = "pt",
): Promise<void> {
  const shards = splitIntoShards(entries, limit);
  using progress = reporter.progress("export", entries.length);
  const fileOfTensor: Record<string, string> = {};
  for (const [index, shard] of shards.entries()) {
    const file = shardName(index, shards.length);
    const layout = Object.fromEntries(shard.flatMap((entry) => Object.entries(entry.layout)));
    await using writer = await SafetensorsWriter.create(join(folder, file), layout, { format: framework });
    for (const entry of shard) {
      for await (const [name, rows] of entry.pieces()) await writer.append(name, rows);
      progress.advance();
    }
    await writer.finish();
    for (const name of Object.keys(layout)) fileOfTensor[name] = file;
  }
  if (shards.length === 1) return;
  const index = { metadata: { total_size: sumOf(entries, bytesOf) }, weight_map: fileOfTensor };
  await Deno.writeTextFile(join(folder, "model.safetensors.index.json"), JSON.stringify(index, null, 2));
}

function bytesOf({ layout }: Entry): number {
  return sumOf(Object.values(layout), ({ dtype, shape }) => byteLength(dtype, sizeOf(shape)));
}

/** Fills each shard in turn. An entry that is larger than `limit` gets a shard to itself. */
function splitIntoShards(entries: readonly Entry[], limit: number): Entry[][] {
  const shards: Entry[][] = [];
  let freeBytes = 0;
  for (const entry of entries) {
    const bytes = bytesOf(entry);
    if (bytes > freeBytes) {
      shards.push([]);
      freeBytes = limit;
    }
    shards.at(-1)!.push(entry);
    freeBytes -= bytes;
  }
  return shards;
}

function shardName(index: number, count: number): string {
  const padded = (n: number): string => String(n).padStart(5, "0");
  return count === 1 ? "model.safetensors" : `model-${padded(index + 1)}-of-${padded(count)}.safetensors`;
}

/** Gives the original config with the export's float type and tying. `auto_map` is dropped, since no code is copied. */
export function configFor({ auto_map: _, ...config }: Config, dtype: FloatType, tied: boolean): Config {
  const { torch } = FLOATS[dtype];
  const changesTo = (section: Config): Config => ({
    dtype: torch,
    ...("torch_dtype" in section ? { torch_dtype: torch } : {}),
    tie_word_embeddings: tied,
    // LFM2's name for that key takes precedence.
    ...("tie_embedding" in section ? { tie_embedding: tied } : {}),
  });
  return withTextKeys({ ...config, ...changesTo(config) }, changesTo(textConfig(config)));
}
