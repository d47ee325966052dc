/** What the name of a file in an export's folder says about it. Names are relative, with `/` as the separator. */
import { sumOf } from "../../base/array.ts";
import type { Digests } from "../../workflow/hashing.ts";

/** The model card. */
export const MODEL_CARD = "README.md";
/** The model card, in a folder whose README.md the user has edited. */
export const SPARE_CARD = "README.thinquant.md";
/** The plot that the model card shows. */
export const PLOT = "scores.svg";

/** What file managers, git and the hub's tools leave in a folder. An export neither minds it nor touches it. */
const LITTER =
  /^(\._.*|\.DS_Store|\.AppleDouble|\.localized|\.Spotlight-V100|\.fseventsd|\.Trash.*|Icon\r|(eh)?thumbs\.db|desktop\.ini|\.directory|lost\+found|\.git.*|\.cache|\.huggingface|\.ipynb_checkpoints)$/i;

/** The extension of a file of tensors, with the numbers that a split or a shard has before it. */
const TENSOR_FILE_ENDING = /(-\d{5}-of-\d{5})?\.(gguf|safetensors|onnx|onnx_data)$/;

/** Whether a file or a folder of this name is one that other programs add unasked. */
export function isLitter(name: string): boolean {
  return LITTER.test(name);
}

/** Whether a file holds tensors, as opposed to going with them as a config or a tokenizer does. */
export function isTensorFile(name: string): boolean {
  return TENSOR_FILE_ENDING.test(name);
}

/** Gives the name of a file of tensors without its ending, which all parts of a split file have in common. */
export function stemOf(name: string): string {
  return name.replace(TENSOR_FILE_ENDING, "");
}

/** Gives the name of a file in a sub-folder. The `folder` "" is the export's own. */
export function inFolder(folder: string, name: string): string {
  return folder === "" ? name : `${folder}/${name}`;
}

/** Adds up the sizes of the files that hold a model's weights. */
export function weightBytes(files: Digests): number {
  const holdsWeights = (name: string): boolean => isTensorFile(name) && name !== "rotations.safetensors";
  return sumOf(Object.entries(files), ([name, { bytes }]) => holdsWeights(name) ? bytes : 0);
}
