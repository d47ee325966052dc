/** What each tensor of an adapter does to its base. All of it follows from the two configs and the adapter's header. */
import { InputError } from "../../base/errors.ts";
import type { TensorInfo } from "../../formats/safetensors_header.ts";
import { quote } from "../config.ts";
import type { Description } from "../families/family.ts";
import { type Layout, type TensorSource, tensorSources, wholeTensor } from "../families/layout.ts";
import type { Lora } from "./adapter_config.ts";
import { asInBase, asNested, bare, byName, liesIn, listed, unwrapped } from "./names.ts";
import { FLOAT_TYPES } from "./tensors.ts";

/** An adapter's settings, and its file of tensors. */
export interface Adapter {
  readonly lora: Lora;
  readonly path: string;
  readonly tensors: ReadonlyMap<string, TensorInfo>;
}

/** `scale · left · right`, where `left` has a row for each of the tensor's. A bias has no `right`. */
export interface Term {
  readonly scale: number;
  readonly left: TensorSource;
  readonly right?: TensorSource;
}

/** What happens to one tensor of a `Model`, in this order. The sources are in the adapter's file. It is plain JSON. */
export interface Change {
  /** Takes the place of the base's tensor. */
  readonly saved?: TensorSource;
  readonly added?: Term;
  /** DoRA: the length that each row is scaled to, or for a table that is looked up each column. */
  readonly lengths?: { readonly of: "rows" | "columns"; readonly values: TensorSource };
  /** Rows that are replaced. */
  readonly tokens?: { readonly rows: readonly number[]; readonly values: TensorSource };
}

/** How an adapter is merged. */
export interface MergePlan {
  /** The rows of the tables, which the adapter may have resized. */
  readonly vocabulary: number;
  /** By the tensor's name in a `Model`. */
  readonly changes: Readonly<Record<string, Change>>;
  /** Modules that the config targets and the file lacks. peft leaves them as they are. */
  readonly untouched: readonly string[];
}

const TABLES = ["embedding", "head.weight"];

/** VeLoRA and MonteCLoRA save state that only training reads. */
const TRAINING_STATE = /\.lora_(velora|monteclora)_/;

/** An adapter's tensors, which are ticked off as they are used. */
class Ledger {
  readonly #names: Map<string, string>;
  readonly #unused: Set<string>;

  constructor(readonly adapter: Adapter, private layout: Layout) {
    const stored = [...adapter.tensors.keys()].filter((name) =>
      !TRAINING_STATE.test(name) && !layout.buffers.test(name)
    );
    // A raw state dict keeps the adapter's own name, and old versions of peft left out DoRA's ".weight".
    const plain = (name: string): string =>
      bare(unwrapped(name), layout)
        .replace(/(\.lora_[AB])\.[^.]+(?=\.(weight|bias)$)/, "$1")
        .replace(/(\.(lora_embedding_[AB]|lora_magnitude_vector|trainable_tokens_delta))\..*/, "$1")
        .replace(".modules_to_save.default.", ".modules_to_save.");
    // The tensors of a saved module may be stored twice, so each is marked at its end instead of renamed.
    const marked = (name: string): string =>
      name.includes(".modules_to_save.")
        ? `${name.replace(".modules_to_save.", ".")} copy`
        : name.includes(".original_module.")
        ? `${asInBase(name)} original`
        : asInBase(name);
    this.#names = byName(stored, (name) => marked(plain(name)), adapter.path);
    this.#unused = new Set(stored);
  }

