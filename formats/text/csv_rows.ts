import { Readable } from "node:stream";
import { CsvError, parse } from "csv-parse";
import { parse as parseAll } from "csv-parse/sync";
import { InputError } from "../../base/errors.ts";
import { hasColumns, type Row, type Wanted } from "./columns.ts";
import { countLineEnds } from "./decode.ts";
import { MAX_RECORD_CHARACTERS } from "./limits.ts";

const SEPARATORS = [",", ";", "\t", "|"];

/** Text never holds a zero, so with it as separator each row is one cell. */
const NO_SEPARATOR = "\0";

/** The header is looked for in this much of the file's start. */
const HEAD_CHARACTERS = 1 << 16;
const HEAD_LINES = 30;

/** A line cut at the separator that suits it best. */
interface Line {
  readonly index: number;
  readonly separator: string;
  readonly cells: string[];
  /** Cells that are not blank. */
  readonly filled: number;
  /** Whether its cells include the columns that were asked for. */
  readonly matches: boolean;
}

/** The rows of a CSV file, whose separator and header are found with the help of the `layouts` that it may have. */
export async function* csvRows(
  pieces: AsyncIterable<string>,
  path: string,
  layouts: Wanted["layouts"],
): AsyncIterable<Row> {
  const rest = pieces[Symbol.asyncIterator]();
  try {
    let head = "";
    for (let next; head.length < HEAD_CHARACTERS && !(next = await rest.next()).done;) head += next.value;
    const lines = head.split("\n");
    const header = layouts.values().map((columns) => findHeader(lines, columns)).find((line) => line?.matches) ??
      findHeader(lines, layouts[0]);
    if (header === undefined) return;
    const body = async function* (): AsyncIterable<string> {
      yield lines.slice(header.index).join("\n");
      for (let next; !(next = await rest.next()).done;) yield next.value;
    };
    yield* tableRows(body(), header, path);
  } finally {
    await rest.return?.();
  }
}

/** `text` starts with the header. */
async function* tableRows(text: AsyncIterable<string>, header: Line, path: string): AsyncIterable<Row> {
  // Counted as rows are parsed, not as they are taken: an error discards the rows that wait.
  const starts: number[] = [];
  let line = header.index + 1;
  const parser = parse({
    on_record(cells: string[]): string[] {
      starts.push(line);
      line += 1 + countLineEnds(cells.join());
      return cells;
    },
    delimiter: header.separator,
    record_delimiter: "\n",
    relax_quotes: true,
    relax_column_count: true,
    // A header padded with spaces shows that they are layout, and no part of the cells.
    trim: header.cells.length > 1 && header.cells.slice(1).every((cell) => cell.startsWith(" ")),
    max_record_size: MAX_RECORD_CHARACTERS,
  });
  Readable.from(text).on("error", (error) => parser.destroy(error)).pipe(parser);
  let names: string[] | undefined;
  try {
    for await (const cells of parser as AsyncIterable<string[]>) {
      const place = `line ${starts.shift()}`;
      names ??= distinct(cells, path);
      const used = usedWidth(cells);
      if (used === 0 || (cells.length === names.length && cells.every((cell, i) => cell === names![i]))) continue;
      if (used > names.length || cells.length < usedWidth(names)) {
        throw new InputError(
          `${path}, ${place}, does not fit its header (cells: ${cells.length}, columns: ${names.length}). Put text ` +
            `that holds ${JSON.stringify(header.separator)} or a line break in double quotes, and remove any footer.`,
        );
      }
      yield { values: Object.fromEntries(names.map((name, i) => [name, cells[i] ?? ""])), place };
    }
  } catch (error) {
    if (!(error instanceof CsvError)) throw error;
    const cause = error.code === "CSV_MAX_RECORD_SIZE"
      ? `a row is longer than the limit of ${MAX_RECORD_CHARACTERS} bytes`
      : "a double quote is not closed where its cell ends";
    throw new InputError(`${path} is not valid CSV from line ${line} on: ${cause}. Write a quote inside quotes as "".`);
  }
}

/** The first line with the columns asked for, if only titles stand above it; otherwise the first that is no title. */
function findHeader(texts: string[], columns: readonly string[]): Line | undefined {
  const lines: Line[] = [];
  for (let index = 0; index < texts.length && lines.length < HEAD_LINES; index++) {
    const line = cutLine(texts[index], index, columns);
    if (line.filled > 0) lines.push(line);
  }
  const [first, second] = lines.filter((line) => line.matches);
  // A sheet's title may be the very name of its column.
  const named = first?.filled === 1 && second?.filled > 1 && lines.indexOf(second) === lines.indexOf(first) + 1
    ? second
    : first;
  const isTitle = (line: Line): boolean =>
    line.separator !== named.separator || line.filled < Math.max(2, named.filled);
  if (named !== undefined && lines.slice(0, lines.indexOf(named)).every(isTitle)) return named;
  return lines.find((line) => line.filled > 1) ?? lines[0];
}

function cutLine(text: string, index: number, columns: readonly string[]): Line {
  const readings = [NO_SEPARATOR, ...SEPARATORS].map((separator): Line => {
    let cells = [text];
    try {
      cells = parseAll(text, { delimiter: separator, relax_quotes: true })[0] ?? [];
    } catch { /* A title need not be valid CSV. */ }
    const bare = cells.map((cell) => cell.trim().replace(/^"(.*)"$/, "$1"));
    const matches = columns.length > 0 && hasColumns(bare, columns);
    return { index, separator, cells, matches, filled: bare.filter((cell) => cell !== "").length };
  });
  return readings.sort((a, b) => Number(b.matches) - Number(a.matches) || b.cells.length - a.cells.length)[0];
}

function distinct(names: string[], path: string): string[] {
  const seen = new Set<string>();
  for (const name of names) {
    if (name.trim() !== "" && seen.has(name)) throw new InputError(`${path} has two columns "${name}". Rename one.`);
    seen.add(name);
  }
  return names;
}

/** The number of cells, not counting blank ones at the end. */
function usedWidth(cells: string[]): number {
  return cells.findLastIndex((cell) => cell.trim() !== "") + 1;
}
