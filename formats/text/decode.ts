/** Turns the bytes of a text file into strings, and refuses bytes that are not text. */
import { InputError } from "../../base/errors.ts";
import { readBytes } from "./bytes.ts";
import { encodingOf } from "./encoding.ts";

/**
 * Streams the text of a plain or gzipped file, without byte order marks at its start and with `\n` for every line end.
 * `encoding` applies to a file that is not recognized as UTF-8 or UTF-16.
 */
export async function* readText(path: string, encoding?: string): AsyncIterable<string> {
  let decoder: ChunkDecoder | undefined;
  for await (const chunk of readBytes(path)) {
    decoder ??= new ChunkDecoder(path, await encodingOf(chunk, encoding));
    yield decoder.decode(chunk);
  }
  if (decoder) yield decoder.decode();
}

/** Counts the `\n` in a text. */
export function countLineEnds(text: string): number {
  let count = 0;
  for (let at = text.indexOf("\n"); at >= 0; at = text.indexOf("\n", at + 1)) count++;
  return count;
}

/** Decodes one file chunk by chunk, and counts its lines so that an error can name one. */
class ChunkDecoder {
  readonly #path: string;
  readonly #decoder: TextDecoder;
  #line = 1;
  #atStart = true;
  /** Whether the last chunk ended in `\r`, whose `\n` may start the next. */
  #afterCarriageReturn = false;
  #previousChunk: Uint8Array = new Uint8Array();

  constructor(path: string, encoding: string) {
    this.#path = path;
    this.#decoder = new TextDecoder(encoding, { fatal: true });
  }

  /** Gives the text of the next chunk. A call without a chunk ends the file. */
  decode(chunk?: Uint8Array): string {
    let text: string;
    try {
      text = this.#decoder.decode(chunk, { stream: chunk !== undefined });
    } catch {
      throw this.#invalidBytesError(chunk);
    }
    this.#previousChunk = chunk ?? this.#previousChunk;
    this.#refuseZeroBytes(text);
    if (this.#atStart) {
      this.#refuseSwappedBytes(text);
      text = text.replace(/^\uFEFF+/, "");
    }
    if (text === "") return text;
    this.#atStart = false;
    return this.#normalizeLineEnds(text);
  }

  #normalizeLineEnds(text: string): string {
    const rest = this.#afterCarriageReturn && text[0] === "\n" ? text.slice(1) : text;
    this.#afterCarriageReturn = text.endsWith("\r");
    const normalized = rest.replace(/\r\n?/g, "\n");
    this.#line += countLineEnds(normalized);
    return normalized;
  }

  #invalidBytesError(chunk: Uint8Array | undefined): InputError {
    const { encoding } = this.#decoder;
    // A lenient decoder marks the place with U+FFFD. It needs the previous chunk, where a character may have begun.
    const lenient = new TextDecoder(encoding);
    lenient.decode(this.#previousChunk, { stream: true });
    const validText = lenient.decode(chunk).split("\uFFFD")[0];
    const line = this.#line + countLineEnds(validText);
    return new InputError(
      `${this.#path} is not valid ${encoding} in line ${line}, after ${JSON.stringify(validText.slice(-30))}. ` +
        "Name its encoding, as in --text-encoding windows-1252, or save it as UTF-8.",
    );
  }

  #refuseZeroBytes(text: string): void {
    const at = text.indexOf("\0");
    if (at < 0) return;
    const line = this.#line + countLineEnds(text.slice(0, at));
    throw new InputError(
      `${this.#path} holds a zero byte in line ${line}, so it is not text. ` +
        "If it is UTF-16, pass --text-encoding utf-16le or utf-16be. If it is UTF-32, save it as UTF-8.",
    );
  }

  /** UTF-16 in the wrong byte order decodes without an error, but line ends become U+0A00 and spaces U+2000. */
  #refuseSwappedBytes(text: string): void {
    const { encoding } = this.#decoder;
    if (!encoding.startsWith("utf-16") || /[\n ]/.test(text) || !/[\u0A00\u2000]/.test(text)) return;
    const otherOrder = encoding === "utf-16le" ? "utf-16be" : "utf-16le";
    throw new InputError(
      `${this.#path} is UTF-16 of an unclear byte order, and is not text when read as ${encoding}. ` +
        `Pass --text-encoding ${otherOrder}, or save it as UTF-8.`,
    );
  }
}
