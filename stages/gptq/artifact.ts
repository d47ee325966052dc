import { join } from "node:path";
import type { NdArray } from "../../base/array.ts";
import { mapValues, underPrefix, withPrefix } from "../../base/records.ts";
import { SafetensorsFile } from "../../formats/safetensors.ts";
import { type Decoder, type Model, sitesOf } from "../../models/decoder.ts";
import { typeOf, type TypesByTensor } from "../../models/grids/allocation.ts";
import { unpackWeight } from "../../models/grids/registry.ts";
import type { TensorTypes } from "../../models/grids/served/format.ts";
import type { Network, QuantizedBlock } from "../../models/network.ts";
import type { BlockNoise } from "../../models/noise.ts";
import { expertPrefix, expertsIn, expertSites, linearsOf, type Site } from "../../models/sites.ts";
import type { Artifact, Workspace } from "../../workflow/store.ts";
import { type Arrays, blockFile, expertsFile, readArrays, writeArrays } from "../arrays.ts";
import { openFolded } from "../fold/artifact.ts";
import { tensorTypesOf } from "../recipe.ts";
import type { Run } from "../run.ts";

/** Quantized weights as they are stored: under `LINEAR.`, what its grid packs, and any `bias` and `inputScale`. */
export function packBlock(block: QuantizedBlock): Arrays {
  const packed = Object.entries(block).map(([linear, weight]) => {
    // The order of the arrays is part of the file's hash, which stored scores are keyed by.
    const { format, ...arrays } = weight.grid.pack(weight);
    return withPrefix(`${linear}.`, { ...arrays, bias: weight.bias, inputScale: weight.inputScale, format });
  });
  return Object.assign({}, ...packed);
}

/** The inverse of `packBlock`, for the layers of some sites. */
export function unpackBlock(arrays: Arrays, sites: readonly Site[]): QuantizedBlock {
  const block: QuantizedBlock = {};
  for (const linear of linearsOf(...sites)) {
    const { bias, inputScale, ...stored } = underPrefix(`${linear}.`, arrays);
    block[linear] = {
      ...unpackWeight(stored),
      ...(bias && { bias: bias as NdArray }),
      ...(inputScale && { inputScale: inputScale as NdArray }),
    };
  }
  return block;
}

/** Stores a block's quantized weights, and its `experts` if it has any, each packed under its `expertPrefix`. */
export async function writeQuantizedBlock(
  work: Workspace,
  layer: number,
  block: QuantizedBlock,
  experts?: Arrays,
): Promise<void> {
  if (experts) await writeArrays(work, expertsFile(layer), experts, true);
  await writeArrays(work, blockFile(layer), packBlock(block), true);
}

/** The inverse of `writeQuantizedBlock`, for the block without its experts or for one `expert`. */
export async function readQuantizedBlock(
  gptq: Artifact,
  decoder: Decoder,
  layer: number,
  expert?: number,
): Promise<QuantizedBlock> {
  const sites = sitesOf(decoder, layer);
  if (expert === undefined) return unpackBlock(await readArrays(gptq, blockFile(layer)), sites);
  return unpackBlock(await readArrays(gptq, expertsFile(layer), expertPrefix(expert)), expertSites(expertsIn(sites)!));
}

/** What rounding found in one block. */
export interface RoundedBlock extends BlockNoise {
  /** Of calibrated experts, how many got so few tokens that their Hessians were `shrunk` toward that of all. */
  readonly experts?: { readonly count: number; readonly shrunk: number };
}

/** The error that rounding left in each block. For `rtn`, which sees no text, it is that of the weights themselves. */
export interface GptqSummary {
  readonly noise: RoundedBlock[];
  /** Each tensor's type, in a format whose tensors have types of their own. */
  readonly types?: TypesByTensor;
}

/**
 * In a format with tensor types, this file holds the embeddings, the head and any per-layer inputs as blocks, u8
 * `[rows, bytes]`. A tied table is stored as `head.weight`.
 */
export const TABLES_FILE = "tables.safetensors";

/** The quantized model of a run: what fold and gptq made, where they ran, with the run's quantizers. */
export async function openNetwork(run: Run, fold?: Artifact, gptq?: Artifact): Promise<Network & Disposable> {
  using opened = new DisposableStack();
  const model = fold ? opened.use(await openFolded(fold)) : run.model;
  const types = (gptq?.summary as GptqSummary | undefined)?.types;
  const withRoundedTables = types &&
    withTables(
      model,
      types,
      tensorTypesOf(run.recipe)!,
      opened.use(await SafetensorsFile.open(join(gptq!.path, TABLES_FILE))),
    );
  const readBlock = async (layer: number, expert?: number): Promise<QuantizedBlock> => {
    const block = await readQuantizedBlock(gptq!, run.model.decoder, layer, expert);
    return types ? withStoredBiases(block, model, layer, tensorTypesOf(run.recipe)!) : block;
  };
  const owned = opened.move();
  return {
    model,
    ...withRoundedTables,
    scheme: run.recipe.scheme,
    quantized: gptq && readBlock,
    [Symbol.dispose]: () => owned.dispose(),
  };
}

/** Gives the biases that rounding has corrected the values that they have in the file. */
function withStoredBiases(
  block: QuantizedBlock,
  model: Model,
  layer: number,
  tensorTypes: TensorTypes,
): QuantizedBlock {
  return mapValues(block, (weight, linear) => {
    if (!weight.bias) return weight;
    const data = tensorTypes.storedValues(model, `blocks.${layer}.${linear}.bias`, weight.bias.data);
    return { ...weight, bias: { ...weight.bias, data } };
  });
}

/** The model with the rounded tables, and with the file's values of the tensors that are not quantized. */
function withTables(
  model: Model,
  types: TypesByTensor,
  tensorTypes: TensorTypes,
  file: SafetensorsFile,
): Pick<Network, "model" | "typeAllocation"> {
  const tied = !file.tensors.has("embedding");
  const blocks: NonNullable<Network["typeAllocation"]>["blocks"] = async (name, rows) =>
    await file.read(tied && name === "embedding" ? "head.weight" : name, rows) as NdArray<Uint8Array>;
  const read: Model["read"] = async (name, rows) => {
    if (name === "embedding" || file.tensors.has(name)) {
      return tensorTypes.named(types[name]).codec.decode(await blocks(name, rows));
    }
    const array = await model.read(name, rows);
    return typeOf(types, name) ? array : { ...array, data: tensorTypes.storedValues(model, name, array.data) };
  };
  const { decoder, dtype, shapes } = model;
  return { model: { decoder: { ...decoder, tied }, dtype, shapes, read }, typeAllocation: { types, blocks } };
}
