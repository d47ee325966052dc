/** Turns the Hadamard transforms that a compressed-tensors checkpoint runs at inference into those of the forward pass. */
import type { NdArray } from "../../base/array.ts";
import { InputError } from "../../base/errors.ts";
import { withPrefix } from "../../base/records.ts";
import { SafetensorsFile } from "../../formats/safetensors.ts";
import type { Checkpoint } from "../../models/checkpoint/checkpoint.ts";
import { describeTransform, type OnlineTransform } from "../../models/checkpoint/quantized/config.ts";
import { belongsToTransform } from "../../models/checkpoint/quantized/decode.ts";
import { quote } from "../../models/config.ts";
import { sitesByBlock } from "../../models/decoder.ts";
import { type TensorSource, tensorSources, withUnstackedExperts } from "../../models/families/layout.ts";
import { sylvesterMatrix } from "../../models/rotations/hadamard.ts";
import { readersOf } from "../../models/sites.ts";
import { outputPlace } from "../../models/transforms/output_balance.ts";
import { hadamardTransform } from "../../models/transforms/rotation_transform.ts";
import type { Transform } from "../../models/transforms/transform.ts";

/** A matrix of ±1 in one of the checkpoint's files. */
interface StoredMatrix {
  readonly path: string;
  readonly name: string;
  readonly size: number;
}

/** The map x ↦ x H / √size of each run of `size` channels in a vector of `width`. The `inverse` has Hᵀ for H. */
interface Hadamard {
  readonly size: number;
  readonly width: number;
  readonly inverse: boolean;
  /** Absent if H is Sylvester's matrix. */
  readonly stored?: StoredMatrix;
}

/** A checkpoint's transforms, by the prefix of the tensors from which the forward pass takes each. */
export type PlacedTransforms = ReadonlyMap<string, Hadamard>;

/** A linear layer next to which the forward pass can run a transform. */
interface Reader {
  /** The prefixes of the transforms of its input and of its output. */
  readonly input: string;
  readonly output: string;
  /** The weights of all layers that read its input, which the forward pass transforms once for all of them. */
  readonly sharesInputWith: readonly string[];
}

/** Throws an `InputError` that names the first transform that the forward pass cannot run, and says why. */
export async function placeTransforms(
  folder: string,
  checkpoint: Checkpoint,
  transforms: readonly OnlineTransform[],
): Promise<PlacedTransforms> {
  const placed = new Map<string, Hadamard>();
  for (const transform of transforms) {
    const refuse = (cause: string): never => {
      throw new InputError(`Cannot score ${folder}: its ${describeTransform(transform)}, and ${cause}.`);
    };
    // All uses of a group share its matrices, which may be stored under any of them.
    const matrices = await storedMatrices(checkpoint, transforms.filter(({ name }) => name === transform.name));
    for (const [place, hadamard] of placesOf(checkpoint, transform, matrices, refuse)) {
      if (placed.has(place)) refuse("an earlier transform acts on the same values");
      placed.set(place, hadamard);
    }
  }
  return placed;
}

/** Places one transform. `refuse` is called with a clause that says why it cannot be run. */
function placesOf(
  checkpoint: Checkpoint,
  transform: OnlineTransform,
  matrices: readonly StoredMatrix[],
  refuse: (cause: string) => never,
): PlacedTransforms {
  const { type, location, inverse, head_dim: blockSize } = transform;
  if (location !== "input" && location !== "output") refuse("only a linear layer's input or output can be transformed");
  if (type !== "hadamard" && type !== "random-hadamard") refuse(`its type ${quote(type)} is not a Hadamard matrix`);
  if (transform.randomize || transform.requires_grad) refuse("its matrix is permuted or trained");

  const targeted = targetedTensors(checkpoint, transform, refuse);
  if (targeted.size === 0) refuse("it names no layer of the language model");
  const readers = readersByWeight(checkpoint);
  const placed = new Map<string, Hadamard>();
  for (const [weight, source] of targeted) {
    const module = quote(moduleName(source));
    const reader = readers.get(weight) ?? refuse(`no transform can be run at ${module}`);
    const isInput = location === "input";
    if (isInput && !reader.sharesInputWith.every((other) => targeted.has(other))) {
      refuse(`${module} shares its input with a layer that has no such transform`);
    }
    const width = source.shape[isInput ? 1 : 0];
    const size = blockSize ?? source.storedShape[isInput ? 1 : 0];
    // In a fused module, a block of outputs must not reach from one layer into the next.
    const startsAtBlock = isInput || (!source.runs && source.rows[0] % size === 0);
    if (width % size !== 0 || !startsAtBlock) refuse(`its blocks of ${size} do not fit the layers of ${module}`);
    const isSylvester = type === "hadamard" && (size & (size - 1)) === 0;
    const stored = isSylvester ? undefined : matrices.find((matrix) => matrix.size === size);
    if (!isSylvester && !stored) refuse(`the weights lack its matrix of order ${size}`);
    placed.set(isInput ? reader.input : reader.output, { size, width, inverse, stored });
  }
  return placed;
}

