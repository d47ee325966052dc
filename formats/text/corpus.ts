import { basename, resolve } from "node:path";
import { InputError } from "../../base/errors.ts";
import type { Reporter } from "../../base/reporter.ts";
import { openRepository, statOf } from "../hub/repository.ts";
import type { HubSettings } from "../hub/settings.ts";
import type { Tokenizer } from "../tokenizer.ts";
import { documentsOf, Notes, plainTextOf, type Render } from "./documents.ts";
import { standardEncodingName } from "./encoding.ts";
import { formatOf, stemOf, textFilesIn } from "./files.ts";
import { readRows } from "./records.ts";
import { sotuSpeeches } from "./sotu.ts";

/** What a text is used for. A named corpus has a separate split for each use. */
export type Role = "calibration" | "evaluation";

/** A text that can be read any number of times. */
export interface Corpus {
  /** The corpus's name, the folder's, or the file's without its extensions. */
  readonly name: string;
  readonly role: Role;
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
      role: options.role,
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
  return { name, role: options.role, windows: maxWindows, pieces: () => joined(texts(), separator) };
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
  const reading = { column: options.column, encoding: options.encoding, notes: new Notes(options.reporter) };
  async function* pieces(render: Render): AsyncIterable<string> {
    let started = false;
    for (const path of paths) {
      let separator: string = started ? "\n\n" : "";
      const text = formatOf(path) === "plain" ? plainTextOf(path, reading) : joined(documentsOf(path, reading, render));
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
    role: options.role,
    pieces: (tokenizer) => {
      const render: Render = async (conversation, location) => (await tokenizer.chat()).render(conversation, location);
      return pieces(render);
    },
  };
  // Reading the first piece checks the start of the text. The chat template is not loaded yet, so a conversation is
  // rendered as a placeholder.
  for await (const _ of pieces(() => "a conversation")) return corpus;
  throw new InputError(`${reference} holds no text.`);
}

async function* joined(rows: AsyncIterable<string>, separator = "\n\n"): AsyncIterable<string> {
  let prefix = "";
  for await (const row of rows) {
    yield prefix + row;
    prefix = separator;
  }
}
