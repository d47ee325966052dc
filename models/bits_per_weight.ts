/** The figure by which the sizes of quantized files are compared across models. */
import { sizeOf, sumOf } from "../base/array.ts";
import type { Model } from "./decoder.ts";

/** Counts a model's weights. A tied head counts only as the embeddings. */
export function countWeights({ shapes, decoder }: Pick<Model, "shapes" | "decoder">): number {
  return sumOf([...shapes], ([name, shape]) => decoder.tied && name === "head.weight" ? 0 : sizeOf(shape));
}

/** Gives the bits of files of this size, with all their metadata, for each weight of the `source` model. */
export function bitsPerWeightOf(source: Pick<Model, "shapes" | "decoder">, fileBytes: number): number {
  return 8 * fileBytes / countWeights(source);
}