/** The tensors of the modules that a transform names. Like the library, it takes names, patterns and classes. */
function targetedTensors(
  { decoder, layout }: Checkpoint,
  { targets, ignore }: OnlineTransform,
  refuse: (cause: string) => never,
): Map<string, TensorSource> {
  const compile = (pattern: string): RegExp => {
    try {
      return RegExp(`^(?:${pattern.startsWith("re:") ? pattern.slice(3) : RegExp.escape(pattern) + "$"})`);
    } catch {
      return refuse(`its pattern ${quote(pattern)} cannot be read`);
    }
  };
  const [wanted, ignored] = [targets.map(compile), ignore.map(compile)];
  const targeted = new Map<string, TensorSource>();
  for (const [name, source] of tensorSources(decoder, withUnstackedExperts(layout))) {
    const isLinear = name.endsWith(".weight") && source.shape.length === 2;
    if (!isLinear && name !== "embedding") continue;
    const className = isLinear ? "Linear" : "Embedding";
    const isNamedBy = (pattern: RegExp): boolean => pattern.test(moduleName(source));
    const isWanted = targets.includes(className) || wanted.some(isNamedBy);
    if (isWanted && !ignore.includes(className) && !ignored.some(isNamedBy)) targeted.set(name, source);
  }
  return targeted;
}

function moduleName(source: TensorSource): string {
  return source.name.replace(/\.weight$/, "");
}

/** The layers that read the blocks' sites, by the names of their weights. As in vLLM, experts and routers take none. */
function readersByWeight({ decoder }: Checkpoint): Map<string, Reader> {
  const readers = new Map<string, Reader>();
  for (const [layer, sites] of sitesByBlock(decoder).entries()) {
    const weightOf = (linear: string): string => `blocks.${layer}.${linear}.weight`;
    const prefixOf = (place: string): string => `blocks.${layer}.online.${place}.`;
    for (const site of sites.filter(({ experts }) => !experts)) {
      const shared = { input: prefixOf(site.name), sharesInputWith: readersOf(site).map(weightOf) };
      for (const linear of readersOf(site)) {
        readers.set(weightOf(linear), { ...shared, output: prefixOf(outputPlace(linear)) });
      }
    }
  }
  return readers;
}

async function storedMatrices({ files }: Checkpoint, uses: readonly OnlineTransform[]): Promise<StoredMatrix[]> {
  const matrices: StoredMatrix[] = [];
  for (const path of files) {
    using file = await SafetensorsFile.open(path);
    for (const [name, { shape }] of file.tensors) {
      const isSquare = shape.length === 2 && shape[0] === shape[1];
      if (isSquare && uses.some((use) => belongsToTransform(name, use))) matrices.push({ path, name, size: shape[0] });
    }
  }
  return matrices;
}

/** Gives the transforms as tensors of a model. Places with the same transform share its arrays. */
export async function readTransforms(placed: PlacedTransforms): Promise<Map<string, NdArray>> {
  const tensors = new Map<string, NdArray>();
  for (const places of Map.groupBy(placed, ([, hadamard]) => JSON.stringify(hadamard)).values()) {
    const [[, hadamard]] = places;
    const transform = await readTransform(hadamard);
    for (const [prefix] of places) {
      for (const [name, array] of Object.entries(withPrefix(prefix, { ...transform }))) tensors.set(name, array);
    }
  }
  return tensors;
}

async function readTransform({ size, width, inverse, stored }: Hadamard): Promise<Transform> {
  // Sylvester's matrix is symmetric, and so its own inverse.
  if (!stored) return size === width ? hadamardTransform(width) : { blocks: sylvesterMatrix(size) };
  using file = await SafetensorsFile.open(stored.path);
  const { data: matrix } = await file.readF32(stored.name);
  // The library multiplies a row by its matrix, and `blocks` multiplies a column.
  const transposedIndex = (i: number): number => (i % size) * size + Math.floor(i / size);
  const data = matrix.map((_, i) => matrix[inverse ? i : transposedIndex(i)] / Math.sqrt(size));
  return { blocks: { data, shape: [size, size] } };
}
