import { sizeOf } from "../../base/array.ts";
import { InputError } from "../../base/errors.ts";
import type { Decoder, FloatType } from "../decoder.ts";
import type { Description } from "../families/family.ts";
import {
  type Layout,
  type TensorSource,
  tensorSources,
  withStackedExperts,
  withUnstackedExperts,
} from "../families/layout.ts";
import { mlxLayout, mlxShape } from "../families/mlx_layout.ts";
import { checkpointNames, isAdapterTensor, liesIn, listNames, withNestedPrefix, withoutPrefix } from "./names.ts";
import { refuseCodes } from "./quantized/decode.ts";
import { areEqual, readSource, type TensorFiles } from "./reader.ts";
import { MLX_TOWERS } from "./saved_by_mlx.ts";
import { checkLayerCount } from "./sizes.ts";

/** The types that weights may have, by their names in safetensors. */
export const FLOAT_TYPES: ReadonlyMap<string, FloatType> = new Map([["F32", "f32"], ["F16", "f16"], ["BF16", "bf16"]]);

/** A checkpoint's tensors, matched to those that its config implies. */
export interface MatchedTensors {
  /** Where each tensor of the `Model` is stored. */
  readonly sources: ReadonlyMap<string, TensorSource>;
  /** The type that most of the weights have. */
  readonly dtype: FloatType;
  /** Whether the embeddings and the head are in fact one table. */
  readonly tied: boolean;
  /**
   * The family's layout, adjusted to how this checkpoint nests its language model and stores its experts. For a
   * checkpoint of MLX, it is the layout that transformers has for the language model alone.
   */
  readonly layout: Layout;
  /** The stored names of the tensors outside the language model, such as a vision tower's. */
  readonly others: readonly string[];
}

/** What is known of a checkpoint, besides its config and its tensors. */
interface MatchOptions {
  /** Whether to ignore the tensors of an unmerged adapter, which are otherwise refused. */
  readonly baseAlone?: boolean;
  /** Whether MLX has arranged the tensors. Any towers are then left out, since their axes are in another order. */
  readonly savedByMlx?: boolean;
}

/** Checks the type and shape of each tensor, and returns the float type in which most of the weights are stored. */
function checkTypesAndShapes(sources: Iterable<TensorSource>, fileOf: TensorFiles): FloatType {
  const counts = new Map<FloatType, number>();
  for (const { name, storedShape, shape } of sources) {
    const file = fileOf.get(name)!;
    const stored = file.tensors.get(name)!;
    const dtype = FLOAT_TYPES.get(stored.dtype);
    if (!dtype) {
      throw new InputError(
        `Tensor "${name}" in ${file.path} has the type ${stored.dtype}. ` +
          "Use a checkpoint in f32, f16 or bf16, or one that is already quantized and has the config that says how.",
      );
    }
    if (`${stored.shape}` !== `${storedShape}`) {
      throw new InputError(
        `Tensor "${name}" in ${file.path} has the shape [${stored.shape.join(", ")}], but config.json implies ` +
          `[${storedShape.join(", ")}]. Use the config that was saved with these weights.`,
      );
    }
    counts.set(dtype, (counts.get(dtype) ?? 0) + sizeOf(shape));
  }
  const [commonest] = [...counts].reduce((best, entry) => entry[1] > best[1] ? entry : best);
  return commonest;
}

/**
 * Finds each tensor that the description needs, and refuses a checkpoint with one that is missing, unknown or of the
 * wrong shape.
 *
 * As in transformers, a tied model may store its table under either name, and a model that stores two different tables
 * is not tied, whatever its config says.
 */
