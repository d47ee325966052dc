import { basename, resolve } from "node:path";
import { InputError } from "../../base/errors.ts";
import { type Reporter, silent } from "../../base/reporter.ts";
import type { Conversation } from "../chat_templates.ts";
import { openRepository, statOf } from "../hub/repository.ts";
import type { HubSettings } from "../hub/settings.ts";
import type { Tokenizer } from "../tokenizer.ts";
import { hasColumns, MissingColumnError, type Row, valueIn } from "./columns.ts";
import { conversationOf, holdsTurns, LAYOUTS, SIDE_COLUMNS, TURN_COLUMNS } from "./conversations.ts";
import { readText } from "./decode.ts";
import { standardEncodingName } from "./encoding.ts";
import { formatOf, stemOf, textFilesIn } from "./files.ts";
import { readRows, readWanted } from "./records.ts";
import { sotuSpeeches } from "./sotu.ts";

/** What a text is for. A named corpus has a separate part for each. */
export type Role = "calibration" | "evaluation";

/** A text that can be read any number of times. */
export interface Corpus {
  /** The corpus's name, the folder's, or the file's without its extensions. */
  readonly name: string;
  /** The clean text, in pieces of any size. Conversations are rendered by the tokenizer's chat template. */
  pieces(tokenizer: Pick<Tokenizer, "chat">): AsyncIterable<string>;
  /** The most windows that count as the whole text. */
  readonly windows?: number;
}

/** How to open a corpus. `column` and `encoding` apply to users' files only. */
export interface CorpusOptions {
  readonly role: Role;
  /** The column that holds the text or the turns. By default `text`, or else those of a conversation. */
  readonly column?: string;
  /** The encoding of files that are not evidently UTF-8 or UTF-16. */
  readonly encoding?: string;
  readonly reporter: Reporter;
  /** By default, those of the environment. */
  readonly settings?: HubSettings;
}

/** A data set on the hub, and its part for each role. */
type HubCorpus = Record<"repository" | "column", string> & Record<Role, Split>;

/** A file, what joins its rows if not a blank line, and how much of it is taken. */
interface Split {
  readonly file: string;
  readonly separator?: string;
  readonly rows?: number;
  readonly windows?: number;
}

/** Joined and cut as the evaluation code of QuaRot and GPTQ does, so that scores stand beside published ones. */
const HUB_CORPORA = new Map<string, HubCorpus>([
  ["wikitext2", {
    repository: "Salesforce/wikitext@main",
    column: "text",
    calibration: { file: "wikitext-2-raw-v1/train-00000-of-00001.parquet" },
    evaluation: { file: "wikitext-2-raw-v1/test-00000-of-00001.parquet" },
  }],
  ["c4", {
    repository: "allenai/c4@main",
    column: "text",
    calibration: { file: "en/c4-train.00000-of-01024.json.gz" },
    evaluation: { file: "en/c4-validation.00000-of-00008.json.gz", separator: " ", rows: 1100, windows: 256 },
  }],
  // Its main branch holds only a loading script. The hub keeps the script's output on this one.
  ["ptb", {
    repository: "ptb_text_only@refs/convert/parquet",
    column: "sentence",
    calibration: { file: "penn_treebank/train/0000.parquet", separator: " " },
    evaluation: { file: "penn_treebank/test/0000.parquet", separator: " " },
  }],
]);

/**
 * Opens `sotu`, `wikitext2`, `c4`, `ptb`, a file or a folder of files. It checks at once that the text exists and
 * that a user's text starts well: in a known format and encoding, and with the column.
 */
export async function openCorpus(reference: string, options: CorpusOptions): Promise<Corpus> {
  if (options.encoding !== undefined) standardEncodingName(options.encoding);
  if (reference === "sotu") {
    return {
      name: reference,
      pieces: () => joined(sotuSpeeches(options.role === "evaluation")),
    };
  }
  const named = HUB_CORPORA.get(reference);
  return named === undefined ? await openFiles(reference, options) : await openHubCorpus(reference, named, options);
}

