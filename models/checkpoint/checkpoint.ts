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
import { mergeAdapter } from "./merge.ts";
import type { ModelFiles } from "./model_files.ts";
import { listNames, withoutWrappers } from "./names.ts";
import { readSource, rowRanges } from "./reader.ts";
import { matchTensors } from "./tensors.ts";
import { openShards, warnOfIgnoredShards } from "./weight_files.ts";

/** An open Hugging Face checkpoint. Any LoRA adapter is merged into the weights as they are read. */
export interface Checkpoint extends Model, Disposable {
  /** The paths of the weight files, sorted by name, followed by the adapter's file. */
  readonly files: string[];
  readonly config: Config;
  /** The names of the modules in this checkpoint. */
  readonly layout: Layout;
  /**
   * The tensors outside the language model, such as a vision tower's, by their names without wrappers like `module.`.
   */
  readonly others: ReadonlyMap<string, TensorInfo & { read(): Promise<NdArray<TypedArray>> }>;
  /**
   * The changes that the adapter makes, if there is one. Together with the decoder and the files they fix every weight.
   */
  readonly changes?: MergePlan["changes"];
}

type DescribedConfig = Description & { readonly config: Config };

async function describeBase(repository: Repository): Promise<DescribedConfig> {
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

function withVocabulary(base: DescribedConfig, vocabulary: number): DescribedConfig {
  if (vocabulary === base.decoder.vocabulary) return base;
  return {
    ...base,
    decoder: { ...base.decoder, vocabulary },
    config: withTextKeys(base.config, { vocab_size: vocabulary }),
  };
}

/**
 * Describes a model from its config.json and any adapter's header. It reads none of the base's weights, so that an
 * unsupported model or adapter is refused before they are downloaded.
 */
export async function describeCheckpoint(files: ModelFiles, reporter: Reporter = silent): Promise<DescribedConfig> {
  const base = await describeBase(files.base ?? files);
  await warnOfIgnoredShards(files.base ?? files, reporter);
  if (!files.adapter) return base;
  const { vocabulary, untouched } = planMerge(files.adapter, base);
  if (untouched.length > 0) {
    reporter.warn(
      `${files.adapter.path} lacks ${listNames(untouched)}, which its config targets. These stay as they are.`,
    );
  }
  return withVocabulary(base, vocabulary);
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
      return await readSource(shards.fileOf.get(source.name)!, source, rows);
    },
    readAhead(names): void {
      const storedNames = new Set(names.flatMap((name) => sources.get(name)?.name ?? []));
      const namesByFile = Map.groupBy(storedNames, (name) => shards.fileOf.get(name)!);
      for (const [file, namesInFile] of namesByFile) file.readAhead(namesInFile);
    },
  };
  let model = base;
  let plan: MergePlan | undefined;
  if (adapter) {
    plan = planMerge(adapter, { ...description, decoder: base.decoder });
    const adapterFile = opened.use(await SafetensorsFile.open(adapter.path));
    model = await mergeAdapter(base, adapterFile, plan);
  }
  const resources = opened.move();
  return {
    ...model,
    files: adapter ? [...shards.paths, adapter.path] : shards.paths,
    config: withVocabulary(description, model.decoder.vocabulary).config,
    layout,
    others: new Map(others.map((name) => {
      const file = shards.fileOf.get(name)!;
      return [withoutWrappers(name), { ...file.tensors.get(name)!, read: () => file.read(name) }];
    })),
    changes: plan?.changes,
    [Symbol.dispose]: () => resources.dispose(),
  };
}

/** Reads every weight once, in bounded memory, so that a NaN in the last block stops a run before its long work. */
export async function checkWeights(model: Model): Promise<void> {
  for (const [name, shape] of model.shapes) {
    if (name === "head.weight" && model.decoder.tied) continue;
    for (const rows of rowRanges(shape)) discard(await model.read(name, rows));
  }
}
