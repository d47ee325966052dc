/** Takes a model's name apart by GGUF's naming convention, which is BaseName-SizeLabel-FineTune-Version. */

/** The parts of a name such as Mixtral-8x7B-Instruct-v0.1. A part that the name lacks is undefined. */
export interface NameParts {
  readonly basename?: string;
  readonly sizeLabel?: string;
  readonly finetune?: string;
  readonly version?: string;
}

/** One of the words between a name's hyphens. A word of the kind `other` belongs to the base name or the fine-tune. */
interface Word {
  readonly text: string;
  readonly kind: "version" | "precision" | "size" | "finetune" | "other";
}

const VERSION = /^(v|iter)?\d+(\.\d+)*$/i;
const PRECISION = /^(i?q\d(_\w)*|b?fp?(16|32))$/i;
const FINETUNE = /^(chat|instruct|vision|lora)$/i;
const SIZE_IN_WORDS = /^(small|mini|medium|large|x?xl)$/i;
/** A size such as 7B, 8x7B, A3B for the active weights, or 7b1 for 7.1B. */
const SIZE_IN_DIGITS = /^(?<prefix>a|\d+x)?(?<number>\d+([._]\d+)?)(?<unit>[kmbt])(?<tenths>\d)?$/i;

const UNITS = { K: 1e3, M: 1e6, B: 1e9, T: 1e12 };
/** A size that differs from the model's by more than this share is something else, such as a context of 128k. */
const MAX_SIZE_ERROR = 7 / 8;

/** Gives the parts of the name of a model that has so many `weights`. */
export function nameParts(name: string, weights: number): NameParts {
  // A name with spaces is a title, which follows no convention.
  if (name.includes(" ")) return {};
  const texts = name.split("-").filter((text) => text !== "");
  const hasSizeInDigits = texts.slice(1).some((text) => sizeInDigits(text, weights)?.kind === "size");
  const words = texts.map((text, index): Word => {
    if (VERSION.test(text)) return { text, kind: "version" };
    if (PRECISION.test(text)) return { text, kind: "precision" };
    if (index === 0) return { text, kind: "other" };
    if (FINETUNE.test(text)) return { text, kind: "finetune" };
    if (SIZE_IN_WORDS.test(text) && !hasSizeInDigits) return { text, kind: "size" };
    return sizeInDigits(text, weights) ?? { text, kind: "other" };
  });

  const base = words.slice(0, baseLength(words));
  const rest = words.slice(base.length);
  const sizeLabel = joined(rest.filter(({ kind }) => kind === "size"));
  const finetune = joined(rest.filter(({ kind }) => kind === "finetune" || kind === "other"));
  const version = joined(rest.filter(({ kind }) => kind === "version"));
  // A name that has nothing but a base may as well be a folder's, such as "output".
  if (!sizeLabel && !finetune && !version) return {};
  return { basename: joined(base), sizeLabel, finetune, version };
}

/** The base name is made of the leading words and numbers, as in Llama-3.1. Numbers that end a name are its version. */
function baseLength(words: readonly Word[]): number {
  const fitsBase = ({ text, kind }: Word): boolean => kind === "version" || (kind === "other" && /^\p{L}/u.test(text));
  if (words.every(fitsBase)) return words.findLastIndex(({ kind }) => kind !== "version") + 1;
  return words.findIndex((word) => !fitsBase(word));
}

function sizeInDigits(text: string, weights: number): Word | undefined {
  const groups = SIZE_IN_DIGITS.exec(text)?.groups;
  if (!groups) return undefined;
  const { prefix = "", tenths } = groups;
  const number = groups.number.replace("_", ".") + (tenths ? `.${tenths}` : "");
  const unit = groups.unit.toUpperCase() as keyof typeof UNITS;
  const isSomethingElse = prefix === "" && Math.abs(Number(number) * UNITS[unit] / weights - 1) > MAX_SIZE_ERROR;
  if (isSomethingElse) return { text: number + unit.toLowerCase(), kind: "finetune" };
  return { text: prefix + number + unit, kind: "size" };
}

function joined(words: readonly Word[]): string | undefined {
  return words.map(({ text }) => text).join("-") || undefined;
}

/** Writes a number of weights with at least two digits, as in 1.7B or 135M. */
export function roundedCount(weights: number): string {
  const [unit, size] = Object.entries(UNITS).findLast(([, size]) => weights > size) ?? ["K", UNITS.K];
  const whole = Math.round(weights / size);
  const wholeDigits = whole === 0 ? 0 : String(whole).length;
  return (weights / size).toFixed(Math.max(2 - wholeDigits, 0)) + unit;
}
