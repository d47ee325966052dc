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
import { isRecord, mapValues } from "../../base/records.ts";
import { InputFile } from "../file_io.ts";
import { pythonFloat, withoutNulls } from "../python_values.ts";
import { isGzip, readBytes } from "./bytes.ts";
import { type ColumnRequest, type Row, selectColumns } from "./columns.ts";
import { MAX_PARQUET_BYTES, MAX_PARQUET_ROWS } from "./limits.ts";

/** Streams the rows of a Parquet file, one row group at a time. If the request names columns, only those are read. */
export async function* parquetRows(path: string, request: ColumnRequest): AsyncIterable<Row> {
  using input = await InputFile.open(path);
  const file = await isGzip(path) ? await gunzipped(path) : randomAccess(input);
  try {
    const metadata = await parquetMetadataAsync(file);
    const schema = parquetSchema(metadata);
    const schemaPaths = JSON.stringify(leafPathsOf(schema));
    const names = schema.children.map((child) => child.element.name);
    const columns = request.layouts[0].length > 0 ? selectColumns(names, request, path) : names;
    let row = 0;
    for (const group of metadata.row_groups) {
      // On a mismatch hyparquet would throw after starting to read other columns, whose rejections nobody handles.
      const paths = group.columns.map((chunk) => chunk.meta_data?.path_in_schema);
      if (JSON.stringify(paths) !== schemaPaths) throw new Error("a row group does not match the schema");
      const bytes = group.columns
        .filter((chunk) => columns.includes(chunk.meta_data!.path_in_schema[0]))
        .reduce((sum, chunk) => sum + Number(chunk.meta_data!.total_uncompressed_size), 0);
      if (bytes > MAX_PARQUET_BYTES || group.num_rows > MAX_PARQUET_ROWS) throw tooLarge(path);
      const rowEnd = row + Number(group.num_rows);
      const options = { file, metadata, columns, rowStart: row, rowEnd, compressors: boundedCompressors(path) };
      for (const stored of await parquetReadObjects(options)) {
        row++;
        const values = withNumbers(stored) as Row["values"];
        yield { values: request.forTemplate ? fieldsAsWritten(values, schema) : values, place: `row ${row}` };
      }
    }
  } catch (error) {
    if (error instanceof InputError) throw error;
    throw new InputError(`${path} is damaged or not Parquet (${messageOf(error)}). Get a new copy.`);
  }
}

function leafPathsOf(tree: SchemaTree): string[][] {
  return tree.children.flatMap((child) => child.children.length === 0 ? [child.path] : leafPathsOf(child));
}

/** Lets hyparquet read a file by offset. A failed read rejects, as a throw would leave other reads unhandled. */
function randomAccess(input: InputFile): AsyncBuffer {
  return {
    byteLength: input.size,
    slice: (start, end = input.size) =>
      new Promise((resolve) => {
        if (end - start > MAX_PARQUET_BYTES) throw tooLarge(input.path);
        resolve(input.read(start, end - start).buffer as ArrayBuffer);
      }),
  };
}

/** Decompresses a whole gzip file into memory, because Parquet is read from its end. */
async function gunzipped(path: string): Promise<AsyncBuffer> {
  const chunks: Uint8Array[] = [];
  let size = 0;
  for await (const chunk of readBytes(path)) {
    size += chunk.length;
    if (size > MAX_PARQUET_BYTES) {
      throw new InputError(`${path} expands past the limit of ${MAX_PARQUET_BYTES} bytes. Unpack it first.`);
    }
    chunks.push(chunk);
  }
  const bytes = Buffer.concat(chunks);
  return { byteLength: size, slice: (start, end) => new Uint8Array(bytes.subarray(start, end)).buffer };
}

/** Gives decompressors that hold one row group to the size limit, since the size in the file's footer may be false. */
function boundedCompressors(path: string): Compressors {
  let total = 0;
  return mapValues(compressors, (decompress) => (input: Uint8Array, length: number): Uint8Array => {
    total += length;
    if (total > MAX_PARQUET_BYTES) throw tooLarge(path);
    return decompress(input, length);
  });
}

function tooLarge(path: string): InputError {
  return new InputError(
    `${path} has a row group past the limit of ${MAX_PARQUET_BYTES} bytes or ${MAX_PARQUET_ROWS} rows. ` +
      "Write it again with a smaller row_group_size.",
  );
}

/** Applies `asWritten` to each field of a row or a struct. */
function fieldsAsWritten(fields: Row["values"], schema: SchemaTree): Row["values"] {
  return mapValues(fields, (value, name) => {
    const field = schema.children.find(({ element }) => element.name === name);
    return field ? asWritten(value, field) : value;
  });
}

/**
 * Gives a value as it was before Parquet stored it. A struct has a null for every field that only other rows have, and
 * those are dropped. A null in a map, or in a column of the type JSON or VARIANT, was written, and stays.
 */
function asWritten(value: unknown, schema: SchemaTree): unknown {
  const { element, children } = schema;
  if (Array.isArray(value) && element.converted_type === "LIST") {
    const [repeated] = children;
    const itemSchema = repeated.children.length === 1 ? repeated.children[0] : repeated;
    return value.map((item) => asWritten(item, itemSchema));
  }
  if (typeof value === "number" && (element.type === "DOUBLE" || element.type === "FLOAT")) return pythonFloat(value);
  const isStruct = children.length > 0 && element.converted_type !== "MAP" && element.logical_type?.type !== "VARIANT";
  return isStruct && isRecord(value) ? fieldsAsWritten(withoutNulls(value), schema) : value;
}

/** Converts the 64-bit integers anywhere in a value to numbers, as reading JSON would give them. */
function withNumbers(value: unknown): unknown {
  if (typeof value === "bigint") return Number(value);
  if (Array.isArray(value)) return value.map(withNumbers);
  if (typeof value !== "object" || value?.constructor !== Object) return value;
  return Object.fromEntries(Object.entries(value).map(([key, item]) => [key, withNumbers(item)]));
}
