/**
 * Works out what each tensor of an adapter does to its base model. That needs only the two configs and the header of
 * the adapter's file, so a faulty adapter is refused before the base's weights are downloaded.
 */
import { quote } from "../config.ts";
import type { Decoder } from "../decoder.ts";
import type { Description } from "../families/family.ts";
import { type TensorSource, tensorSources, wholeTensor } from "../families/layout.ts";
import { type Adapter, AdapterIndex, SUFFIX } from "./adapter_index.ts";
import { liesIn, listNames, withNestedPrefix } from "./names.ts";
import { isStacked } from "./reader.ts";

/** The term `scale · left · right` that is added to a tensor. For a bias it is `scale · left`. */
export interface Term {
  readonly scale: number;
  readonly left: TensorSource;
  readonly right?: TensorSource;
}

/**
 * What an adapter does to one tensor of a `Model`, in the order listed. The sources are in the adapter's file. It is
 * plain JSON, and is part of the keys of stored results.
 */
export interface Change {
  /** A whole tensor that replaces the base's. */
  readonly saved?: TensorSource;
  /** The LoRA. */
  readonly added?: Term;
  /** DoRA's magnitudes: the length that each row of a linear layer, or each column of an embedding, is scaled to. */
  readonly lengths?: { readonly of: "rows" | "columns"; readonly values: TensorSource };
  /** The trained tokens' rows, which replace those of the table. */
  readonly tokens?: { readonly rows: readonly number[]; readonly values: TensorSource };
}

/** Everything that merging an adapter changes. */
export interface MergePlan {
  /** The number of rows of the embeddings and the head, which the adapter may have resized. */
  readonly vocabulary: number;
  /** The changes, by the tensor's name in a `Model`. */
  readonly changes: Readonly<Record<string, Change>>;
  /** The modules that the config targets but the file has no LoRA for. peft leaves them unchanged. */
  readonly untouched: readonly string[];
}

/** The two tensors that have a row for each token. */
const TABLES = ["embedding", "head.weight"];

/** Plans the merge. It refuses an adapter with a tensor that is unknown, missing or of the wrong shape. */
export function planMerge(adapter: Adapter, description: Description): MergePlan {
  const { lora } = adapter;
  const { decoder } = description;
  // The config's patterns match the names that the modules had in training.
  const layout = withNestedPrefix(description.layout, [...adapter.tensors.keys()]);
  const index = new AdapterIndex(adapter, layout);
  const inTowers = index.unused.filter((name) => liesIn(layout.towers?.modules ?? [], name));
  if (inTowers.length > 0) {
    throw index.error(
      `it changes a tower beside the language model, with ${listNames(inTowers)}. ` +
        "Merge it with peft's merge_and_unload, and give the saved model.",
    );
  }
  if (adapter.tensors.size === 0) throw index.error("it holds no tensors. Gather the weights and save it again.");

  const saved = findSavedTensors(index, { decoder, layout });
  const vocabulary = mergedVocabulary(index, { decoder, layout }, saved);
  const sources = tensorSources({ ...decoder, vocabulary }, layout);
  const changes: Record<string, Change> = {};
  const untouched = new Set<string>();
  for (const [name, source] of sources) {
    const module = moduleOf(source);
    const savedName = saved.get(name);
    let change: Change = savedName === undefined ? {} : { saved: index.check(source, savedName) };
    if (source.shape.length === 2 && !isStacked(source)) {
      const { isTarget, ...matrixChange } = planMatrix(index, decoder, name, source, changes);
      change = { ...change, ...matrixChange };
      if (isTarget && !change.added) untouched.add(module);
      const biasName = name.replace(/(\.weight)?$/, ".bias");
      if (change.added && lora.biased && !sources.has(biasName)) {
        throw index.error(`lora_bias gives ${quote(module)} a bias, for which the base has no place.`);
      }
    } else if (lora.biased && name.endsWith(".bias")) {
      const weightLora = changes[name.replace(/bias$/, "weight")]?.added;
      if (weightLora) {
        const left = index.require({ ...source, name: `${module}.lora_B.bias` });
        change = { ...change, added: { scale: weightLora.scale, left } };
      }
    }
    if (Object.keys(change).length > 0) changes[name] = change;
  }
  if (index.unused.length > 0) {
    throw index.error(
      `its config and its ${decoder.family} base have no place for ${listNames(index.unused)}. ` +
        "Give it the base and the config that it was trained with.",
    );
  }
  return { vocabulary, changes, untouched: [...untouched] };
}

