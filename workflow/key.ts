import { canonicalJson, isRecord, type Json } from "../formats/json.ts";
import { sha256 } from "./hashing.ts";

/** Everything that decides what a stage writes. */
export interface KeyMaterial {
  readonly stage: string;
  /** Raised whenever the stage's code changes what it writes. */
  readonly version: number;
  /** Only the options that the stage really uses. */
  readonly options: Json;
  /** The content hash of each input, by name. */
  readonly inputs: Readonly<Record<string, string>>;
}

/** The SHA-256 of a recipe's canonical JSON. */
export function keyOf({ stage, version, options, inputs }: KeyMaterial): string {
  return sha256(canonicalJson({ stage, version, options, inputs }));
}

/** How `after` differs from `before`, a phrase for each difference: "option weights: gptq → rtn". */
export function differences(before: KeyMaterial, after: KeyMaterial): string[] {
  const version = before.version === after.version ? [] : [`stage version: ${before.version} → ${after.version}`];
  const inputs = namesIn(before.inputs, after.inputs).filter((name) => before.inputs[name] !== after.inputs[name])
    .map((name) => `input ${name} ${!before.inputs[name] ? "added" : !after.inputs[name] ? "removed" : "changed"}`);
  return [...version, ...optionDifferences(before.options, after.options, []), ...inputs];
}

function namesIn(a: object, b: object): string[] {
  return Object.keys({ ...a, ...b }).sort();
}

function optionDifferences(before: unknown, after: unknown, path: string[]): string[] {
  if (isRecord(before) && isRecord(after)) {
    return namesIn(before, after).flatMap((name) => optionDifferences(before[name], after[name], [...path, name]));
  }
  if (canonicalJson({ value: before }) === canonicalJson({ value: after })) return [];
  return [`${path.length === 0 ? "options" : `option ${path.join(".")}`}: ${show(before)} → ${show(after)}`];
}

function show(value: unknown): string {
  if (value === undefined) return "unset";
  return typeof value === "string" && /^[\w.,-]+$/.test(value) ? value : canonicalJson(value);
}
