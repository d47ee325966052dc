import { InputError } from "../../base/errors.ts";
import { type Row, valueIn, type Wanted, wantedAmong } from "./columns.ts";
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
  /** The encoding of a file that is not evidently UTF-8 or UTF-16. */
  readonly encoding?: string;
}

/** The records of a .jsonl, .json, .csv or .parquet file, plain or gzip, streamed. CSV cells are strings. */
export async function* readRecords(path: string, options: RecordOptions = {}): AsyncIterable<Record<string, unknown>> {
  for await (const row of readRows(path, options)) yield row.values;
}

/** The same records, each with its place in the file. Rows without any column are left out. */
export async function* readRows(path: string, { columns = [], encoding }: RecordOptions): AsyncIterable<Row> {
  for await (const row of readWanted(path, { layouts: [columns], others: [] }, encoding)) {
    const { values, place } = row;
    const picked = columns.map((column) => [column, valueIn(values, column, path)]);
    yield columns.length === 0 ? row : { values: Object.fromEntries(picked), place };
  }
}

/** The rows of a table, each of which fits a layout. They have at least what is wanted, under the file's own names. */
export async function* readWanted(path: string, wanted: Wanted, encoding?: string): AsyncIterable<Row> {
  for await (const row of await rowsOf(path, wanted, encoding)) {
    const names = Object.keys(row.values);
    if (names.length === 0) continue;
    wantedAmong(names, wanted, `${path}, ${row.place},`);
    yield row;
  }
}

/** The CSV and Parquet libraries load only when needed, since most runs use neither. */
async function rowsOf(path: string, wanted: Wanted, encoding?: string): Promise<AsyncIterable<Row>> {
  const [columns] = wanted.layouts;
  switch (formatOf(path)) {
    case "json":
      return jsonRows(readText(path, encoding), path, columns.length === 1 ? columns[0] : "text");
    case "csv":
      return (await import("./csv_rows.ts")).csvRows(readText(path, encoding), path, wanted.layouts);
    case "parquet":
      return (await import("./parquet_rows.ts")).parquetRows(path, wanted);
    case "plain":
      throw new InputError(`${path} is plain text and has no columns. Give a .jsonl, .json, .csv or .parquet file.`);
  }
}
