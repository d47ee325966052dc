import { basename, resolve } from "node:path";
import { InputError } from "../../base/errors.ts";
import { type Reporter, silent } from "../../base/reporter.ts";
import type { Conversation } from "../chat_templates.ts";
import { openRepository, statOf } from "../hub/repository.ts";
import type { HubSettings } from "../hub/settings.ts";
import type { Tokenizer } from "../tokenizer.ts";
import { hasColumns, MissingColumnError, type Row, valueIn } from "./columns.ts";
import { CONVERSATION_LAYOUTS, conversationOf, holdsTurns, OPTIONAL_COLUMNS, TURN_COLUMNS } from "./conversations.ts";
import { readText } from "./decode.ts";
import { standardEncodingName } from "./encoding.ts";
import { formatOf, stemOf, textFilesIn } from "./files.ts";
import { readRows, readTable } from "./records.ts";
import { sotuSpeeches } from "./sotu.ts";

/** What a text is used for. A named corpus has a separate split for each use. */
export type Role = "calibration" | "evaluation";

/** A text that can be read any number of times. */
export interface Corpus {
  /** The corpus's name, the folder's, or the file's without its extensions. */
  readonly name: string;
  /** Streams the text in pieces of any size. Conversations are rendered by the tokenizer's chat template. */
  pieces(tokenizer: Pick<Tokenizer, "chat">): AsyncIterable<string>;
  /** If present, scoring the whole corpus means scoring at most this many windows. */
  readonly windows?: number;
}

/** How to open a corpus. `column` and `encoding` apply to users' files only. */
export interface CorpusOptions {
  readonly role: Role;
  /** The column that holds the text or the turns. By default it is `text`, or else a conversation's columns. */
  readonly column?: string;
  /** The encoding of files that are not recognized as UTF-8 or UTF-16. */
  readonly encoding?: string;
  readonly reporter: Reporter;
  /** The hub's settings, which by default come from the environment. */
  readonly settings?: HubSettings;
}

/** A data set on the hub, and its split for each role. */
type HubCorpus = Record<"repository" | "column", string> & Record<Role, Split>;

/** One split of a data set on the hub. */
interface Split {
  readonly file: string;
  /** What joins the rows. It is a blank line by default. */
  readonly separator?: string;
  readonly maxRows?: number;
  readonly maxWindows?: number;
}

/** Rows are joined and cut off as in the evaluation code of QuaRot and GPTQ, so scores compare with published ones. */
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
    evaluation: { file: "en/c4-validation.00000-of-00008.json.gz", separator: " ", maxRows: 1100, maxWindows: 256 },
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
  const hubCorpus = HUB_CORPORA.get(reference);
  if (hubCorpus !== undefined) return await openHubCorpus(reference, hubCorpus, options);
  return await openFiles(reference, options);
}

async function openHubCorpus(name: string, source: HubCorpus, options: CorpusOptions): Promise<Corpus> {
  const repository = await openRepository(source.repository, { ...options, kind: "dataset" });
  const { file, separator, maxRows = Infinity, maxWindows } = source[options.role];
  const missing = new InputError(`Cannot get ${file} of ${source.repository} for "${name}". Give a copy as a file.`);
  if (!await repository.exists(file)) throw missing;
  async function* texts(): AsyncIterable<string> {
    const path = await repository.find(file);
    if (path === undefined) throw missing;
    let rowCount = 0;
    for await (const { values } of readRows(path, { columns: [source.column] })) {
      // Blank rows stay, because published perplexities count them.
      yield String(values[source.column] ?? "");
      rowCount++;
      if (rowCount === maxRows) return;
    }
  }
  return { name, windows: maxWindows, pieces: () => joined(texts(), separator) };
}

async function openFiles(reference: string, options: CorpusOptions): Promise<Corpus> {
  const info = await statOf(reference);
  if (info === undefined) {
    throw new InputError(
      `There is no file "${reference}" (looked for ${resolve(reference)}). ` +
        `Give a file, a folder, or one of sotu, ${[...HUB_CORPORA.keys()].join(", ")}.`,
    );
  }
  const paths = info.isDirectory ? await textFilesIn(reference, options.reporter) : [reference];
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
        separator = "";
        started = true;
      }
    }
  }
  const corpus: Corpus = {
    name: info.isDirectory ? basename(resolve(reference)) : stemOf(reference),
    pieces: (tokenizer) => {
      const render: Render = async (conversation, location) => (await tokenizer.chat()).render(conversation, location);
      return pieces(render, silent);
    },
  };
  // Reading the first piece checks the start of the text. The chat template is not loaded yet, so a conversation is
  // rendered as a placeholder.
  for await (const _ of pieces(() => "a conversation", options.reporter)) return corpus;
  throw new InputError(`${reference} holds no text.`);
}

/** Turns a conversation into text. `location` names its row in an error. */
type Render = (conversation: Conversation, location: string) => string | Promise<string>;

/** Streams the text of each row of a user's table that is not blank, with `\n` for every line end. */
async function* documentsOf(path: string, options: CorpusOptions, render: Render): AsyncIterable<string> {
  const layouts = options.column === undefined ? [["text"], ...CONVERSATION_LAYOUTS] : [[options.column]];
  try {
    for await (const { values, place } of readTable(path, { layouts, optional: OPTIONAL_COLUMNS }, options.encoding)) {
      const location = `${path}, ${place},`;
      const document = documentOf(values, location, options) ?? "";
      const text = typeof document === "string" ? document : await render(document, location);
      if (text.trim() !== "") yield text.replace(/\r\n?/g, "\n").toWellFormed();
    }
  } catch (error) {
    if (!(error instanceof MissingColumnError)) throw error;
    throw new InputError(`${error.message} Name the one with the text or the list of turns in --text-column.`);
  }
}

/** Gives the text or the conversation in a row. If the user has named no column, `text` goes before a conversation. */
function documentOf(
  values: Row["values"],
  location: string,
  { column, reporter }: CorpusOptions,
): string | Conversation | undefined {
  const name = column ?? "text";
  const value = valueIn(values, name, location) ?? "";
  const mayHoldTurns = TURN_COLUMNS.includes(name.toLowerCase()) || typeof value !== "string";
  if (mayHoldTurns && holdsTurns(value)) return conversationOf(values, location, name);
  if (typeof value !== "string") {
    const excerpt = JSON.stringify(value).slice(0, 40);
    throw new InputError(
      `${location} holds ${excerpt} in "${name}", which is neither a string nor a list of turns. ` +
        "Give each row its text as one string, or name another column in --text-column.",
    );
  }
  if (column !== undefined) return value;
  const names = Object.keys(values);
  if (!hasColumns(names, [name])) return conversationOf(values, location);
  // Beside a column of text, one named "conversation" may hold anything, such as an id.
  const layout = CONVERSATION_LAYOUTS.find((columns) =>
    hasColumns(names, columns) && (columns.length > 1 || holdsTurns(valueIn(values, columns[0], location)))
  );
  if (!layout) return value;
  const turnColumn = layout.length === 1 ? layout[0] : undefined;
  if (value.trim() === "") return conversationOf(values, location, turnColumn);
  reporter.info(`${location} has both "text" and "${layout[0]}". Its "text" is read, without a chat template.`);
  return value;
}

async function* joined(rows: AsyncIterable<string>, separator = "\n\n"): AsyncIterable<string> {
  let prefix = "";
  for await (const row of rows) {
    yield prefix + row;
    prefix = separator;
  }
}
