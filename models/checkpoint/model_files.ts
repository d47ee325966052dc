/** Finds the files of the model that a user means: an adapter's lie in two places. */
import { join } from "node:path";
import { InputError, messageOf } from "../../base/errors.ts";
import type { Reporter } from "../../base/reporter.ts";
import { openRepository, type Repository, type RepositoryOptions, statOf } from "../../formats/hub/repository.ts";
import { canonicalJson } from "../../formats/json.ts";
import { SafetensorsFile } from "../../formats/safetensors.ts";
import { type Config, quote, readConfig } from "../config.ts";
import { describeConfig } from "../families/registry.ts";
import { type BaseName, baseOf, describeLora } from "./adapter_config.ts";
import type { Adapter } from "./adapter_tensors.ts";
import { listed } from "./names.ts";
import { hasWeights } from "./weight_files.ts";

const [CONFIG, TENSORS, PICKLE] = ["adapter_config.json", "adapter_model.safetensors", "adapter_model.bin"];

/** Each of these holds a whole vocabulary, so one of an adapter's replaces all of its base's. */
const VOCABULARY = ["tokenizer.json", "tokenizer.model", "vocab.json", "merges.txt"];

/** What is saved with a tokenizer_config.json and would override it, so the base's must not join an adapter's. */
const TOKENIZER_SETTINGS = /^(special_tokens_map\.json|added_tokens\.json|chat_template\.|additional_chat_templates)/;

/** A model's files. Where an adapter and its base both have one, it is the adapter's, but for config.json. */
export interface ModelFiles extends Repository {
  /** Where config.json and the weights are, if that is another place. */
  readonly base?: Repository;
  /** What is to be merged into the weights. */
  readonly adapter?: Adapter;
  /** Whether any adapter is to be left out. */
  readonly baseAlone?: boolean;
}

/** Opens a folder or a hub id. Of all weights it fetches only an adapter's, which is refused if it cannot be merged. */
export async function openModelFiles(
  { model, adapter: merges = true }: { readonly model: string; readonly adapter?: boolean },
  options: RepositoryOptions,
): Promise<ModelFiles> {
  const { reporter } = options;
  const own = await openRepository(model, options);
  const path = await own.find(CONFIG);
  if (path === undefined) {
    if (merges && await statOf(model)) await noticeStrayAdapters(own, reporter);
    return { ...own, baseAlone: !merges };
  }
  const source = `${CONFIG} of ${model}`;
  const named = await readConfig(path, source, baseOf);
  const beside = await own.exists("config.json") && await hasWeights(own);
  if (!merges) return { ...beside ? own : await openBase(own, named, options), baseAlone: true };

  const adapter = { lora: await readConfig(path, source, describeLora).catch(offerBase), ...await headerOf(own) };
  const base = beside && await isOwnBase(own, named, options) ? own : await openBase(own, named, options);
  if (base === own) {
    reporter.info(`Merging the adapter in ${model} into the weights beside it. If they have it, give --no-adapter.`);
    return { ...own, adapter };
  }
  reporter.info(`Merging the adapter in ${model} into ${base.name}.`);
  await warnOfOtherConfig(own, base, reporter);
  return { ...await overlay(own, base), base, adapter };
}

function offerBase(error: unknown): never {
  throw error instanceof InputError ? new InputError(`${error.message} --no-adapter takes the base alone.`) : error;
}

async function headerOf(own: Repository): Promise<Pick<Adapter, "path" | "tensors">> {
  const path = await own.find(TENSORS);
  if (path === undefined) {
    const cause = await own.exists(PICKLE)
      ? `has its adapter in ${PICKLE}, a format that can run code and is never read. Save it again with peft`
      : `has ${CONFIG} but no ${TENSORS}. Copy that too`;
    throw new InputError(`${own.name} ${cause}, or give --no-adapter for the base alone.`);
  }
  using file = await SafetensorsFile.open(path);
  return { path, tensors: file.tensors };
}

/** A folder is looked for from where the command was typed, as peft does, and then from the adapter's. */
async function locate(own: Repository, { name, revision }: BaseName, options: RepositoryOptions): Promise<Repository> {
  for (const folder of [name, ...await statOf(own.name) ? [join(own.name, name)] : []]) {
    if (await statOf(join(folder, "config.json"))) return await openRepository(folder, options);
  }
  const base = await openRepository(revision && !await statOf(name) ? `${name}@${revision}` : name, options);
  if (!await base.exists("config.json")) throw new InputError(`${name} has no config.json.`);
  return base;
}

