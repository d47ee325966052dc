/**
 * Finds the files of the model that a user names. For a LoRA adapter, they are partly its own and partly its base's.
 */
import { join } from "node:path";
import { InputError, messageOf } from "../../base/errors.ts";
import type { Reporter } from "../../base/reporter.ts";
import {
  byPath,
  type ListedFile,
  openRepository,
  type Repository,
  type RepositoryOptions,
  statOf,
} from "../../formats/hub/repository.ts";
import { canonicalJson } from "../../formats/json.ts";
import { SafetensorsFile } from "../../formats/safetensors.ts";
import { type Config, quote, readConfig } from "../config.ts";
import { describeConfig } from "../families/registry.ts";
import { type BaseName, baseOf, describeLora } from "./adapter_config.ts";
import type { Adapter } from "./adapter_index.ts";
import { type BaseFiles, describeBase } from "./description.ts";
import { listNames } from "./names.ts";
import { hasWeights } from "./weight_files.ts";

const ADAPTER_CONFIG = "adapter_config.json";
const ADAPTER_WEIGHTS = "adapter_model.safetensors";
const ADAPTER_PICKLE = "adapter_model.bin";

/** The files that define a vocabulary. If an adapter has any of them, none is taken from its base. */
const VOCABULARY_FILES = ["tokenizer.json", "tokenizer.model", "vocab.json", "merges.txt", "tekken.json"];

/** The files that override tokenizer_config.json. If an adapter has that file, none of these is taken from its base. */
const TOKENIZER_SETTINGS = /^(special_tokens_map\.json|added_tokens\.json|chat_template\.|additional_chat_templates)/;

/** The files of a model. If an adapter and its base both have a file, the adapter's is used, except for config.json. */
export interface ModelFiles extends BaseFiles {
  /** The repository with config.json and the weights, if the model is an adapter whose base lies elsewhere. */
  readonly base?: Repository;
  /** The adapter to merge into the weights. */
  readonly adapter?: Adapter;
  /** Whether the user gave `--no-adapter`, so that any adapter's tensors among the weights are ignored. */
  readonly baseAlone?: boolean;
}

/**
 * Opens a folder or a hub id. It fetches an adapter's weights, and refuses an adapter that cannot be merged, but it
 * does not fetch the base model's weights.
 */
export async function openModelFiles(
  { model, adapter: wantsAdapter = true }: { readonly model: string; readonly adapter?: boolean },
  options: RepositoryOptions,
): Promise<ModelFiles> {
  const { reporter } = options;
  const repository = await openRepository(model, options);
  const configPath = await repository.find(ADAPTER_CONFIG);
  if (configPath === undefined) {
    if (wantsAdapter && await statOf(model)) await checkForStrayAdapters(repository, reporter);
    return { ...repository, baseAlone: !wantsAdapter };
  }
  const configLabel = `${ADAPTER_CONFIG} of ${model}`;
  const baseName = await readConfig(configPath, configLabel, baseOf);
  const hasFullModel = await repository.exists("config.json") && await hasWeights(repository);
  if (!wantsAdapter) {
    const base = hasFullModel ? repository : await openBase(repository, baseName, options);
    return { ...base, baseAlone: true };
  }

  const lora = await readConfig(configPath, configLabel, describeLora).catch(suggestNoAdapter);
  const adapter = { lora, ...await readAdapterHeader(repository) };
  if (hasFullModel && await isBaseBesideAdapter(repository, baseName, options)) {
    reporter.info(`Merging the adapter in ${model} into the weights beside it. If they have it, give --no-adapter.`);
    return { ...repository, adapter };
  }
  const base = await openBase(repository, baseName, options);
  reporter.info(`Merging the adapter in ${model} into ${base.name}.`);
  await warnIfConfigsDiffer(repository, base, reporter);
  return { ...await overlay(repository, base), base, adapter };
}

function suggestNoAdapter(error: unknown): never {
  throw error instanceof InputError ? new InputError(`${error.message} --no-adapter takes the base alone.`) : error;
}

async function readAdapterHeader(adapter: Repository): Promise<Pick<Adapter, "path" | "tensors">> {
  const path = await adapter.find(ADAPTER_WEIGHTS);
  if (path === undefined) {
    const cause = await adapter.exists(ADAPTER_PICKLE)
      ? `has its adapter in ${ADAPTER_PICKLE}, a format that can run code and is never read. Save it again with peft`
      : `has ${ADAPTER_CONFIG} but no ${ADAPTER_WEIGHTS}. Copy that too`;
    throw new InputError(`${adapter.name} ${cause}, or give --no-adapter for the base alone.`);
  }
  using file = await SafetensorsFile.open(path);
  return { path, tensors: file.tensors };
}

/**
 * Opens the base that an adapter names. The name is first tried as a folder relative to the working directory, as in
 * peft, then as a folder relative to the adapter, and last as a hub id.
 */
async function locateBase(adapter: Repository, baseName: BaseName, options: RepositoryOptions): Promise<Repository> {
  const { name, revision } = baseName;
  const folders = [name];
  if (await statOf(adapter.name)) folders.push(join(adapter.name, name));
  for (const folder of folders) {
    if (await statOf(join(folder, "config.json"))) return await openRepository(folder, options);
  }
  const id = revision && !await statOf(name) ? `${name}@${revision}` : name;
  const base = await openRepository(id, options);
  if (!await base.exists("config.json")) throw new InputError(`${name} has no config.json.`);
  return base;
}

/**
 * Whether the full weights in an adapter's repository are its base. As in transformers, they are in a local folder. On
 * the hub the base that the adapter names is preferred, because weights uploaded with an adapter often have it merged.
 */
