import { Buffer } from "node:buffer";
import { InputError } from "../../base/errors.ts";
import { readBytes } from "./bytes.ts";

/** Python's names for encodings that the web's standard spells otherwise. */
const ALIASES: Record<string, string> = { "latin-1": "latin1", "utf-8-sig": "utf-8", "mac-roman": "macintosh" };

/** The standard name of an encoding that the user gave. */
export function encodingNamed(label: string): string {
  const name = label.toLowerCase().replaceAll("_", "-").replace(/^utf-?16-?(?=[lb]e)|^utf16$/, "utf-16");
  try {
    return new TextDecoder(Object.hasOwn(ALIASES, name) ? ALIASES[name] : name).encoding;
  } catch {
    throw new InputError(`--text-encoding "${label}" is unknown. Use a name such as utf-8, utf-16le or windows-1252.`);
  }
}

/**
 * The text of a file, plain or gzip, without byte-order marks at its start and with `\n` for every line end. `encoding`
 * is for a file that is not evidently UTF-8 or UTF-16: a code page is never guessed.
 */
export async function* readText(path: string, encoding?: string): AsyncIterable<string> {
  let decoder: TextDecoder | undefined;
  let line = 1;
  let atStart = true;
  let afterReturn = false;
  let before: Uint8Array = new Uint8Array();

  function decode(bytes?: Uint8Array): string {
    let text: string;
    try {
      text = decoder!.decode(bytes, { stream: bytes !== undefined });
    } catch {
      const lenient = new TextDecoder(decoder!.encoding);
      lenient.decode(before, { stream: true });
      const valid = lenient.decode(bytes).split("\uFFFD")[0];
      throw new InputError(
        `${path} is not valid ${decoder!.encoding} in line ${line + lineEnds(valid)}, after ` +
          `${JSON.stringify(valid.slice(-30))}. Name its encoding, as in --text-encoding windows-1252, ` +
          "or save it as UTF-8.",
      );
    }
    before = bytes ?? before;
    if (text.includes("\0")) {
      throw new InputError(
        `${path} holds a zero byte in line ${line + lineEnds(text.split("\0", 1)[0])}, so it is not text. ` +
          "If it is UTF-16, pass --text-encoding utf-16le or utf-16be.",
      );
    }
    if (atStart) text = text.replace(/^\uFEFF+/, "");
    if (text === "") return text;
    const rest = afterReturn && text[0] === "\n" ? text.slice(1) : text;
    atStart = false;
    afterReturn = text.endsWith("\r");
    const clean = rest.replace(/\r\n?/g, "\n");
    line += lineEnds(clean);
    return clean;
  }

  for await (const bytes of readBytes(path)) {
    decoder ??= new TextDecoder(chooseEncoding(path, bytes, encoding), { fatal: true });
    yield decode(bytes);
  }
  if (decoder) yield decode();
}

/** The number of `\n` in a text. */
export function lineEnds(text: string): number {
  let count = 0;
  for (let at = text.indexOf("\n"); at >= 0; at = text.indexOf("\n", at + 1)) count++;
  return count;
}

function chooseEncoding(path: string, start: Uint8Array, given: string | undefined): string {
  const head = Buffer.from(start.subarray(0, 4096)).toString("latin1");
  if (head.startsWith("\xFF\xFE\0\0") || head.startsWith("\0\0\xFE\xFF")) {
    throw new InputError(`${path} is UTF-32, which is not supported. Save it as UTF-8.`);
  }
  if (head.startsWith("\xEF\xBB\xBF")) return "utf-8";
  if (head.startsWith("\xFF\xFE")) return "utf-16le";
  if (head.startsWith("\xFE\xFF")) return "utf-16be";
  // In UTF-16 every other byte of Latin script is zero, and no other encoding of text has zeros.
  const zeros = [0, 0];
  for (let i = 0; i < head.length; i++) if (head[i] === "\0") zeros[i % 2]++;
  if (Math.abs(zeros[1] - zeros[0]) > head.length / 4) return zeros[1] > zeros[0] ? "utf-16le" : "utf-16be";
  if (given === undefined) return "utf-8";
  // One flag serves all texts of a run, and some of them may be UTF-8, which nothing else resembles by chance.
  const named = encodingNamed(given);
  const text = new TextDecoder().decode(start, { stream: true });
  const evident = !/[\0\uFFFD]/.test(text) && (named.startsWith("utf-16") || /\P{ASCII}/u.test(text));
  return evident ? "utf-8" : named;
}
