import { Buffer } from "node:buffer";
import {
  type AsyncBuffer,
  type Compressors,
  parquetMetadataAsync,
  parquetReadObjects,
  parquetSchema,
  type SchemaTree,
} from "hyparquet";
import { compressors } from "hyparquet-compressors";
import { InputError, messageOf } from "../../base/errors.ts";
import { InputFile } from "../file_io.ts";
import { isGzip, readBytes } from "./bytes.ts";
import { type Row, type Wanted, wantedAmong } from "./columns.ts";
import { MAX_PARQUET_BYTES, MAX_PARQUET_ROWS } from "./limits.ts";

/** The rows of a Parquet file, one row group at a time. If any columns are wanted, only those are read. */
export async function* parquetRows(path: string, wanted: Wanted): AsyncIterable<Row> {
  using input = await InputFile.open(path);
  const file = await isGzip(path) ? await expanded(path) : byOffset(input);
  try {
    const metadata = await parquetMetadataAsync(file);
    const schema = parquetSchema(metadata);
    const leaves = JSON.stringify(leavesOf(schema));
    const names = schema.children.map((child) => child.element.name);
    const columns = wanted.layouts[0].length > 0 ? wantedAmong(names, wanted, path) : names;
    let row = 0;
    for (const group of metadata.row_groups) {
      // hyparquet would start on the other columns and leave their failures unhandled.
      const paths = group.columns.map((chunk) => chunk.meta_data?.path_in_schema);
      if (JSON.stringify(paths) !== leaves) throw new Error("a row group does not match the schema");
      const bytes = group.columns
        .filter((chunk) => columns.includes(chunk.meta_data!.path_in_schema[0]))
        .reduce((sum, chunk) => sum + Number(chunk.meta_data!.total_uncompressed_size), 0);
      if (bytes > MAX_PARQUET_BYTES || group.num_rows > MAX_PARQUET_ROWS) throw tooLarge(path);
      const rowEnd = row + Number(group.num_rows);
      const options = { file, metadata, columns, rowStart: row, rowEnd, compressors: boundedCompressors(path) };
      for (const values of await parquetReadObjects(options)) {
        yield { values: withNumbers(values) as Row["values"], place: `row ${++row}` };
      }
    }
  } catch (error) {
    if (error instanceof InputError) throw error;
    throw new InputError(`${path} is damaged or not Parquet (${messageOf(error)}). Get a new copy.`);
  }
}

function leavesOf(tree: SchemaTree): string[][] {
  return tree.children.flatMap((child) => child.children.length === 0 ? [child.path] : leavesOf(child));
}

/** A failed read rejects: a throw would leave the failures of other columns unhandled. */
function byOffset(input: InputFile): AsyncBuffer {
  return {
    byteLength: input.size,
    slice: (start, end = input.size) =>
      new Promise((resolve) => {
        if (end - start > MAX_PARQUET_BYTES) throw tooLarge(input.path);
        resolve(input.read(start, end - start).buffer as ArrayBuffer);
      }),
  };
}

/** Parquet is read from its end, which gzip reaches only by expanding everything. */
async function expanded(path: string): Promise<AsyncBuffer> {
  const chunks: Uint8Array[] = [];
  let size = 0;
  for await (const chunk of readBytes(path)) {
    if ((size += chunk.length) > MAX_PARQUET_BYTES) {
      throw new InputError(`${path} expands past the limit of ${MAX_PARQUET_BYTES} bytes. Unpack it first.`);
    }
    chunks.push(chunk);
  }
  const bytes = Buffer.concat(chunks);
  return { byteLength: size, slice: (start, end) => new Uint8Array(bytes.subarray(start, end)).buffer };
}

/** Holds a row group's pages to the limit too: the size in the footer is only a claim. */
function boundedCompressors(path: string): Compressors {
  let total = 0;
  return Object.fromEntries(
    Object.entries(compressors).map(([codec, expand]) => [codec, (input: Uint8Array, length: number): Uint8Array => {
      if ((total += length) > MAX_PARQUET_BYTES) throw tooLarge(path);
      return expand(input, length);
    }]),
  );
}

function tooLarge(path: string): InputError {
  return new InputError(
    `${path} has a row group past the limit of ${MAX_PARQUET_BYTES} bytes or ${MAX_PARQUET_ROWS} rows. ` +
      "Write it again with a smaller row_group_size.",
  );
}

/** 64-bit integers as numbers, as JSON would give them. */
function withNumbers(value: unknown): unknown {
  if (typeof value === "bigint") return Number(value);
  if (Array.isArray(value)) return value.map(withNumbers);
  if (typeof value !== "object" || value?.constructor !== Object) return value;
  return Object.fromEntries(Object.entries(value).map(([key, item]) => [key, withNumbers(item)]));
}