/** The path of the module that holds a stored tensor. */
function moduleOf({ name }: TensorSource): string {
  return name.slice(0, name.lastIndexOf("."));
}

/**
 * Finds the tensors that the adapter stores whole, and returns their stored names by their names in a `Model`.
 *
 * There are two kinds. A module in `modules_to_save` gets a private copy, which a table tied to it does not see, unless
 * `ensure_weight_tying` is set. Any other tensor overwrites the base's, and so also a table that is tied to it.
 */
function findSavedTensors(index: AdapterIndex, { decoder, layout }: Description): Map<string, string> {
  const { lora } = index.adapter;
  const copies = new Map<string, string | undefined>();
  const overwrites = new Map<string, string | undefined>();
  const sources = tensorSources(decoder, layout);
  for (const [name, source] of sources) {
    const plain = index.find(source.name);
    const copy = index.find(source.name + SUFFIX.copy);
    const original = index.find(source.name + SUFFIX.original);
    if (lora.isCopied(moduleOf(source))) {
      if ((plain ?? copy) === undefined) throw index.missingError(source.name);
      copies.set(name, plain ?? copy);
      overwrites.set(name, original);
    } else {
      copies.set(name, copy);
      overwrites.set(name, plain ?? original);
    }
  }
  const seenThroughTie = lora.keepsTie ? [copies, overwrites] : [overwrites];
  const tiedTable = seenThroughTie.flatMap((tensors) => TABLES.map((name) => tensors.get(name))).find(Boolean);

  const saved = new Map<string, string>();
  for (const name of sources.keys()) {
    const fromTie = decoder.tied && TABLES.includes(name) ? tiedTable : undefined;
    const storedName = copies.get(name) ?? overwrites.get(name) ?? fromTie;
    if (storedName !== undefined) saved.set(name, storedName);
  }
  return saved;
}

/** The size of the merged model's vocabulary. If the adapter has added tokens, it must have saved both tables. */
function mergedVocabulary(index: AdapterIndex, { decoder, layout }: Description, saved: Map<string, string>): number {
  const savedTable = TABLES.map((name) => saved.get(name)).find(Boolean);
  const savedRows = savedTable ? index.adapter.tensors.get(savedTable)!.shape[0] : 0;
  const vocabulary = savedRows || decoder.vocabulary;
  const unsavedTable = TABLES.find((name) => !saved.has(name));
  if (vocabulary > decoder.vocabulary && unsavedTable) {
    const { name } = tensorSources(decoder, layout).get(unsavedTable)!;
    throw index.error(
      `it has ${vocabulary} tokens and its base ${decoder.vocabulary}, but it lacks ${quote(name)}. ` +
        "Merge it in the process that trained it: the new rows of that table were never saved.",
    );
  }
  if (vocabulary > (decoder.layerInputs?.vocabulary ?? Infinity)) {
    throw index.error(`it has ${vocabulary} tokens, more than its base has per-layer embeddings for.`);
  }
  return vocabulary;
}

/**
 * Finds the LoRA or the trained tokens of the matrix that a `Model` calls `name`, and says whether the config targets
 * it. `earlierChanges` must have the embeddings' change, which a tied head may inherit.
 */
