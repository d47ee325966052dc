/** Chooses the character encoding in which a user's text file is read. */
import { Buffer } from "node:buffer";
import { getBOMEncoding } from "@exodus/bytes/encoding-lite.js";
import { InputError } from "../../base/errors.ts";

/** Python's names for encodings that `TextDecoder` spells differently. */
const ALIASES: Record<string, string> = { "latin-1": "latin1", "utf-8-sig": "utf-8", "mac-roman": "macintosh" };

/** Code pages cannot be told apart for certain, so windows-1252 stands for all of them, and the user names the one. */
const DETECTABLE = ["ascii", "utf-8", "utf-16-le", "utf-16-be", "windows-1252"];

/**
 * Two spaces go before the bytes that jschardet sees. It would otherwise take a text that starts with "BM" or "MZ" for
 * a bitmap or a program.
 */
const PADDING = Buffer.from("  ");

const SEVERAL_WORDS = /[\n ].*[\n ]/s;

/** Gives `TextDecoder`'s name for an encoding as a user spells it. Throws an `InputError` for an unknown one. */
export function standardEncodingName(label: string): string {
  const name = label.toLowerCase().replaceAll("_", "-").replace(/^utf-?16-?(?=[lb]e)|^utf16$/, "utf-16");
  try {
    return new TextDecoder(Object.hasOwn(ALIASES, name) ? ALIASES[name] : name).encoding;
  } catch {
    throw new InputError(`--text-encoding "${label}" is unknown. Use a name such as utf-8, utf-16le or windows-1252.`);
  }
}

/**
 * Gives the encoding of a file that begins with `start`. `label` is the value of `--text-encoding`. That one flag
 * serves all texts of a run, so it applies only to files that are not recognized as Unicode.
 */
export async function encodingOf(start: Uint8Array, label = "utf-8"): Promise<string> {
  // The library takes a tenth of a second to load, which runs without text files need not spend.
  const { detect } = await import("jschardet");
  const detected = getBOMEncoding(start) ??
    detect(Buffer.concat([PADDING, start]), { detectEncodings: DETECTABLE }).encoding;
  const requested = standardEncodingName(label);
  switch (detected) {
    case "utf-8":
    case "utf-16le":
    case "utf-16be":
      return detected;
    // These are jschardet's names for UTF-16 without a byte order mark. It swaps them for a file of mostly digits, and
    // also gives them for a short file with a stray zero byte. A wrong guess decodes to no spaces or line ends.
    case "utf-16-le":
    case "utf-16-be":
      return ["utf-16le", "utf-16be"].find((name) => SEVERAL_WORDS.test(new TextDecoder(name).decode(start))) ??
        requested;
    // A file in a code page may have its first accent after `start`.
    case "ascii":
      return requested.startsWith("utf-16") ? "utf-8" : requested;
    default:
      return requested;
  }
}
