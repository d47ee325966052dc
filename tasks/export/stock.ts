/** A network as the stock implementation of its family sees it: with exactly the tensors of the user's checkpoint. */
import { type NdArray, sizeOf } from "../../base/array.ts";
import { InputError } from "../../base/errors.ts";
import { formatBytes } from "../../base/units.ts";
import { pieces } from "../../models/checkpoint/reader.ts";
import { type Decoder, linearTensor, type Model } from "../../models/decoder.ts";
import { type Layout, tensorSources } from "../../models/families/layout.ts";
import type { QuantizedWeight } from "../../models/grids/grid.ts";
import type { QuantizedBlock } from "../../models/network.ts";
import { type FinishedRun, type PlannedRun, USE_ONNX } from "./format.ts";
import { restoreLayerNorm } from "./layer_norm.ts";

/** A model in which no norm lacks its gain, and no tensor is foreign to the family. */
export interface CheckpointModel extends Model {
  /** The integers that stand for a tensor, if it is a quantized weight. */
  quantized(name: string): Promise<QuantizedWeight | undefined>;
}

/** A tensor as a consumer's file holds it. */
export interface StoredTensor {
  readonly name: string;
  readonly shape: readonly number[];
  /** Whether it is stored `[in, out]`. */
  readonly transposed: boolean;
  /** The `Model`'s tensors whose rows it joins, in order. */
  readonly parts: string[];
  /** What the consumer adds to each stored number. */
  readonly offset?: number;
}

/** Whether a `Model`'s tensor is the weight of one of a block's linear layers. */
export function isLinearWeight(decoder: Decoder, name: string): boolean {
  return linearTensor(decoder, name)?.part === "weight";
}

/**
 * Presents what a run made under the checkpoint's own tensors. A tensor of the network that has no place among them is
 * refused, unless it is one of `besides`: the caller then writes it.
 */
export async function asCheckpointModel(
  subject: PlannedRun,
  made: FinishedRun,
  besides: readonly string[] = [],
): Promise<CheckpointModel> {
  const { checkpoint: { decoder, shapes } } = subject;
  const { network } = made;
  const model = network.model.decoder.norm === decoder.norm ? network.model : await restoreLayerNorm(subject, made);
  const expectPlace = (name: string): void => {
    if (shapes.has(name) || besides.includes(name)) return;
    throw new InputError(`This run's model has "${name}", for which ${decoder.family} has no place: use ${USE_ONNX}.`);
  };
  // OmniQuant keeps a record of its training beside the tensors. No forward pass reads it.
  model.shapes.keys().filter((name) => !name.startsWith("learned.")).forEach(expectPlace);

  let last: { layer: number; expert?: number; block: QuantizedBlock } | undefined;
  const integersOf = async (name: string, part: string): Promise<QuantizedWeight | undefined> => {
    const found = linearTensor(decoder, name);
    if (found?.part !== part || !network.quantized) return undefined;
    const { layer, expert, linear } = found;
    if (last?.layer !== layer || last.expert !== expert) {
      last = { layer, expert, block: await network.quantized(layer, expert) };
    }
    const weight = last.block[linear];
    if (weight?.bias) expectPlace(name.replace(/weight$/, "bias"));
    return weight;
  };
  return {
    decoder: { ...decoder, tied: await isTied(model) },
    dtype: model.dtype,
    shapes,
    quantized: (name) => integersOf(name, "weight"),
    async read(name, rows): Promise<NdArray> {
      const corrected = (await integersOf(name, "bias"))?.bias;
      if (!corrected && model.shapes.has(name)) return await model.read(name, rows);
      // What is missing is the gain or the bias of a norm that has been absorbed.
      const whole = corrected?.data ?? new Float32Array(shapes.get(name)![0]).fill(name.endsWith(".gain") ? 1 : 0);
      const data = whole.subarray(...rows ?? []);
      return { data, shape: [data.length] };
    },
  };
}

/** Whether the head is the embedding table. fold stores them apart, also when it has changed neither. */
export async function isTied(model: Model): Promise<boolean> {
  if (model.decoder.tied) return true;
  for (const rows of pieces(model.shapes.get("embedding")!)) {
    const [embedding, head] = [await model.read("embedding", rows), await model.read("head.weight", rows)];
    if (embedding.data.some((value, i) => value !== head.data[i])) return false;
  }
  return true;
}

/** Says what it costs, if the checkpoint's head was its embedding table and the export's is not. */
export function untyingNotes({ checkpoint }: PlannedRun, tied: boolean, bytesPerNumber: number): string[] {
  if (tied || !checkpoint.decoder.tied) return [];
  const added = formatBytes(bytesPerNumber * sizeOf(checkpoint.shapes.get("head.weight")!));
  return [`The head took in the last norm's gain, so it is no longer tied to the embeddings. That adds ${added}.`];
}

/** The tensors of a file with this layout, block by block. A tied head is left out. */
export function storedTensors({ decoder }: Model, layout: Layout): StoredTensor[] {
  const stored = new Map<string, StoredTensor>();
  for (const [part, { name, storedShape: shape, transposed, offset }] of tensorSources(decoder, layout)) {
    if (part === "head.weight" && decoder.tied) continue;
    if (!stored.has(name)) stored.set(name, { name, shape, transposed, parts: [], offset });
    stored.get(name)!.parts.push(part);
  }
  return [...stored.values()];
}

/** The rows of some tensors, one tensor after the other, in pieces of bounded size. */
export async function* rowPieces(model: Model, names: readonly string[]): AsyncGenerator<NdArray> {
  for (const name of names) {
    for (const rows of pieces(model.shapes.get(name)!)) yield await model.read(name, rows);
  }
}