function planMatrix(
  index: AdapterIndex,
  decoder: Decoder,
  name: string,
  source: TensorSource,
  earlierChanges: MergePlan["changes"],
): Change & { isTarget: boolean } {
  const { lora } = index.adapter;
  const module = moduleOf(source);
  const isHead = name === "head.weight";
  const isEmbeddingModule = !name.endsWith(".weight");
  const isTable = isHead || isEmbeddingModule;
  const tiedChange = isHead && decoder.tied ? earlierChanges.embedding : undefined;
  const inheritsLora = lora.keepsTie && tiedChange?.added !== undefined;
  const isTarget = lora.targets(module, isTable ? "table" : "linear") || inheritsLora;
  const tokens = isTable ? findTrainedTokens(index, source, name === "embedding", tiedChange?.tokens) : undefined;
  const change = isTarget ? findLora(index, source, isEmbeddingModule) : {};
  if (!tokens) return { isTarget, ...change };
  if (change.added) throw index.error(`${quote(module)} has both a LoRA and trainable tokens.`);
  return { isTarget, tokens };
}

/**
 * Finds the LoRA of a weight, and DoRA's magnitudes. The result is empty if the adapter has no LoRA for it. If the
 * module is fused, such as `qkv_proj`, the weight takes the same rows of B as it takes of the module.
 */
function findLora(
  index: AdapterIndex,
  source: TensorSource,
  isEmbeddingModule: boolean,
): Pick<Change, "added" | "lengths"> {
  const { lora } = index.adapter;
  const module = moduleOf(source);
  const nameOfA = isEmbeddingModule ? `${module}.lora_embedding_A` : `${module}.lora_A.weight`;
  const nameOfB = isEmbeddingModule ? `${module}.lora_embedding_B` : `${module}.lora_B.weight`;
  if ((index.find(nameOfA) ?? index.find(nameOfB)) === undefined) return {};

  const { rows, runs } = source;
  const place = runs ? { rows, runs } : { rows };
  const [height, width] = source.shape;
  const rank = lora.rankOf(module);
  const moduleHeight = source.storedShape[source.transposed ? 1 : 0];
  // peft adds B A to a linear layer, but (B A)ᵀ = Aᵀ Bᵀ to an embedding.
  const leftName = isEmbeddingModule ? nameOfA : nameOfB;
  const rightName = isEmbeddingModule ? nameOfB : nameOfA;
  const factor = (name: string, shape: number[]): TensorSource => {
    const whole = wholeTensor(name, shape);
    return isEmbeddingModule ? { ...whole, storedShape: shape.toReversed(), transposed: true } : whole;
  };
  const left = index.require({ ...factor(leftName, [moduleHeight, rank]), ...place, shape: [height, rank] });
  const right = index.require(factor(rightName, [rank, width]));
  const added = { scale: lora.scaleOf(module), left, right };
  if (!lora.dora) return { added };

  const magnitudes = `${module}.lora_magnitude_vector`;
  if (isEmbeddingModule) {
    return { added, lengths: { of: "columns", values: index.require(wholeTensor(magnitudes, [width])) } };
  }
  const values = index.require({ ...wholeTensor(magnitudes, [moduleHeight]), ...place, shape: [height] });
  return { added, lengths: { of: "rows", values } };
}

/** Finds a table's trained rows. A tied head inherits the embeddings' `tiedTokens`, unless it has its own. */
function findTrainedTokens(
  index: AdapterIndex,
  source: TensorSource,
  isEmbedding: boolean,
  tiedTokens: Change["tokens"],
): Change["tokens"] {
  const module = moduleOf(source);
  const name = `${module}.trainable_tokens_delta`;
  const rows = index.adapter.lora.tokensOf(module, isEmbedding) ?? tiedTokens?.rows;
  if (rows === undefined) return undefined;
  const [height, width] = source.shape;
  const outOfRange = rows.find((row) => row >= height);
  if (outOfRange !== undefined) {
    throw index.error(
      `it trains token ${outOfRange}, but ${quote(module)} has ${height} rows. ` +
        "Save it with save_embedding_layers=True.",
    );
  }
  if (index.find(name) === undefined && `${rows}` === `${tiedTokens?.rows}`) return tiedTokens;
  return { rows, values: index.require(wholeTensor(name, [rows.length, width])) };
}
