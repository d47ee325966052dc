/** Presents a run's network with exactly the tensors of the original checkpoint, as other programs expect them. */
import { type NdArray, sizeOf } from "../../base/array.ts";
import { InputError } from "../../base/errors.ts";
import { formatBytes } from "../../base/units.ts";
import { rowRanges } from "../../models/checkpoint/reader.ts";
import { type Decoder, linearTensor, type Model } from "../../models/decoder.ts";
import { type Layout, tensorSources } from "../../models/families/layout.ts";
import type { QuantizedWeight } from "../../models/grids/grid.ts";
import type { QuantizedBlock } from "../../models/network.ts";
import type { FinishedRun, PlannedRun } from "./format.ts";
import { restoreLayerNorm } from "./layer_norm.ts";

/** A model that has every tensor of its family's checkpoints, such as each norm's gain, and no other tensor. */
export interface CheckpointModel extends Model {
  /** Gives a tensor's codes and scales, or undefined if it is not a quantized weight. */
  quantized(name: string): Promise<QuantizedWeight | undefined>;
}

/** A tensor as a consumer's file holds it. */
export interface StoredTensor {
  readonly name: string;
  readonly shape: readonly number[];
  /** Whether it is stored `[in, out]`. */
  readonly transposed: boolean;
  /** The names of the `Model`'s tensors whose rows it holds, in order. A fused tensor has several. */
  readonly parts: string[];
  /** What the consumer adds to each stored number. */
  readonly offset?: number;
}

/** Whether a `Model`'s tensor is the weight of one of a block's linear layers. */
export function isLinearWeight(decoder: Decoder, name: string): boolean {
  return linearTensor(decoder, name)?.part === "weight";
}

/**
 * Gives the finished run as a `CheckpointModel`. Throws an `InputError` if the network has a tensor that the checkpoint
 * lacks, unless it is among the `extraTensors`, which the caller writes itself.
 */
export async function asCheckpointModel(
  planned: PlannedRun,
  finished: FinishedRun,
  extraTensors: readonly string[] = [],
): Promise<CheckpointModel> {
  const { decoder, shapes } = planned.checkpoint;
  const { network } = finished;
  const hasOriginalNorm = network.model.decoder.norm === decoder.norm;
  const model = hasOriginalNorm ? network.model : await restoreLayerNorm(planned, finished);
  const refuseIfUnknown = (name: string): void => {
    if (shapes.has(name) || extraTensors.includes(name)) return;
    throw new InputError(`This run's model has "${name}", for which ${decoder.family} has no place.`);
  };
  for (const name of model.shapes.keys()) {
    // OmniQuant keeps a record of its training under `learned.`, which no forward pass reads.
    if (!name.startsWith("learned.")) refuseIfUnknown(name);
  }

  // Writers go through the model in order, so it is enough to keep the block that was read last.
  let cached: { layer: number; expert?: number; block: QuantizedBlock } | undefined;
  const quantizedLayerOf = async (name: string, part: "weight" | "bias"): Promise<QuantizedWeight | undefined> => {
    const location = linearTensor(decoder, name);
    if (location?.part !== part || !network.quantized) return undefined;
    const { layer, expert, linear } = location;
    if (cached?.layer !== layer || cached.expert !== expert) {
      cached = { layer, expert, block: await network.quantized(layer, expert) };
    }
    const weight = cached.block[linear];
    if (weight?.bias) refuseIfUnknown(name.replace(/weight$/, "bias"));
    return weight;
  };
  return {
    decoder: { ...decoder, tied: await isTied(model) },
    dtype: model.dtype,
    shapes,
    quantized: (name) => quantizedLayerOf(name, "weight"),
    async read(name, rows): Promise<NdArray> {
      const correctedBias = (await quantizedLayerOf(name, "bias"))?.bias;
      if (!correctedBias && model.shapes.has(name)) return await model.read(name, rows);
      // A tensor that the model lacks is the gain or the bias of a norm that was folded into the next layers.
      const identity = name.endsWith(".gain") ? 1 : 0;
      const vector = correctedBias?.data ?? new Float32Array(shapes.get(name)![0]).fill(identity);
      const data = rows ? vector.subarray(...rows) : vector;
      return { data, shape: [data.length] };
    },
  };
}

/** Whether the head equals the embedding table. The fold stage stores them apart even if it has changed neither. */
export async function isTied(model: Model): Promise<boolean> {
  if (model.decoder.tied) return true;
  for (const rows of rowRanges(model.shapes.get("embedding")!)) {
    const embedding = await model.read("embedding", rows);
    const head = await model.read("head.weight", rows);
    if (embedding.data.some((value, i) => value !== head.data[i])) return false;
  }
  return true;
}

/** A note on the added size, if the original's head was tied to its embeddings and the export's is not. */
export function untyingNotes({ checkpoint }: PlannedRun, tied: boolean, bytesPerNumber: number): string[] {
  if (tied || !checkpoint.decoder.tied) return [];
  const added = formatBytes(bytesPerNumber * sizeOf(checkpoint.shapes.get("head.weight")!));
  return [`The head took in the last norm's gain, so it is no longer tied to the embeddings. That adds ${added}.`];
}

/** Lists the tensors of a file with this layout, block by block. A tied head is left out. */
export function storedTensors({ decoder }: Model, layout: Layout): StoredTensor[] {
  const stored = new Map<string, StoredTensor>();
  for (const [part, { name, storedShape: shape, transposed, offset }] of tensorSources(decoder, layout)) {
    if (part === "head.weight" && decoder.tied) continue;
    if (!stored.has(name)) stored.set(name, { name, shape, transposed, parts: [], offset });
    stored.get(name)!.parts.push(part);
  }
  return [...stored.values()];
}

/** Yields the rows of some tensors, one tensor after the other, in pieces of bounded size. */
export async function* rowPieces(model: Model, names: readonly string[]): AsyncGenerator<NdArray> {
  for (const name of names) {
    for (const rows of rowRanges(model.shapes.get(name)!)) yield await model.read(name, rows);
  }
}
