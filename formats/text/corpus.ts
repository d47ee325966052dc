import { basename } from "node:path";
import { InputError } from "../../base/errors.ts";
import type { Reporter } from "../../base/reporter.ts";
import { statOf } from "../hub/repository.ts";
import { readText } from "./decode.ts";
import { sotuSpeeches } from "./sotu.ts";

/** What a text is for. A named corpus has a separate part for each. */
export type Role = "calibration" | "evaluation";

/** A text that can be read any number of times. */
export interface Corpus {
  /** The corpus's name, or the file's without its extensions. */
  readonly name: string;
  /** The clean text, in pieces of any size. */
  pieces(): AsyncIterable<string>;
}

/** Opens a named corpus or a file. */
export async function openCorpus(
  reference: string,
  options: { role: Role; column?: string; encoding?: string; reporter: Reporter },
): Promise<Corpus> {
  if (reference === "sotu") return { name: reference, pieces: () => joined(sotuSpeeches(options.role)) };
  if (!await statOf(reference)) throw new InputError(`There is no file "${reference}".`);
  return {
    name: basename(reference).replace(/\.\w+(\.gz)?$/i, ""),
    pieces: () => readText(reference, options.encoding),
  };
}

async function* joined(rows: AsyncIterable<string>): AsyncIterable<string> {
  let separator = "";
  for await (const row of rows) {
    yield separator + row;
    separator = "\n\n";
  }
}
