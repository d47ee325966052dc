/** `--split-size`: cuts a model into llama.cpp's numbered files. The first holds the metadata, and all hold tensors. */
import { InputError } from "../../../base/errors.ts";
import { formatFileSize } from "../../../base/units.ts";
import { type Metadata, typed } from "../../../formats/gguf_metadata.ts";
import { fileBytes, type GgufFile, type GgufTensor, maxAddedBytes } from "./file.ts";

/** Each part of a split adds less than this to the model's size: a header, three keys, and the padding after them. */
export const SPLIT_HEADER_BYTES = 160;

/** A file and its name. */
export interface NamedFile extends GgufFile {
  readonly name: string;
}

/** Throws an `InputError` if a file of `maxBytes` cannot even hold this metadata, which cannot be split. */
export function checkSplitSize(metadata: Metadata, maxBytes?: number): void {
  if (maxBytes === undefined) return;
  const bytes = fileBytes({ metadata, tensors: [] });
  if (bytes <= maxBytes) return;
  throw new InputError(
    `--split-size ${formatFileSize(maxBytes)} is too small: the first file holds the tokenizer, ` +
      `which takes ${formatFileSize(bytes)}.`,
  );
}

/**
 * Gives the files that hold a model. A model that fits `maxBytes` stays one file without numbers. A tensor cannot be
 * cut, so one that is too large gets a file to itself.
 */
export function splitFiles(stem: string, model: GgufFile, maxBytes = Infinity): NamedFile[] {
  if (maxBytes === Infinity || fileBytes(model) <= maxBytes) return [{ ...model, name: `${stem}.gguf` }];
  const metadataOf = (index: number, count: number): Metadata => ({
    ...(index === 0 ? model.metadata : {}),
    "split.no": typed.shortCount(index),
    "split.count": typed.shortCount(count),
    "split.tensors.count": typed.integer(model.tensors.length),
  });
  // The numbers have a fixed width, so the size of a header does not depend on them.
  const roomIn = (index: number): number => maxBytes - fileBytes({ metadata: metadataOf(index, 0), tensors: [] });

  const groups: GgufTensor[][] = [[]];
  let room = roomIn(0);
  for (const tensor of model.tensors) {
    const bytes = maxAddedBytes(tensor);
    if (bytes > room) {
      room = roomIn(groups.length);
      groups.push([]);
    }
    groups.at(-1)!.push(tensor);
    room -= bytes;
  }
  const padded = (number: number): string => String(number).padStart(5, "0");
  return groups.map((tensors, index) => ({
    name: `${stem}-${padded(index + 1)}-of-${padded(groups.length)}.gguf`,
    metadata: metadataOf(index, groups.length),
    tensors,
  }));
}

/** A note if some of the files are larger than `maxBytes`. */
export function splitNotes(files: readonly GgufFile[], maxBytes = Infinity): string[] {
  if (files.length === 1) return [];
  const largest = Math.max(...files.map(fileBytes));
  if (largest <= maxBytes) return [];
  return [`A tensor cannot be split, so the largest file has ${formatFileSize(largest)}, more than --split-size.`];
}
