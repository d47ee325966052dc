/**
 * The hashes of a run's inputs, which are part of the keys in keys.ts. As there, every name that is hashed is spelled
 * out, and can never change. Where `JSON.stringify` is used, neither can the order of the names.
 */
import { createHash } from "node:crypto";
import type { NdArray } from "../base/array.ts";
import { mapValues } from "../base/records.ts";
import { bytesOf } from "../formats/file_io.ts";
import { canonicalJson } from "../formats/json.ts";
import { objectForm, wordForm } from "../formats/stored_form.ts";
import type { EncodedOption } from "../formats/zero_shot/encode.ts";
import type { Change, Term } from "../models/checkpoint/adapter_tensors.ts";
import type { Checkpoint } from "../models/checkpoint/checkpoint.ts";
import type { TensorSource } from "../models/families/layout.ts";
import { sha256 } from "../workflow/hashing.ts";
import { STORED_DECODER } from "./stored_decoder.ts";

const TENSOR_SOURCE = objectForm<TensorSource>({
  name: "name",
  storedShape: "storedShape",
  transposed: "transposed",
  rows: "rows",
  runs: ["runs", objectForm<NonNullable<TensorSource["runs"]>>({ length: "length", step: "step" })],
  shape: "shape",
  offset: "offset",
});

const LOW_RANK_TERM = objectForm<Term>({
  scale: "scale",
  left: ["left", TENSOR_SOURCE],
  right: ["right", TENSOR_SOURCE],
});

const DORA_LENGTHS = objectForm<NonNullable<Change["lengths"]>>({
  of: ["of", wordForm({ rows: "rows", columns: "columns" })],
  values: ["values", TENSOR_SOURCE],
});

const TRAINED_TOKENS = objectForm<NonNullable<Change["tokens"]>>({ rows: "rows", values: ["values", TENSOR_SOURCE] });

/** What an adapter does to one tensor. */
const ADAPTER_CHANGE = objectForm<Change>({
  saved: ["saved", TENSOR_SOURCE],
  added: ["added", LOW_RANK_TERM],
  lengths: ["lengths", DORA_LENGTHS],
  tokens: ["tokens", TRAINED_TOKENS],
});

/** The hash of a model: of its description, its files of weights, how they are decoded, and what an adapter does. */
export function hashOfModel(
  model: Pick<Checkpoint, "decoder" | "changes" | "scaleBlockSizes">,
  fileHashes: readonly string[],
): string {
  return sha256(canonicalJson({
    decoder: STORED_DECODER.store(model.decoder),
    weights: fileHashes,
    scaleBlocks: model.scaleBlockSizes,
    changes: model.changes && mapValues(model.changes, ADAPTER_CHANGE.store),
  }));
}

/** The hash of a model that `compare` scores, given its format and the hash of each of its files. */
export function hashOfCompared(format: string, fileHashes: readonly string[]): string {
  return sha256(canonicalJson({ format: format, files: fileHashes }));
}

/** The hash of a text's windows of token ids. */
export function hashOfWindows(tokens: NdArray<Int32Array>): string {
  return createHash("sha256").update(tokens.shape.join(",")).update(bytesOf(tokens.data)).digest("hex");
}

/** The hash of all calibration texts, given that of each. The model's own text has none yet, and is given as null. */
export function hashOfCalibration(textHashes: readonly (string | null)[]): string {
  const hashes = textHashes.map((hash) => hash ?? "self");
  return hashes.length > 1 ? sha256(hashes.join(",")) : hashes[0];
}

/** The hash of all that the tokenizer decides of the text that a model writes for its own calibration. */
export function hashOfOpenings(
  tokenizerDefinition: unknown,
  plainOpening: readonly number[],
  chatOpening: { readonly before: readonly number[]; readonly after: readonly number[] } | undefined,
  endTokens: readonly number[],
): string {
  return sha256(JSON.stringify({
    definition: tokenizerDefinition,
    plain: plainOpening,
    chat: chatOpening && { before: chatOpening.before, after: chatOpening.after },
    ends: endTokens,
  }));
}

/** The hash of a zero-shot task: of its tokenized items, and of whether it has an accuracy normalized by length. */
export function hashOfTask(
  taskItems: readonly { readonly options: readonly EncodedOption[]; readonly answer: number }[],
  isNormalized: boolean | undefined,
): string {
  const spellOption = (option: EncodedOption): object => (
    { tokens: option.tokens, scored: option.scored, characters: option.characters, cut: option.cut }
  );
  return sha256(JSON.stringify({
    items: taskItems.map((item) => ({ options: item.options.map(spellOption), answer: item.answer })),
    normalized: isNormalized,
  }));
}
