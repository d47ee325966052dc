import { Readable } from "node:stream";
import { CsvError, parse } from "csv-parse";
import { parse as parseAll } from "csv-parse/sync";
import { InputError } from "../../base/errors.ts";
import { type ColumnRequest, hasColumns, type Row } from "./columns.ts";
import { countLineEnds } from "./decode.ts";
import { MAX_RECORD_CHARACTERS } from "./limits.ts";

const SEPARATORS = [",", ";", "\t", "|"];

/** Text never holds a zero, so with it as separator each row is one cell. */
const NO_SEPARATOR = "\0";

/** The header is looked for in this much of the file's start. */
const HEAD_CHARACTERS = 1 << 16;
const HEAD_LINES = 30;

/** One of the file's first lines, split at the separator that suits it best. */
interface Line {
  /** The number of lines above it. */
  readonly index: number;
  readonly separator: string;
  readonly cells: string[];
  /** The number of cells that are not blank. */
  readonly filledCells: number;
  /** Whether its cells include the columns that were asked for. */
  readonly matches: boolean;
}

/** Streams the rows of a CSV file. `layouts` lists the columns that it may have, which help to find its header. */
export async function* csvRows(
  pieces: AsyncIterable<string>,
  path: string,
  layouts: ColumnRequest["layouts"],
): AsyncIterable<Row> {
  const rest = pieces[Symbol.asyncIterator]();
  try {
    let head = "";
    while (head.length < HEAD_CHARACTERS) {
      const next = await rest.next();
      if (next.done) break;
      head += next.value;
    }
    const lines = head.split("\n");
    const header = chooseHeader(lines, layouts);
    if (header === undefined) return;
    const fromHeader = async function* (): AsyncIterable<string> {
      yield lines.slice(header.index).join("\n");
      for (let next = await rest.next(); !next.done; next = await rest.next()) yield next.value;
    };
    yield* tableRows(fromHeader(), header, path);
  } finally {
    await rest.return?.();
  }
}

/** Parses the rows of a `text` that starts with the header. Blank rows and repeated headers are left out. */
async function* tableRows(text: AsyncIterable<string>, header: Line, path: string): AsyncIterable<Row> {
  // Lines are counted inside the parser, because on an error it discards the rows that have not been read from it yet.
  const startLines: number[] = [];
  let line = header.index + 1;
  const parser = parse({
    on_record(cells: string[]): string[] {
      startLines.push(line);
      line += 1 + countLineEnds(cells.join());
      return cells;
    },
    delimiter: header.separator,
    record_delimiter: "\n",
    relax_quotes: true,
    relax_column_count: true,
    // If the header has a space after each separator, such spaces are padding and no part of the cells.
    trim: header.cells.length > 1 && header.cells.slice(1).every((cell) => cell.startsWith(" ")),
    max_record_size: MAX_RECORD_CHARACTERS,
  });
  Readable.from(text).on("error", (error) => parser.destroy(error)).pipe(parser);
  let names: string[] | undefined;
  try {
    for await (const cells of parser as AsyncIterable<string[]>) {
      const place = `line ${startLines.shift()}`;
      names ??= checkDistinct(cells, path);
      const width = usedWidth(cells);
      const isHeader = cells.length === names.length && cells.every((cell, i) => cell === names![i]);
      if (width === 0 || isHeader) continue;
      if (width > names.length || cells.length < usedWidth(names)) {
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

/** Gives the header of the first layout whose columns are found, or else the line that looks most like a header. */
function chooseHeader(texts: string[], layouts: ColumnRequest["layouts"]): Line | undefined {
  for (const columns of layouts) {
    const header = findHeader(texts, columns);
    if (header?.matches) return header;
  }
  return findHeader(texts, layouts[0]);
}

/**
 * Gives the first line that has all `columns`, if only titles stand above it. Otherwise it gives the first line with
 * several cells, or else the first line.
 */
function findHeader(texts: string[], columns: readonly string[]): Line | undefined {
  const lines: Line[] = [];
  for (let index = 0; index < texts.length && lines.length < HEAD_LINES; index++) {
    const line = splitLine(texts[index], index, columns);
    if (line.filledCells > 0) lines.push(line);
  }
  const [first, second] = lines.filter((line) => line.matches);
  // A spreadsheet's title may be the name of a column, with the real header in the next line.
  const firstIsTitle = first?.filledCells === 1 && second?.filledCells > 1 &&
    lines.indexOf(second) === lines.indexOf(first) + 1;
  const candidate = firstIsTitle ? second : first;
  if (candidate !== undefined) {
    const isTitle = (line: Line): boolean =>
      line.separator !== candidate.separator || line.filledCells < Math.max(2, candidate.filledCells);
    const linesAbove = lines.slice(0, lines.indexOf(candidate));
    if (linesAbove.every(isTitle)) return candidate;
  }
  return lines.find((line) => line.filledCells > 1) ?? lines[0];
}

/** Tries every separator, and prefers one that yields `columns`, and then the one that yields the most cells. */
function splitLine(text: string, index: number, columns: readonly string[]): Line {
  const readings = [NO_SEPARATOR, ...SEPARATORS].map((separator): Line => {
    let cells = [text];
    try {
      cells = parseAll(text, { delimiter: separator, relax_quotes: true })[0] ?? [];
    } catch { /* A title need not be valid CSV. */ }
    const unquoted = cells.map((cell) => cell.trim().replace(/^"(.*)"$/, "$1"));
    const matches = columns.length > 0 && hasColumns(unquoted, columns);
    return { index, separator, cells, matches, filledCells: unquoted.filter((cell) => cell !== "").length };
  });
  return readings.sort((a, b) => Number(b.matches) - Number(a.matches) || b.cells.length - a.cells.length)[0];
}

function checkDistinct(names: string[], path: string): string[] {
  const seen = new Set<string>();
  for (const name of names) {
    if (name.trim() !== "" && seen.has(name)) throw new InputError(`${path} has two columns "${name}". Rename one.`);
    seen.add(name);
  }
  return names;
}

/** Gives the number of cells, not counting blank ones at the end. */
function usedWidth(cells: string[]): number {
  return cells.findLastIndex((cell) => cell.trim() !== "") + 1;
}