async function isBaseBesideAdapter(
  adapter: Repository,
  baseName: BaseName | undefined,
  options: RepositoryOptions,
): Promise<boolean> {
  const idWithoutRevision = adapter.name.split("@")[0];
  if (!baseName || baseName.name === idWithoutRevision || await statOf(adapter.name)) return true;
  try {
    await locateBase(adapter, baseName, options);
    return false;
  } catch (error) {
    if (!(error instanceof InputError)) throw error;
    options.reporter.warn(`${error.message} The weights beside the adapter are taken for its base instead.`);
    return true;
  }
}

/** Opens an adapter's base, and refuses one that is missing, unsupported or itself an adapter. */
async function openBase(
  adapter: Repository,
  baseName: BaseName | undefined,
  options: RepositoryOptions,
): Promise<Repository> {
  const advice =
    `Set base_model_name_or_path in the adapter's ${ADAPTER_CONFIG} to the folder or hub id of its plain base.`;
  if (!baseName) throw new InputError(`${adapter.name} is an adapter that names no base. ${advice}`);
  try {
    const base = await locateBase(adapter, baseName, options);
    if (await base.exists(ADAPTER_CONFIG)) {
      throw new InputError("It has an adapter of its own, and only one is merged.");
    }
    await describeBase(base, "Its config.json");
    return base;
  } catch (error) {
    if (!(error instanceof InputError)) throw error;
    throw new InputError(
      `${adapter.name} is an adapter whose base ${quote(baseName.name)} cannot be used. ${error.message} ${advice}`,
    );
  }
}

/** Returns a repository that has the adapter's files, and the base's where the adapter has none. */
async function overlay(adapter: Repository, base: Repository): Promise<Repository> {
  const hasVocabulary = (await Array.fromAsync(VOCABULARY_FILES, (file) => adapter.exists(file))).includes(true);
  const hasSettings = await adapter.exists("tokenizer_config.json");
  const isHiddenInBase = (file: string): boolean =>
    (hasVocabulary && VOCABULARY_FILES.includes(file)) || (hasSettings && TOKENIZER_SETTINGS.test(file));
  const repositoryOf = async (file: string): Promise<Repository> => {
    if (file === "config.json") return base;
    return isHiddenInBase(file) || await adapter.exists(file) ? adapter : base;
  };
  const find: Repository["find"] = async (file) => await (await repositoryOf(file)).find(file);
  return {
    name: adapter.name,
    find,
    findAll: (files) => Array.fromAsync(files, find),
    readStart: async (file, length) => await (await repositoryOf(file)).readStart(file, length),
    exists: async (file) => await (await repositoryOf(file)).exists(file),
    async list(folder = ""): Promise<string[]> {
      const adapterFiles = await adapter.list(folder);
      const baseFiles = isHiddenInBase(folder) ? [] : await base.list(folder);
      return [...new Set([...adapterFiles, ...baseFiles])].sort();
    },
    async listFiles(): Promise<ListedFile[]> {
      const adapterFiles = (await adapter.listFiles()).filter(({ path }) => path !== "config.json");
      const adapterPaths = new Set(adapterFiles.map(({ path }) => path));
      const baseFiles = (await base.listFiles()).filter(({ path }) => !adapterPaths.has(path) && !isHiddenInBase(path));
      return [...adapterFiles, ...baseFiles].sort(byPath);
    },
  };
}

/** Some trainers save a config.json beside an adapter. peft never reads it, so a difference only gets a warning. */
async function warnIfConfigsDiffer(adapter: Repository, base: Repository, reporter: Reporter): Promise<void> {
  if (!await adapter.exists("config.json")) return;
  const adapterSummary = await summarizeConfig(adapter);
  const baseSummary = await summarizeConfig(base);
  if (adapterSummary !== baseSummary) {
    reporter.warn(`config.json of ${adapter.name} differs from its base's. As in peft, the base's counts.`);
  }
}

/**
 * Returns what a repository's config.json says about the model's behaviour, as text to compare. It leaves out the size
 * of the vocabulary and any quantization, which training often changes. For an invalid config it returns the error.
 */
async function summarizeConfig(repository: Repository): Promise<string> {
  const summarize = (config: Config): string => {
    const { decoder } = describeConfig(config);
    return canonicalJson([{ ...decoder, vocabulary: 0 }, config.eos_token_id ?? null]);
  };
  const path = (await repository.find("config.json"))!;
  return await readConfig(path, repository.name, summarize).catch(messageOf);
}

/**
 * Checks a folder that has no adapter_config.json. It refuses an adapter's weights without their config, and points out
 * adapters one folder down, where peft and transformers' Trainer save them.
 */
async function checkForStrayAdapters(folder: Repository, reporter: Reporter): Promise<void> {
  const entries = await folder.list();
  const orphan = [ADAPTER_WEIGHTS, ADAPTER_PICKLE].find((file) => entries.includes(file));
  if (orphan) {
    throw new InputError(`${folder.name} has ${orphan} but no ${ADAPTER_CONFIG}. Copy that too, or give --no-adapter.`);
  }
  const subfolders: string[] = [];
  for (const entry of entries) {
    const config = await statOf(join(folder.name, entry, ADAPTER_CONFIG)).catch(() => undefined);
    if (config) subfolders.push(entry);
  }
  if (subfolders.length === 0) return;
  const advice = `has adapters in ${listNames(subfolders)}. To merge one, give its folder as --model.`;
  if (!await folder.exists("config.json")) throw new InputError(`${folder.name} is no model, but ${advice}`);
  reporter.warn(`${folder.name} is taken as it is. It ${advice}`);
}
