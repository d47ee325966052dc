import { discard, type NdArray, type TypedArray } from "../../base/array.ts";
import { type Reporter, silent } from "../../base/reporter.ts";
import { type RowRange, SafetensorsFile, type TensorInfo } from "../../formats/safetensors.ts";
import type { Config } from "../config.ts";
import type { Model } from "../decoder.ts";
import type { Layout } from "../families/layout.ts";
import { withoutTowers, withTextKeys } from "../families/nested.ts";
import { type MergePlan, planMerge } from "./adapter_tensors.ts";
import { describeBase, type DescribedConfig } from "./description.ts";
import { mergeAdapter } from "./merge.ts";
import type { ModelFiles } from "./model_files.ts";
import { listNames, outsideLanguageModel } from "./names.ts";
import type { BlockSize } from "./quantized/config.ts";
import { decodeTensors, type SourceQuantization } from "./quantized/decode.ts";
import { readSource, readSourceHalves, rowRanges, TransposeCache } from "./reader.ts";
import { isSavedByMlx } from "./saved_by_mlx.ts";
import { checkExpertCount, checkSizes } from "./sizes.ts";
import { matchTensors } from "./tensors.ts";
import { refuseUnfinished } from "./unfinished.ts";
import { openShards, warnOfIgnoredShards } from "./weight_files.ts";

/** An open Hugging Face checkpoint. Weights are decoded if they are quantized, and merged with any LoRA adapter. */
export interface Checkpoint extends Model, Disposable {
  /** The paths of the weight files, sorted by name, followed by the adapter's file. */
  readonly files: string[];
  /** The config of the decoded model, which names no quantization. */
  readonly config: Config;
  /** How the stored weights are quantized. It is absent if they are all floats. */
  readonly sourceQuantization?: SourceQuantization;
  /** If they are quantized, the sizes of the blocks that share a scale. The files alone may leave those open. */
  readonly scaleBlockSizes?: readonly BlockSize[];
  /** The names of the modules in this checkpoint, or those that transformers gives them if MLX has saved it. */
  readonly layout: Layout;
  /**
   * The tensors outside the language model, such as a vision tower's, by their names without wrappers like `module.`.
   */
  readonly others: ReadonlyMap<string, TensorInfo & { read(rows?: RowRange): Promise<NdArray<TypedArray>> }>;
  /**
   * The changes that the adapter makes, if there is one. Together with the decoder and the files they fix every weight.
   */
  readonly changes?: MergePlan["changes"];
  /** Takes the result of a `HalvesScan` of one of the `files`. */
  noteScan(path: string, finiteFrom: number): void;
  /** Whether such a scan has shown that a tensor is finite. It shows nothing about a decoded or merged weight. */
  isKnownFinite(name: string): boolean;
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
 * unsupported model or adapter is refused before they are downloaded. With `needsWeights`, it also checks that they
 * exist, and that their headers agree with the config.
 */
export async function describeCheckpoint(
  files: ModelFiles,
  reporter: Reporter = silent,
  { needsWeights = false } = {},
): Promise<DescribedConfig> {
  const repository = files.base ?? files;
  const base = await describeBase(repository);
  if (needsWeights) await checkSizes(repository, base);
  checkExpertCount(repository, base.decoder);
  await warnOfIgnoredShards(repository, reporter);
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
  checkExpertCount(repository, description.decoder);
  using opened = new DisposableStack();
  const shards = opened.use(await openShards(repository));
  const { fileOf, quantization, scaleBlockSizes } = await decodeTensors(shards.fileOf, description.quantizationConfig);
  const hasMlxMetadata = shards.fileOf.values().some(({ metadata }) => metadata.format === "mlx");
  const savedByMlx = isSavedByMlx(description, fileOf, hasMlxMetadata || quantization?.method === "mlx");
  const matched = await matchTensors(repository.name, description, fileOf, { baseAlone, savedByMlx });
  const { sources, dtype, tied, layout, others } = matched;
  refuseUnfinished(description.decoder, sources, fileOf);
  const transposes = opened.use(new TransposeCache());
  const base: Model = {
    decoder: { ...description.decoder, tied },
    dtype,
    shapes: new Map([...sources].map(([name, { shape }]) => [name, shape])),
    async read(name, rows) {
      const source = sources.get(name);
      if (!source) throw new RangeError(`${repository.name} has no tensor "${name}".`);
      return await readSource(fileOf.get(source.name)!, source, rows, transposes);
    },
    async readHalves(name, rows) {
      const source = sources.get(name);
      return source && await readSourceHalves(fileOf.get(source.name)!, source, rows);
    },
    readAhead(names): void {
      const storedNames = new Set(names.flatMap((name) => sources.get(name)?.name ?? []));
      const namesByFile = Map.groupBy(storedNames, (name) => fileOf.get(name)!);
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
  const { config } = withVocabulary(description, model.decoder.vocabulary);
  const resources = opened.move();
  return {
    ...model,
    files: adapter ? [...shards.paths, adapter.path] : shards.paths,
    config: savedByMlx ? withoutTowers(config, description.decoder.tied) : config,
    sourceQuantization: quantization,
    scaleBlockSizes,
    layout,
    others: new Map(others.map((name) => {
      const file = fileOf.get(name)!;
      return [outsideLanguageModel(name), {
        ...file.tensors.get(name)!,
        read: (rows?: RowRange) => file.read(name, rows),
      }];
    })),
    changes: plan?.changes,
    noteScan: (path, finiteFrom) => shards.fileOf.values().find((file) => file.path === path)?.noteScan(finiteFrom),
    isKnownFinite(name): boolean {
      if (adapter) return false;
      const storedName = sources.get(name)!.name;
      return fileOf.get(storedName)!.isKnownFinite?.(storedName) ?? false;
    },
    [Symbol.dispose]: () => resources.dispose(),
  };
}

/** The checkpoints that have passed `checkWeights`. Several runs may share one. */
const checkedModels = new WeakSet<Checkpoint>();

/**
 * Reads every weight that is not known to be finite, in bounded memory, so that a NaN in the last block stops a run
 * before its long work.
 */
export async function checkWeights(model: Checkpoint): Promise<void> {
  if (checkedModels.has(model)) return;
  for (const [name, shape] of model.shapes) {
    const isTiedHead = name === "head.weight" && model.decoder.tied;
    if (isTiedHead || model.isKnownFinite(name)) continue;
    for (const rows of rowRanges(shape)) discard(await model.readHalves?.(name, rows) ?? await model.read(name, rows));
  }
  checkedModels.add(model);
}
