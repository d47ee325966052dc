/** Presents a run's network with exactly the tensors of the original checkpoint, as other programs expect them. */
import { gatherRows, type NdArray, range, sizeOf, sumOf, type TypedArray } from "../../base/array.ts";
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
  /** If its parts take turns, the number of rows that each has in one turn. `inStoredOrder` applies that. */
  readonly runLengths?: number[];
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
  for (const [part, { name, storedShape: shape, transposed, offset, runs }] of tensorSources(decoder, layout)) {
    if (part === "head.weight" && decoder.tied) continue;
    if (!stored.has(name)) stored.set(name, { name, shape, transposed, parts: [], runLengths: runs && [], offset });
    const { parts, runLengths = [] } = stored.get(name)!;
    parts.push(part);
    // The later experts of a stack repeat the turns of the first.
    if (runs && sumOf(runLengths, (length) => length) < runs.step) runLengths.push(runs.length);
  }
  return [...stored.values()];
}

/**
 * Takes the rows of a tensor's parts, or of one expert's, with one part after the other. Gives them in the order of the
 * file, which differs if the parts are interleaved.
 */
export function inStoredOrder<Data extends Exclude<TypedArray, BigInt64Array>>(
  { runLengths }: StoredTensor,
  rows: NdArray<Data>,
): NdArray<Data> {
  if (!runLengths) return rows;
  const turns = rows.shape[0] / sumOf(runLengths, (length) => length);
  const order = range(turns).flatMap((turn) =>
    runLengths.flatMap((length, part) => {
      const partStart = turns * sumOf(runLengths.slice(0, part), (length) => length);
      return range(length).map((row) => partStart + turn * length + row);
    })
  );
  return gatherRows(rows, order);
}

/** Yields the rows of some tensors, one tensor after the other, in pieces of bounded size. */
export async function* rowPieces(model: Model, names: readonly string[]): AsyncGenerator<NdArray> {
  for (const name of names) {
    for (const rows of rowRanges(model.shapes.get(name)!)) yield await model.read(name, rows);
  }
}