async function openHubCorpus(name: string, source: HubCorpus, options: CorpusOptions): Promise<Corpus> {
  const repository = await openRepository(source.repository, { ...options, kind: "dataset" });
  const { file, separator, rows = Infinity, windows } = source[options.role];
  const missing = new InputError(`Cannot get ${file} of ${source.repository} for "${name}". Give a copy as a file.`);
  if (!await repository.exists(file)) throw missing;
  async function* texts(): AsyncIterable<string> {
    const path = await repository.find(file);
    if (path === undefined) throw missing;
    let taken = 0;
    for await (const { values } of readRows(path, { columns: [source.column] })) {
      // Blank rows stay: published perplexities count them.
      yield String(values[source.column] ?? "");
      if (++taken === rows) return;
    }
  }
  return { name, windows, pieces: () => joined(texts(), separator) };
}

async function openFiles(reference: string, options: CorpusOptions): Promise<Corpus> {
  const found = await statOf(reference);
  if (found === undefined) {
    throw new InputError(
      `There is no file "${reference}" (looked for ${resolve(reference)}). ` +
        `Give a file, a folder, or one of sotu, ${[...HUB_CORPORA.keys()].join(", ")}.`,
    );
  }
  const paths = found.isDirectory ? await textFilesIn(reference, options.reporter) : [reference];
  async function* pieces(render: Render, reporter: Reporter): AsyncIterable<string> {
    let started = false;
    for (const path of paths) {
      let separator: string = started ? "\n\n" : "";
      const text = formatOf(path) === "plain"
        ? readText(path, options.encoding)
        : joined(documentsOf(path, { ...options, reporter }, render));
      for await (const piece of text) {
        if (piece === "") continue;
        yield separator + piece;
        [separator, started] = ["", true];
      }
    }
  }
  const name = found.isDirectory ? basename(resolve(reference)) : stemOf(reference);
  // The model is not known yet, and any text shows that a conversation was found.
  for await (const _ of pieces((_, row) => row, options.reporter)) {
    return { name, pieces: (tokenizer) => pieces(async (...row) => (await tokenizer.chat()).render(...row), silent) };
  }
  throw new InputError(`${reference} holds no text.`);
}

type Render = (conversation: Conversation, row: string) => string | Promise<string>;

/** The rows of a user's table that are not blank, with the line ends that a plain file would have. */
async function* documentsOf(path: string, options: CorpusOptions, render: Render): AsyncIterable<string> {
  const layouts = options.column === undefined ? [["text"], ...LAYOUTS] : [[options.column]];
  try {
    for await (const { values, place } of readWanted(path, { layouts, others: SIDE_COLUMNS }, options.encoding)) {
      const row = `${path}, ${place},`;
      const document = documentOf(values, row, options) ?? "";
      const text = typeof document === "string" ? document : await render(document, row);
      if (text.trim() !== "") yield text.replace(/\r\n?/g, "\n").toWellFormed();
    }
  } catch (error) {
    if (!(error instanceof MissingColumnError)) throw error;
    throw new InputError(`${error.message} Name the one with the text or the list of turns in --text-column.`);
  }
}

function documentOf(
  values: Row["values"],
  row: string,
  { column, reporter }: CorpusOptions,
): string | Conversation | undefined {
  const name = column ?? "text";
  const value = valueIn(values, name, row) ?? "";
  const mayBeJson = TURN_COLUMNS.includes(name.toLowerCase());
  if ((mayBeJson || typeof value !== "string") && holdsTurns(value)) return conversationOf(values, row, name);
  if (typeof value !== "string") {
    throw new InputError(
      `${row} holds ${
        JSON.stringify(value).slice(0, 40)
      } in "${name}", which is neither a string nor a list of turns. ` +
        "Give each row its text as one string, or name another column in --text-column.",
    );
  }
  if (column !== undefined) return value;
  const names = Object.keys(values);
  if (!hasColumns(names, [name])) return conversationOf(values, row);
  // Beside a column of text, one named "conversation" may hold anything, such as an id.
  const other = LAYOUTS.find((columns) =>
    hasColumns(names, columns) && (columns.length > 1 || holdsTurns(valueIn(values, columns[0], row)))
  );
  if (!other) return value;
  if (value.trim() === "") return conversationOf(values, row, other.length > 1 ? undefined : other[0]);
  reporter.info(`${row} has both "text" and "${other[0]}". Its "text" is read, without a chat template.`);
  return value;
}

async function* joined(rows: AsyncIterable<string>, separator = "\n\n"): AsyncIterable<string> {
  let before = "";
  for await (const row of rows) {
    yield before + row;
    before = separator;
  }
}
