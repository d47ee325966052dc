/**
 * A checkpoint's drafter, which proposes tokens for speculative decoding. It projects a token's embedding and the last
 * hidden state to one vector, runs a block with full attention on that, and shares the language model's head.
 */
import { type NdArray, rowsOf } from "../../base/array.ts";
import type { Config } from "../config.ts";
import { type Decoder, type Model, sitesByBlock } from "../decoder.ts";
import { type Layout, type TensorSource, tensorSources, wholeTensor, withStackedExperts } from "../families/layout.ts";
import { textConfig, withTextKeys } from "../families/nested.ts";
import { describeConfig } from "../families/registry.ts";
import { attentionIn } from "../sites.ts";
import type { Checkpoint } from "./checkpoint.ts";
import { liesIn } from "./names.ts";

/** The names that a drafter's `Model` has for the tensors before its block. */
export const DRAFTER_INPUTS = {
  projection: "inputs.projection.weight",
  embeddingNorm: "inputs.embeddingNorm.gain",
  hiddenNorm: "inputs.hiddenNorm.gain",
} as const;

/** The keys by which Qwen3.5, and DeepSeek-V3 and its relatives, count the layers of a drafter. */
const LAYER_COUNT_KEYS = ["mtp_num_hidden_layers", "num_nextn_predict_layers"];

/** As much of a drafter's `Model` as its size depends on. */
export type DrafterShapes = Pick<Model, "decoder" | "shapes">;

/** The names of the drafter's tensors among a checkpoint's `others`. */
export function drafterTensorNames({ others, layout }: Checkpoint): string[] {
  return [...others.keys()].filter((name) => liesIn([layout.drafter], name));
}

/** Gives a config that counts no layers of a drafter, for an export that has none. */
export function withoutDrafter(config: Config): Config {
  const key = LAYER_COUNT_KEYS.find((key) => textConfig(config)[key]);
  return key ? withTextKeys(config, { [key]: 0 }) : config;
}

/**
 * Presents the drafter as a model with one block, a final norm and the `DRAFTER_INPUTS`. Gives undefined unless the
 * checkpoint has exactly those tensors, under Qwen3.5's names.
 */
export function openDrafter(checkpoint: Checkpoint): Model | undefined {
  const names = drafterTensorNames(checkpoint);
  const decoder = names.length > 0 ? oneAttentionBlock(checkpoint.decoder) : undefined;
  if (!decoder) return undefined;
  const prefix = `${checkpoint.layout.drafter}.`;
  const stored = new Map(names.map((name) => [name.slice(name.indexOf(prefix)), checkpoint.others.get(name)!]));
  const matchesCheckpoint = (sources: Map<string, TensorSource>): boolean =>
    new Set(sources.values().map(({ name }) => name)).size === names.length &&
    sources.values().every(({ name, storedShape }) => `${stored.get(name)?.shape}` === `${storedShape}`);

  // The drafter's experts may be stacked although the language model's are not, and the other way round.
  const layout = { ...describeConfig(checkpoint.config).layout, prefix };
  const candidates = [layout, withStackedExperts(layout)].map((layout) => drafterSources(decoder, layout));
  const sources = candidates.find(matchesCheckpoint);
  if (!sources) return undefined;
  return {
    decoder,
    dtype: checkpoint.dtype,
    shapes: new Map(Array.from(sources, ([name, { shape }]) => [name, shape])),
    async read(name, rows): Promise<NdArray> {
      const source = sources.get(name)!;
      const [start, end] = (rows ?? [0, source.shape[0]]).map((row) => source.rows[0] + row);
      const array = await readRows(stored.get(source.name)!, start, end);
      const { offset } = source;
      return offset ? { ...array, data: array.data.map((value) => value + offset) } : array;
    },
  };
}

/** The drafter that a config counts, without its weights. A fine-tune often counts one that it lacks. */
export function describeDrafter(config: Config): DrafterShapes | undefined {
  if (!textConfig(config).mtp_num_hidden_layers) return undefined;
  const description = describeConfig(config);
  const decoder = description.layout.drafter ? oneAttentionBlock(description.decoder) : undefined;
  if (!decoder) return undefined;
  const sources = drafterSources(decoder, description.layout);
  return { decoder, shapes: new Map(Array.from(sources, ([name, { shape }]) => [name, shape])) };
}

function oneAttentionBlock(decoder: Decoder): Decoder | undefined {
  const layer = sitesByBlock(decoder).findIndex((sites) => attentionIn(sites));
  if (layer < 0) return undefined;
  return { ...decoder, layers: 1, windows: [null], blocks: decoder.blocks?.slice(layer, layer + 1) };
}

function drafterSources(decoder: Decoder, layout: Layout): Map<string, TensorSource> {
  const { hidden } = decoder;
  const { prefix, gainOffset } = layout;
  const norm = (module: string): TensorSource => ({
    ...wholeTensor(`${prefix}${module}.weight`, [hidden]),
    offset: gainOffset,
  });
  const sources = tensorSources(decoder, layout);
  sources.delete("embedding");
  sources.delete("head.weight");
  sources.set(DRAFTER_INPUTS.projection, wholeTensor(`${prefix}fc.weight`, [hidden, 2 * hidden]));
  sources.set(DRAFTER_INPUTS.embeddingNorm, norm("pre_fc_norm_embedding"));
  sources.set(DRAFTER_INPUTS.hiddenNorm, norm("pre_fc_norm_hidden"));
  return sources;
}

type OtherTensor = NonNullable<ReturnType<Checkpoint["others"]["get"]>>;

/** In a stack of experts, the rows are numbered on through all the experts, and those that are asked for lie in one. */
async function readRows({ shape, read }: OtherTensor, start: number, end: number): Promise<NdArray> {
  if (shape.length < 3) return await read([start, end]) as NdArray;
  const [, height, width] = shape;
  const expert = Math.floor(start / height);
  const { data } = await read([expert, expert + 1]) as NdArray;
  return rowsOf({ data, shape: [height, width] }, start - expert * height, end - expert * height);
}