  get unused(): string[] {
    return [...this.#unused];
  }

  /** The stored name of a tensor that the layout calls `name`. */
  find(name: string): string | undefined {
    const stored = this.#names.get(bare(name, this.layout));
    this.#unused.delete(stored!);
    return stored;
  }

  /** `source` under its stored name, after a check of its type and shape. */
  check(source: TensorSource, name: string): TensorSource {
    const { dtype, shape } = this.adapter.tensors.get(name)!;
    if (!FLOAT_TYPES.has(dtype)) throw this.fault(`${quote(name)} has the type ${dtype}, not f32, f16 or bf16.`);
    if (`${shape}` === `${source.storedShape}`) return { ...source, name };
    const cause = shape.includes(0)
      ? "It was saved while its weights were sharded, as by ZeRO-3 or FSDP: gather them and save it again."
      : "Give it the base and the config that it was trained with.";
    throw this.fault(
      `${quote(name)} has the shape [${shape.join(", ")}], but its config and its base imply ` +
        `[${source.storedShape.join(", ")}]. ${cause}`,
    );
  }

  /** Like `find` and `check`, for a tensor that must be there. */
  need(source: TensorSource): TensorSource {
    const name = this.find(source.name);
    if (name === undefined) throw this.lacks(source.name);
    return this.check(source, name);
  }

  lacks(name: string): InputError {
    return this.fault(`it lacks ${quote(name)}, which its config calls for. Save the adapter again.`);
  }

  fault(cause: string): InputError {
    return new InputError(`Cannot merge ${this.adapter.path}: ${cause}`);
  }
}

/** The module that holds a stored tensor. */
function moduleOf({ name }: TensorSource): string {
  return name.slice(0, name.lastIndexOf("."));
}

/**
 * The stored name of each tensor that the adapter holds whole. One of `modules_to_save` is a copy that only its own
 * module uses. Any other is loaded into the base, where a tied table's partner sees it too.
 */
function savedTensors(ledger: Ledger, { decoder, layout }: Description): Map<string, string> {
  const { lora } = ledger.adapter;
  const [copies, loaded] = [new Map<string, string | undefined>(), new Map<string, string | undefined>()];
  const sources = tensorSources(decoder, layout);
  for (const [canonical, source] of sources) {
    const [plain, copy, original] = ["", " copy", " original"].map((mark) => ledger.find(source.name + mark));
    const isCopied = lora.isCopied(moduleOf(source));
    if (isCopied && (plain ?? copy) === undefined) throw ledger.lacks(source.name);
    copies.set(canonical, isCopied ? plain ?? copy : copy);
    loaded.set(canonical, isCopied ? original : plain ?? original);
  }
  const shared = [...lora.keepsTie ? [copies] : [], loaded].flatMap((found) => TABLES.map((name) => found.get(name)));
  return new Map(
    sources.keys().flatMap((canonical) => {
      const partner = decoder.tied && TABLES.includes(canonical) ? shared.find(Boolean) : undefined;
      const name = copies.get(canonical) ?? loaded.get(canonical) ?? partner;
      return name === undefined ? [] : [[canonical, name] as const];
    }),
  );
}

/** The LoRA of a weight, if the adapter has one. A fused module's rows are shared out as in the base. */
function loraOf(ledger: Ledger, source: TensorSource, isLookedUp: boolean): Pick<Change, "added" | "lengths"> {
  const { lora } = ledger.adapter;
  const module = moduleOf(source);
  const [a, b] = isLookedUp
    ? [`${module}.lora_embedding_A`, `${module}.lora_embedding_B`]
    : [`${module}.lora_A.weight`, `${module}.lora_B.weight`];
  if ((ledger.find(a) ?? ledger.find(b)) === undefined) return {};
  const { rows, shape: [height, width] } = source;
  const [rank, fused] = [lora.rankOf(module), source.storedShape[source.transposed ? 1 : 0]];
  const factor = (name: string, shape: number[], part: Partial<TensorSource> = {}): TensorSource =>
    ledger.need({
      ...wholeTensor(name, shape),
      ...(isLookedUp && { storedShape: shape.toReversed(), transposed: true }),
      ...part,
    });
  const left = factor(isLookedUp ? a : b, [fused, rank], { rows, shape: [height, rank] });
  const added = { scale: lora.scaleOf(module), left, right: factor(isLookedUp ? b : a, [rank, width]) };
  if (!lora.dora) return { added };
  const name = `${module}.lora_magnitude_vector`;
  return {
    added,
    lengths: isLookedUp
      ? { of: "columns", values: ledger.need(wholeTensor(name, [width])) }
      : { of: "rows", values: ledger.need({ ...wholeTensor(name, [fused]), rows, shape: [height] }) },
  };
}

/** A table's trained rows. A tied head has the embedding's unless the config lists its own. */
function tokensOf(
  ledger: Ledger,
  source: TensorSource,
  isEmbedding: boolean,
  shared: Change["tokens"],
): Change["tokens"] {
  const module = moduleOf(source);
  const name = `${module}.trainable_tokens_delta`;
  const rows = ledger.adapter.lora.tokensOf(module, isEmbedding) ?? shared?.rows;
  if (rows === undefined) return undefined;
  const [height, width] = source.shape;
  const stray = rows.find((row) => row >= height);
  if (stray !== undefined) {
    throw ledger.fault(
      `it trains token ${stray}, but ${quote(module)} has ${height} rows. Save it with save_embedding_layers=True.`,
    );
  }
  if (ledger.find(name) === undefined && `${rows}` === `${shared?.rows}`) return shared;
  return { rows, values: ledger.need(wholeTensor(name, [rows.length, width])) };
}

/** Gives each of the adapter's tensors its place, and refuses one that has none, is misshapen or lacks its partner. */
export function planMerge(adapter: Adapter, description: Description): MergePlan {
  const { lora } = adapter;
  const { decoder } = description;
  // The config's patterns go by the names that the modules had in training.
  const layout = asNested(description.layout, [...adapter.tensors.keys()]);
  const ledger = new Ledger(adapter, layout);
  const inTowers = ledger.unused.filter((name) => liesIn(layout.towers?.modules ?? [], name));
  if (inTowers.length > 0) {
    throw ledger.fault(
      `it changes a tower beside the language model, with ${listed(inTowers)}. ` +
        "Merge it with peft's merge_and_unload, and give the saved model.",
    );
  }
  if (adapter.tensors.size === 0) throw ledger.fault("it holds no tensors. Gather the weights and save it again.");
  const saved = savedTensors(ledger, { decoder, layout });
  const table = TABLES.map((name) => saved.get(name)).find(Boolean);
  const vocabulary = (table && adapter.tensors.get(table)!.shape[0]) || decoder.vocabulary;
  const sources = tensorSources({ ...decoder, vocabulary }, layout);
  const short = TABLES.find((name) => vocabulary > decoder.vocabulary && !saved.has(name));
  if (short) {
    throw ledger.fault(
      `it has ${vocabulary} tokens and its base ${decoder.vocabulary}, but it lacks ${
        quote(sources.get(short)!.name)
      }. ` +
        "Merge it in the process that trained it: the new rows of that table were never saved.",
    );
  }

  if (vocabulary > (decoder.layerInputs?.words ?? Infinity)) {
    throw ledger.fault(`it has ${vocabulary} tokens, more than its base has per-layer embeddings for.`);
  }

  const changes: Record<string, Change> = {};
  const untouched = new Set<string>();
  for (const [canonical, source] of sources) {
    const module = moduleOf(source);
    let change: Change = saved.has(canonical) ? { saved: ledger.check(source, saved.get(canonical)!) } : {};
    if (source.storedShape.length === 2) {
      const [isHead, isLookedUp] = [canonical === "head.weight", !canonical.endsWith(".weight")];
      const follows = isHead && decoder.tied ? changes.embedding : undefined;
      const isTarget = lora.targets(module, isHead || isLookedUp ? "table" : "linear") ||
        (lora.keepsTie && follows?.added !== undefined);
      const tokens = isHead || isLookedUp
        ? tokensOf(ledger, source, canonical === "embedding", follows?.tokens)
        : undefined;
      change = { ...change, ...(isTarget && loraOf(ledger, source, isLookedUp)), ...(tokens && { tokens }) };
      if (isTarget && !change.added) untouched.add(module);
      if (change.added && tokens) throw ledger.fault(`${quote(module)} has both a LoRA and trainable tokens.`);
      if (change.added && lora.biased && !sources.has(canonical.replace(/(\.weight)?$/, ".bias"))) {
        throw ledger.fault(`lora_bias gives ${quote(module)} a bias, for which the base has no place.`);
      }
    } else if (lora.biased && canonical.endsWith(".bias")) {
      const { scale } = changes[canonical.replace(/bias$/, "weight")]?.added ?? {};
      const name = `${module}.lora_B.bias`;
      if (scale !== undefined) change = { ...change, added: { scale, left: ledger.need({ ...source, name }) } };
    }
    if (Object.keys(change).length > 0) changes[canonical] = change;
  }
  if (ledger.unused.length > 0) {
    throw ledger.fault(
      `its config and its ${decoder.family} base have no place for ${listed(ledger.unused)}. ` +
        "Give it the base and the config that it was trained with.",
    );
  }
  return { vocabulary, changes, untouched: [...untouched] };
}