export async function matchTensors(
  model: string,
  { decoder, layout: familyLayout }: Description,
  fileOf: TensorFiles,
  { baseAlone = false, savedByMlx = false }: MatchOptions = {},
): Promise<MatchedTensors> {
  const { towers, drafter } = familyLayout;
  const otherModules = [...towers?.modules ?? [], drafter, ...savedByMlx && towers ? MLX_TOWERS : []];
  const groups = Object.groupBy(fileOf.keys(), (name) => ownerOf(name, otherModules));
  const { adapter: adapterNames = [], languageModel: storedNames = [], other: others = [] } = groups;
  if (adapterNames.length > 0 && !baseAlone) {
    throw new InputError(
      `The weights of ${model} hold an adapter that is not merged: ${listNames(adapterNames)}. Save the result of ` +
        "peft's merge_and_unload, or the adapter alone with save_pretrained. --no-adapter takes the base without it.",
    );
  }
  const layout = savedByMlx
    ? adjustMlxLayout(mlxLayout(decoder.family, familyLayout), storedNames)
    : withStoredTransposes(decoder, adjustLayout(familyLayout, storedNames), fileOf);
  checkLayerCount(model, { decoder, layout }, storedNames);
  const index = checkpointNames(storedNames, layout, model);
  // An export in a plain format must have stacks again, so the layout that is returned stays the family's.
  const hasSeparateExperts = storedNames.some((name) => /\.experts\.\d+\./.test(name));
  const sources = tensorSources(decoder, hasSeparateExperts ? withUnstackedExperts(layout) : layout);
  for (const [name, source] of sources) {
    const storedName = index.get(withoutPrefix(source.name, layout)) ?? source.name;
    const storedShape = savedByMlx ? mlxShape(name, source.storedShape) : source.storedShape;
    const located = { ...source, name: storedName, storedShape };
    sources.set(name, source.transposed && fileOf.get(storedName)?.isNeverTransposed ? untransposed(located) : located);
  }
  if (decoder.tied) {
    const embedding = sources.get("embedding")!;
    const head = sources.get("head.weight")!;
    if (!fileOf.has(head.name)) sources.set("head.weight", embedding);
    else if (!fileOf.has(embedding.name)) sources.set("embedding", head);
  }

  const needed = new Set([...sources.values()].map(({ name }) => name));
  const missing = [...needed].filter((name) => !fileOf.has(name));
  const unknown = storedNames.filter((name) => !needed.has(name) && !layout.buffers.test(name));
  const problems: string[] = [];
  if (missing.length > 0) problems.push(`missing ${listNames(missing)}`);
  if (unknown.length > 0) problems.push(`unknown ${listNames(unknown)}`);
  if (problems.length > 0) {
    refuseCodes(model, layout, storedNames, fileOf);
    throw new InputError(
      `The tensors of ${model} are not those of the ${decoder.family} model in its config.json: ` +
        `${problems.join("; ")}. Use a complete, unmodified checkpoint with its own config.`,
    );
  }

  const dtype = checkTypesAndShapes(sources.values(), fileOf);
  const tied = decoder.tied && await holdSameValues(sources.get("embedding")!, sources.get("head.weight")!, fileOf);
  if (savedByMlx) return { sources, dtype, tied, layout: { ...familyLayout, towers: undefined }, others: [] };
  return { sources, dtype, tied, layout, others };
}

function untransposed(source: TensorSource): TensorSource {
  const { storedShape } = source;
  return {
    ...source,
    transposed: false,
    storedShape: [...storedShape.slice(0, -2), ...storedShape.slice(-2).reverse()],
  };
}

/** Says which part of a checkpoint a stored tensor belongs to. */
function ownerOf(name: string, otherModules: readonly (string | undefined)[]): "adapter" | "other" | "languageModel" {
  if (isAdapterTensor(name)) return "adapter";
  return liesIn(otherModules, name) ? "other" : "languageModel";
}

/** Adjusts a family's layout to a checkpoint that nests its language model or stacks its experts. */
function adjustLayout(familyLayout: Layout, storedNames: readonly string[]): Layout {
  const layout = familyLayout.towers ? withNestedPrefix(familyLayout, storedNames) : familyLayout;
  const stacks = layout.stacked?.filter((module) => module.stacked) ?? [];
  const hasStacks = stacks.some((module) => storedNames.some((name) => name.endsWith(module.name)));
  return hasStacks ? withStackedExperts(layout) : layout;
}

/** Marks each module that `mayBeTransposed` as transposed, if the checkpoint has it in another shape than `[out, in]`. */
function withStoredTransposes(decoder: Decoder, layout: Layout, fileOf: TensorFiles): Layout {
  if (!layout.linears.some(({ mayBeTransposed }) => mayBeTransposed)) return layout;
  const sources = [...tensorSources(decoder, layout).values()];
  const linears = layout.linears.map((module) => {
    if (!module.mayBeTransposed) return module;
    const usual = sources.find(({ name }) => name.endsWith(module.name));
    const storedName = fileOf.keys().find((name) => name.endsWith(module.name));
    if (!usual || !storedName) return module;
    const { shape } = fileOf.get(storedName)!.tensors.get(storedName)!;
    return { ...module, transposed: `${shape}` !== `${usual.storedShape}` };
  });
  return { ...layout, linears };
}

/** Earlier versions of mlx-lm split no module by head, and kept it as transformers has it. */
function adjustMlxLayout(layout: Layout, storedNames: readonly string[]): Layout {
  const isStored = (module: string): boolean => storedNames.some((name) => name.endsWith(`${module}.weight`));
  return { ...layout, linears: layout.linears.filter(({ splitByHead, name }) => !splitByHead || isStored(name)) };
}

async function holdSameValues(a: TensorSource, b: TensorSource, fileOf: TensorFiles): Promise<boolean> {
  if (a.name === b.name) return true;
  return await areEqual(
    a.shape,
    (rows) => readSource(fileOf.get(a.name)!, a, rows),
    (rows) => readSource(fileOf.get(b.name)!, b, rows),
  );
}
