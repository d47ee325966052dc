import { sizeOf } from "../../base/array.ts";
import { InputError } from "../../base/errors.ts";
import type { FloatType } from "../decoder.ts";
import type { Description } from "../families/family.ts";
import { type Layout, type TensorSource, tensorSources, withStackedExperts } from "../families/layout.ts";
import { asNested, bare, checkpointNames, isAdapters, liesIn, listed } from "./names.ts";
import { areEqual, readSource } from "./reader.ts";
import type { Shards } from "./weight_files.ts";

/** The types that weights may have, by their names in safetensors. */
export const FLOAT_TYPES: ReadonlyMap<string, FloatType> = new Map([["F32", "f32"], ["F16", "f16"], ["BF16", "bf16"]]);

/** A checkpoint's tensors, matched to those that its config implies. */
export interface MatchedTensors {
  readonly sources: ReadonlyMap<string, TensorSource>;
  /** The type that most of the weights have. */
  readonly dtype: FloatType;
  readonly tied: boolean;
  /** In the form that the checkpoint has. */
  readonly layout: Layout;
  /** The stored names of the tensors of its towers and its drafter. */
  readonly others: readonly string[];
}

/** Checks the type and shape of each tensor, and gives the type that holds the most numbers. */
function checkStored(sources: Iterable<TensorSource>, { holders }: Shards): FloatType {
  const counts = new Map<FloatType, number>();
  for (const { name, storedShape, shape } of sources) {
    const file = holders.get(name)!;
    const stored = file.tensors.get(name)!;
    const dtype = FLOAT_TYPES.get(stored.dtype);
    if (!dtype) {
      throw new InputError(
        `Tensor "${name}" in ${file.path} has the type ${stored.dtype}. ` +
          "Use a checkpoint in f32, f16 or bf16 that is not already quantized.",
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
  return [...counts].reduce((most, entry) => entry[1] > most[1] ? entry : most)[0];
}

/**
 * Finds each tensor that the description needs, and refuses any that is missing, unknown or misshapen.
 *
 * As in transformers, a tied model may store its table under either name, and one that stores two different tables
 * is not tied, whatever its config says. An unmerged adapter among the tensors is left out if `baseAlone`.
 */
export async function matchTensors(
  model: string,
  { decoder, layout: usual }: Description,
  shards: Shards,
  baseAlone = false,
): Promise<MatchedTensors> {
  const { holders } = shards;
  const { adapters = [], own = [], others = [] } = Object.groupBy(
    holders.keys(),
    (name) =>
      isAdapters(name) ? "adapters" : liesIn([...usual.towers?.modules ?? [], usual.drafter], name) ? "others" : "own",
  );
  const stacks = usual.stacked?.some(({ name, stacked }) => stacked && own.some((stored) => stored.endsWith(name)));
  const named = usual.towers ? asNested(usual, own) : usual;
  const layout = stacks ? withStackedExperts(named) : named;
  if (adapters.length > 0 && !baseAlone) {
    throw new InputError(
      `The weights of ${model} hold an adapter that is not merged: ${listed(adapters)}. Save the result of peft's ` +
        "merge_and_unload, or the adapter alone with save_pretrained. --no-adapter takes the base without it.",
    );
  }
  const names = checkpointNames(own, layout, model);
  const sources = tensorSources(decoder, layout);
  for (const [canonical, source] of sources) {
    sources.set(canonical, { ...source, name: names.get(bare(source.name, layout)) ?? source.name });
  }
  const embedding = sources.get("embedding")!;
  const head = sources.get("head.weight")!;
  if (decoder.tied && !holders.has(head.name)) sources.set("head.weight", embedding);
  else if (decoder.tied && !holders.has(embedding.name)) sources.set("embedding", head);

  const needed = new Set([...sources.values()].map(({ name }) => name));
  const missing = [...needed].filter((name) => !holders.has(name));
  const unknown = own.filter((name) => !needed.has(name) && !layout.buffers.test(name));
  const faults = [
    ...missing.length > 0 ? [`missing ${listed(missing)}`] : [],
    ...unknown.length > 0 ? [`unknown ${listed(unknown)}`] : [],
  ];
  if (faults.length > 0) {
    throw new InputError(
      `The tensors of ${model} are not those of the ${decoder.family} model in its config.json: ` +
        `${faults.join("; ")}. Use a complete, unmodified checkpoint with its own config.`,
    );
  }

  const dtype = checkStored(sources.values(), shards);
  const [a, b] = [sources.get("embedding")!, sources.get("head.weight")!];
  const rowsOf = (source: TensorSource) => (rows: [number, number]) =>
    readSource(holders.get(source.name)!, source, rows);
  const tied = decoder.tied && (a.name === b.name || await areEqual(a.shape, rowsOf(a), rowsOf(b)));
  return { sources, dtype, tied, layout, others };
}
