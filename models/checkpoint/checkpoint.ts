import { discard, type NdArray, type TypedArray } from "../../base/array.ts";
import { InputError } from "../../base/errors.ts";
import { type Reporter, silent } from "../../base/reporter.ts";
import type { Repository } from "../../formats/hub/repository.ts";
import { SafetensorsFile, type TensorInfo } from "../../formats/safetensors.ts";
import { type Config, readConfig } from "../config.ts";
import type { Model } from "../decoder.ts";
import type { Description } from "../families/family.ts";
import type { Layout } from "../families/layout.ts";
import { withTextKeys } from "../families/nested.ts";
import { describeConfig } from "../families/registry.ts";
import { type MergePlan, planMerge } from "./adapter_tensors.ts";
import { merged } from "./merge.ts";
import type { ModelFiles } from "./model_files.ts";
import { listed, unwrapped } from "./names.ts";
import { pieces, readSource } from "./reader.ts";
import { matchTensors } from "./tensors.ts";
import { openShards, warnOfIgnoredShards } from "./weight_files.ts";

/** A Hugging Face checkpoint whose weight files are open, with its adapter merged. */
export interface Checkpoint extends Model, Disposable {
  /** The paths of the weight files, in the order of their names, and then the adapter's. */
  readonly files: string[];
  readonly config: Config;
  /** The names of its modules, as it has them. */
  readonly layout: Layout;
  /** The tensors of its towers and its drafter, by their names without wrappers. */
  readonly others: ReadonlyMap<string, TensorInfo & { read(): Promise<NdArray<TypedArray>> }>;
  /** What the adapter does, if there is one. With the decoder and the files, it decides every weight. */
  readonly changes?: MergePlan["changes"];
}

type Described = Description & { readonly config: Config };

async function describeBase(repository: Repository): Promise<Described> {
  const path = await repository.find("config.json");
  if (path === undefined) {
    throw new InputError(
      `${repository.name} has no config.json. ` +
        "Give a model in the format of transformers: config.json, safetensors weights and a tokenizer.",
    );
  }
  return await readConfig(
    path,
    `config.json of ${repository.name}`,
    (config) => ({ ...describeConfig(config), config }),
  );
}

function resized(base: Described, vocabulary: number): Described {
  if (vocabulary === base.decoder.vocabulary) return base;
  return {
    ...base,
    decoder: { ...base.decoder, vocabulary },
    config: withTextKeys(base.config, { vocab_size: vocabulary }),
  };
}

/** Reads no file of the base but config.json, so that a model or an adapter is refused before weights are downloaded. */
export async function describeCheckpoint(files: ModelFiles, reporter: Reporter = silent): Promise<Described> {
  const base = await describeBase(files.base ?? files);
  await warnOfIgnoredShards(files.base ?? files, reporter);
  if (!files.adapter) return base;
  const { vocabulary, untouched } = planMerge(files.adapter, base);
  if (untouched.length > 0) {
    reporter.warn(
      `${files.adapter.path} lacks ${listed(untouched)}, which its config targets. These stay as they are.`,
    );
  }
  return resized(base, vocabulary);
}

/** Fetches and opens the weights, and checks the name, type and shape of every tensor against the config. */
export async function openCheckpoint(files: ModelFiles): Promise<Checkpoint> {
  const { base: repository = files, adapter, baseAlone } = files;
  const description = await describeBase(repository);
  using opened = new DisposableStack();
  const shards = opened.use(await openShards(repository));
  const { sources, dtype, tied, layout, others } = await matchTensors(repository.name, description, shards, baseAlone);
  const base: Model = {
    decoder: { ...description.decoder, tied },
    dtype,
    shapes: new Map([...sources].map(([name, { shape }]) => [name, shape])),
    async read(name, rows) {
      const source = sources.get(name);
      if (!source) throw new RangeError(`${repository.name} has no tensor "${name}".`);
      return await readSource(shards.holders.get(source.name)!, source, rows);
    },
    readAhead(names): void {
      const stored = new Set(names.flatMap((name) => sources.get(name)?.name ?? []));
      Map.groupBy(stored, (name) => shards.holders.get(name)!).forEach((own, file) => file.readAhead(own));
    },
  };
  const plan = adapter && planMerge(adapter, { ...description, decoder: base.decoder });
  const model = plan ? await merged(base, opened.use(await SafetensorsFile.open(adapter.path)), plan) : base;
  const resources = opened.move();
  return {
    ...model,
    files: [...shards.paths, ...adapter ? [adapter.path] : []],
    config: resized(description, model.decoder.vocabulary).config,
    layout,
    others: new Map(others.map((name) => {
      const file = shards.holders.get(name)!;
      return [unwrapped(name), { ...file.tensors.get(name)!, read: () => file.read(name) }];
    })),
    changes: plan?.changes,
    [Symbol.dispose]: () => resources.dispose(),
  };
}

/** Reads every weight once, in bounded memory, so that a NaN in the last block stops a run before its long work. */
export async function checkWeights(model: Model): Promise<void> {
  for (const [name, shape] of model.shapes) {
    if (name === "head.weight" && model.decoder.tied) continue;
    for (const rows of pieces(shape)) discard(await model.read(name, rows));
  }
}