/**
 * Whether the weights beside an adapter are its base. As in transformers, a folder's are, and on the hub the named base
 * comes first: weights that were uploaded with an adapter often have it merged.
 */
async function isOwnBase(own: Repository, named: BaseName | undefined, options: RepositoryOptions): Promise<boolean> {
  if (!named || named.name === own.name.split("@")[0] || await statOf(own.name)) return true;
  try {
    await locate(own, named, options);
    return false;
  } catch (error) {
    if (!(error instanceof InputError)) throw error;
    options.reporter.warn(`${error.message} The weights beside the adapter are taken for its base instead.`);
    return true;
  }
}

async function openBase(own: Repository, named: BaseName | undefined, options: RepositoryOptions): Promise<Repository> {
  const advice = `Set base_model_name_or_path in the adapter's ${CONFIG} to the folder or hub id of its plain base.`;
  if (!named) throw new InputError(`${own.name} is an adapter that names no base. ${advice}`);
  try {
    const base = await locate(own, named, options);
    if (await base.exists(CONFIG)) throw new InputError("It has an adapter of its own, and only one is merged.");
    await readConfig((await base.find("config.json"))!, "Its config.json", describeConfig);
    return base;
  } catch (error) {
    if (!(error instanceof InputError)) throw error;
    throw new InputError(
      `${own.name} is an adapter whose base ${quote(named.name)} cannot be used. ${error.message} ${advice}`,
    );
  }
}

async function overlay(own: Repository, base: Repository): Promise<Repository> {
  const hasVocabulary = (await Array.fromAsync(VOCABULARY, (file) => own.exists(file))).includes(true);
  const hasSettings = await own.exists("tokenizer_config.json");
  const isOwnOnly = (file: string): boolean =>
    (hasVocabulary && VOCABULARY.includes(file)) || (hasSettings && TOKENIZER_SETTINGS.test(file));
  const holderOf = async (file: string): Promise<Repository> =>
    file !== "config.json" && (isOwnOnly(file) || await own.exists(file)) ? own : base;
  const find: Repository["find"] = async (file) => await (await holderOf(file)).find(file);
  return {
    name: own.name,
    find,
    findAll: (files) => Array.fromAsync(files, find),
    exists: async (file) => await (await holderOf(file)).exists(file),
    list: async (folder = "") =>
      [...new Set([...await own.list(folder), ...isOwnOnly(folder) ? [] : await base.list(folder)])].sort(),
  };
}

/** Some trainers save config.json beside an adapter. peft never reads it. */
async function warnOfOtherConfig(own: Repository, base: Repository, reporter: Reporter): Promise<void> {
  if (!await own.exists("config.json")) return;
  const gist = (config: Config): string => {
    const { decoder } = describeConfig({ ...config, quantization_config: null });
    return canonicalJson([{ ...decoder, vocabulary: 0 }, config.eos_token_id ?? null]);
  };
  const [mine, theirs] = await Array.fromAsync(
    [own, base],
    async (files) => readConfig((await files.find("config.json"))!, files.name, gist).catch(messageOf),
  );
  if (mine !== theirs) {
    reporter.warn(`config.json of ${own.name} differs from its base's. As in peft, the base's counts.`);
  }
}

/** Refuses an adapter's tensors without their config, and names adapters one folder down, as peft and Trainer save them. */
async function noticeStrayAdapters(own: Repository, reporter: Reporter): Promise<void> {
  const entries = await own.list();
  const orphan = [TENSORS, PICKLE].find((file) => entries.includes(file));
  if (orphan) {
    throw new InputError(`${own.name} has ${orphan} but no ${CONFIG}. Copy that too, or give --no-adapter.`);
  }
  const found = await Array.fromAsync(entries, (name) => statOf(join(own.name, name, CONFIG)).catch(() => undefined));
  const folders = entries.filter((_, i) => found[i]);
  if (folders.length === 0) return;
  const advice = `has adapters in ${listed(folders)}. To merge one, give its folder as --model.`;
  if (!await own.exists("config.json")) throw new InputError(`${own.name} is no model, but ${advice}`);
  reporter.warn(`${own.name} is taken as it is. It ${advice}`);
}
