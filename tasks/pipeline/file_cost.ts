/** Gives a run that writes no file the bits per weight that its export would have. */
import { bitsPerWeightOf } from "../../models/bits_per_weight.ts";
import { openDrafter } from "../../models/checkpoint/drafter.ts";
import type { TypesByTensor } from "../../models/grids/allocation.ts";
import { servedFormat } from "../../models/grids/served.ts";
import { areFromFirstReleases } from "../options/first_releases.ts";
import type { Cost } from "./cost.ts";
import { planFile, tokenizerBytesOf } from "./file_size.ts";
import { quantizedModelBytes } from "./model_size.ts";
import type { Prepared } from "./prepare.ts";

/** Puts the files' bits per weight into a cost, if the run's grid implies a format. `types` are its tensors'. */
export async function withFileBits(cost: Cost, prepared: Prepared, types?: TypesByTensor): Promise<Cost> {
  const { options, model } = prepared.run;
  if (!servedFormat(options.grid) || areFromFirstReleases(options)) return cost;
  return { ...cost, bitsPerWeight: bitsPerWeightOf(model, await fileBytes(prepared, types)) };
}

async function fileBytes(prepared: Prepared, types?: TypesByTensor): Promise<number> {
  const { file, tokenizer, checkpoint, run } = prepared;
  const tokenizerBytes = await tokenizerBytesOf(tokenizer, run.model.decoder);
  if (!file || !types) return quantizedModelBytes({ ...prepared, tokenizerBytes });
  // The run's own plan has measured the tokenizer only if it had to meet a size.
  return planFile(run, file.tied, { tokenizerBytes, drafter: openDrafter(checkpoint) })!.bytesWith(types);
}
