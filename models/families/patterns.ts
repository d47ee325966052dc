/** Facts about the layers of a `Decoder`, from which a family derives what llama.cpp and mlx-lm must be told. */
import { type Typed, typed } from "../../formats/gguf_metadata.ts";
import { type Decoder, sitesByBlock } from "../decoder.ts";
import type { Attention } from "../mixers/attention.ts";
import { attentionIn, type Experts, expertsIn, sitesProducedBy } from "../sites.ts";

/** Each block's attention, if it has one. */
export function attentionsOf(decoder: Decoder): (Attention | undefined)[] {
  return sitesByBlock(decoder).map((sites) => attentionIn(sites)?.producer);
}

/** The number of KV heads in each block, as llama.cpp takes it of a hybrid model. It is 0 in a block without attention. */
export function kvHeadsByLayer(decoder: Decoder): Typed {
  return typed.list("INT32", attentionsOf(decoder).map((attention) => attention?.kvHeads ?? 0));
}

/** The width of the shared expert in a model with experts, or else of the first MLP. */
export function sharedExpertWidth(decoder: Decoder): number {
  const blocks = sitesByBlock(decoder);
  return sitesProducedBy("product", blocks.find(expertsIn) ?? blocks.flat())[0].width;
}

/** The experts of the first block that has any. */
export function expertsOf(decoder: Decoder): Experts | undefined {
  return expertsIn(sitesByBlock(decoder).flat())?.experts;
}

/** The window of the first layer that has one. */
export function slidingWindow({ windows }: Decoder): number | undefined {
  return windows.find((window) => window !== null);
}

/** transformers' `layer_types` for a model that has attention in every layer. */
export function layerTypes({ windows }: Decoder): string[] {
  return windows.map((window) => window ? "sliding_attention" : "full_attention");
}

/**
 * Gives n if exactly the layers n, 2n, 3n… are marked, counting from 1, and undefined for any other pattern. If no layer
 * is marked, n lies beyond the last one.
 */
export function periodOf(marked: readonly boolean[]): number | undefined {
  const first = marked.indexOf(true);
  const period = first >= 0 ? first + 1 : marked.length + 1;
  const isPeriodic = marked.every((mark, layer) => mark === ((layer + 1) % period === 0));
  return isPeriodic ? period : undefined;
}

/** The `periodOf` the marked layers, if there are any. */
export function intervalOf(marked: readonly boolean[]): number | undefined {
  return marked.includes(true) ? periodOf(marked) : undefined;
}
