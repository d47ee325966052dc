/** The text of config.json. transformers refuses 30 where it expects 30.0, and JavaScript forgets the difference. */
import { mapValues } from "../../base/records.ts";
import { isRecord } from "../../formats/json.ts";

const { rawJSON } = JSON as JSON & { rawJSON(text: string): unknown };

/** `config` as JSON, in which each whole number is a float if it was one at that place in the `original` text. */
export function configText(config: unknown, original: string): string {
  const isFloat = (_: string, value: unknown, { source = "" } = {}): unknown =>
    typeof value === "object" ? value : typeof value === "number" && /[.e]/i.test(source);
  return `${JSON.stringify(spelt(config, JSON.parse(original.trimStart(), isFloat)), null, 2)}\n`;
}

function spelt(value: unknown, floats: unknown): unknown {
  if (Array.isArray(value) && Array.isArray(floats)) return value.map((each, i) => spelt(each, floats[i]));
  if (isRecord(value) && isRecord(floats)) return mapValues(value, (each, key) => spelt(each, floats[key]));
  return floats === true && Number.isSafeInteger(value) ? rawJSON(`${value}.0`) : value;
}
