/** Gives a run that writes no file the bits per weight that its export would have. */
import { sumOf } from "../../base/array.ts";
import { bitsPerWeightOf } from "../../models/bits_per_weight.ts";
import { openDrafter } from "../../models/checkpoint/drafter.ts";
import type { TypesByTensor } from "../../models/grids/allocation.ts";
import { servedFormat } from "../../models/grids/served.ts";
import { modelInFile } from "../../models/grids/served/format.ts";
import type { ServedWeights } from "../../stages/recipe.ts";
import { areFromFirstReleases } from "../options/first_releases.ts";
import type { Cost } from "./cost.ts";
import { attachedBytes, tokenizerBytesOf } from "./file_size.ts";
import { quantizedModelBytes } from "./model_size.ts";
import type { Prepared } from "./prepare.ts";

/** Puts the files' bits per weight into a cost, if the run's grid implies a format. `types` are its tensors'. */
export async function withFileBits(cost: Cost, prepared: Prepared, types?: TypesByTensor): Promise<Cost> {
  const { options, model } = prepared.run;
  if (!servedFormat(options.grid) || areFromFirstReleases(options)) return cost;
  return { ...cost, bitsPerWeight: bitsPerWeightOf(model, await fileBytes(prepared, types)) };
}

async function fileBytes(prepared: Prepared, types?: TypesByTensor): Promise<number> {
  const { file, tokenizer, checkpoint, run: { model, recipe } } = prepared;
  const tokenizerBytes = await tokenizerBytesOf(tokenizer, model.decoder);
  if (!file || !types) return quantizedModelBytes({ ...prepared, tokenizerBytes });

  const { tensorTypes, tied } = file;
  const inFile = modelInFile(model, tied);
  const typedBytes = sumOf(
    tensorTypes.tensors(inFile.decoder),
    ({ names, rows, width }) => tensorTypes.bytesOf(tensorTypes.named(types[names[0]]), rows * width, inFile),
  );
  const attachments = { tokenizerBytes, drafter: openDrafter(checkpoint) };
  const { bits } = recipe.weightFormat as ServedWeights;
  return typedBytes + tensorTypes.otherBytes(inFile, attachedBytes(attachments, model.decoder, bits));
}
