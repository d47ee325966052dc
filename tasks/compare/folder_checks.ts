/** Checks the config and the tokenizer of an exported folder against the source's. */
import { silent } from "../../base/reporter.ts";
import { loadTokenizer } from "../../formats/tokenizer.ts";
import { describeCheckpoint } from "../../models/checkpoint/checkpoint.ts";
import { type ModelFiles, openModelFiles } from "../../models/checkpoint/model_files.ts";
import type { Decoder } from "../../models/decoder.ts";
import { otherModelError, type Source } from "./candidate.ts";
import { checkVocabulary, ordinaryTokens } from "./vocabulary.ts";

/** The fields of a decoder that any version of a model must share, with their names in a message. */
const SIZES: Partial<Record<keyof Decoder, string>> = {
  family: "model_type",
  layers: "number of blocks",
  hidden: "hidden size",
  intermediate: "MLP's width",
  heads: "number of heads",
  kvHeads: "number of key and value heads",
  headSize: "head size",
  vocabulary: "vocabulary size",
};

/** Opens a folder. Throws an `InputError` if its config or its tokenizer belongs to another model than the source. */
export async function openCheckedFolder(folder: string, source: Source): Promise<ModelFiles> {
  const files = { ...await openModelFiles({ model: folder }, { reporter: silent }), appliesTransforms: true };
  const { decoder } = await describeCheckpoint(files);
  for (const [field, label] of Object.entries(SIZES) as [keyof Decoder, string][]) {
    if (decoder[field] === source.decoder[field]) continue;
    throw otherModelError(folder, source, `its ${label} is ${decoder[field]}, not ${source.decoder[field]}`);
  }
  if (await files.exists("tokenizer.json")) checkVocabulary(folder, ordinaryTokens(await loadTokenizer(files)), source);
  return files;
}
