import { InputError } from "../../base/errors.ts";
import { type ColumnRequest, type Row, selectColumns, valueIn } from "./columns.ts";
import { readText } from "./decode.ts";
import { formatOf } from "./files.ts";
import { jsonRows } from "./json_rows.ts";

/** How to read a table. */
export interface RecordOptions {
  /**
   * The columns that every record must have. Records then hold just these, under these names, however the file
   * capitalizes them. They also tell a CSV file's header from a title above it.
   */
  readonly columns?: readonly string[];
  /** The encoding of a file that is not recognized as UTF-8 or UTF-16. */
  readonly encoding?: string;
}

/** Streams the records of a .jsonl, .json, .csv or .parquet file, plain or gzip. CSV cells are strings. */
export async function* readRecords(path: string, options: RecordOptions = {}): AsyncIterable<Record<string, unknown>> {
  for await (const row of readRows(path, options)) yield row.values;
}

/** Like {@link readRecords}, but gives each record with its place in the file. Rows without any column are left out. */
export async function* readRows(path: string, { columns = [], encoding }: RecordOptions): AsyncIterable<Row> {
  for await (const row of readTable(path, { layouts: [columns], optional: [] }, encoding)) {
    const { values, place } = row;
    const picked = columns.map((column) => [column, valueIn(values, column, path)]);
    yield columns.length === 0 ? row : { values: Object.fromEntries(picked), place };
  }
}

/** Streams a table's rows under the file's own column names, and throws for a row that fits none of the layouts. */
export async function* readTable(path: string, request: ColumnRequest, encoding?: string): AsyncIterable<Row> {
  for await (const row of await rowsByFormat(path, request, encoding)) {
    const names = Object.keys(row.values);
    if (names.length === 0) continue;
    // This is called only for its check of the row's columns.
    selectColumns(names, request, `${path}, ${row.place},`);
    yield row;
  }
}

/** The CSV and Parquet libraries load only when needed, since most runs use neither. */
async function rowsByFormat(path: string, request: ColumnRequest, encoding?: string): Promise<AsyncIterable<Row>> {
  switch (formatOf(path)) {
    case "json":
      return jsonRows(readText(path, encoding), path, request);
    case "csv":
      return (await import("./csv_rows.ts")).csvRows(readText(path, encoding), path, request.layouts);
    case "parquet":
      return (await import("./parquet_rows.ts")).parquetRows(path, request);
    case "plain":
      throw new InputError(`${path} is plain text and has no columns. Give a .jsonl, .json, .csv or .parquet file.`);
  }
}
