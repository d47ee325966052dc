/** Finds and opens the safetensors files of a checkpoint, which has either one file or numbered shards. */
import { InputError } from "../../base/errors.ts";
import type { Reporter } from "../../base/reporter.ts";
import { type Repository, statOf } from "../../formats/hub/repository.ts";
import { isRecord, readJson } from "../../formats/json.ts";
import { SafetensorsFile, type TensorInfo } from "../../formats/safetensors.ts";
import { peekAtHeader } from "../../formats/safetensors_header.ts";
import { quote } from "../config.ts";
import { listNames } from "./names.ts";

const SINGLE_FILE = "model.safetensors";
const INDEX_FILE = "model.safetensors.index.json";
const PICKLES = ["pytorch_model.bin", "pytorch_model.bin.index.json"];
const SHARD_NAME = /^(?<stem>(?:pytorch_)?model(?:\.safetensors)?)-(?<number>\d+)-of-(?<count>\d+)\.safetensors$/;

/** The open weight files of a checkpoint. */
export interface Shards extends Disposable {
  /** The files' paths, sorted by name. */
  readonly paths: string[];
  /** The file that holds each tensor, by the tensor's stored name. */
  readonly fileOf: ReadonlyMap<string, SafetensorsFile>;
}

/** Returns the sorted names of the shards that an index lists. `Repository` refuses a name that leaves its folder. */
async function listedShards(indexPath: string): Promise<string[]> {
  const index = await readJson(indexPath);
  const names = isRecord(index) && isRecord(index.weight_map) ? [...new Set(Object.values(index.weight_map))] : [];
  if (names.length === 0 || !names.every((name) => typeof name === "string")) {
    throw new InputError(`${indexPath} has no weight_map from tensors to file names. Download it again.`);
  }
  return names.sort();
}

async function numberedShards(repository: Repository): Promise<string[]> {
  return (await repository.list()).filter((name) => SHARD_NAME.test(name));
}

/** Returns the shards of a model that has no index. They must be one complete set, numbered from 0 or from 1. */
async function unindexedShards(repository: Repository): Promise<string[]> {
  const names = await numberedShards(repository);
  if (names.length === 0) throw await noWeightsError(repository);
  const { stem, number: first, count } = SHARD_NAME.exec(names[0])!.groups!;
  const nameOf = (i: number): string => `${stem}-${String(i).padStart(first.length, "0")}-of-${count}.safetensors`;
  const numberOf = (name: string): number => Number(SHARD_NAME.exec(name)!.groups!.number);
  const strays = names.filter((name) => name !== nameOf(numberOf(name)) || numberOf(name) > Number(count));
  if (strays.length > 0) {
    throw new InputError(
      `${repository.name} has no ${INDEX_FILE}, and shards of more than one set: ${listNames(strays)} beside ` +
        `${quote(names[0])}. Remove those of the other save.`,
    );
  }
  const start = Math.min(1, Number(first));
  for (let i = start; i < start + Number(count); i++) {
    if (!names.includes(nameOf(i))) throw missingShardError(repository, nameOf(i));
  }
  return names;
}

/** Whether the repository has a model's full weights, even in a format that is refused. */
export async function hasWeights(repository: Repository): Promise<boolean> {
  for (const name of [SINGLE_FILE, INDEX_FILE, ...PICKLES]) if (await repository.exists(name)) return true;
  return (await numberedShards(repository)).length > 0;
}

/** Warns if a folder has shards that are not read, as after two saves. The ignored shards may be the newer. */
export async function warnOfIgnoredShards(repository: Repository, reporter: Reporter): Promise<void> {
  if (!await statOf(repository.name)) return;
  const shards = await numberedShards(repository);
  if (shards.length === 0) return;
  if (await repository.exists(SINGLE_FILE)) {
    reporter.warn(`As in transformers, ${SINGLE_FILE} of ${repository.name} is read, and not ${listNames(shards)}.`);
    return;
  }
  const indexPath = await repository.find(INDEX_FILE);
  const listed = indexPath === undefined ? shards : await listedShards(indexPath);
  const ignored = shards.filter((name) => !listed.includes(name));
  // If there is nothing else, the index is refused as stale.
  if (ignored.length === 0 || ignored.length === shards.length) return;
  reporter.warn(
    `${INDEX_FILE} of ${repository.name} does not list ${listNames(ignored)}, so they are not read. ` +
      "If they are the newer save, delete the index and the shards that it lists.",
  );
}

/**
 * Returns the names of the weight files. It checks that all exist, so that a missing one is found before any download.
 */
async function weightFiles(repository: Repository): Promise<string[]> {
  if (await repository.exists(SINGLE_FILE)) return [SINGLE_FILE];
  const indexPath = await repository.find(INDEX_FILE);
  if (indexPath === undefined) return await unindexedShards(repository);
  const names = await listedShards(indexPath);
  for (const name of names) {
    if (await repository.exists(name)) continue;
    const shards = await numberedShards(repository);
    const unlisted = shards.filter((shard) => !names.includes(shard));
    // If only a part of another save lies beside shards that the index lists, the index is not what is wrong.
    const isStale = unlisted.length > 0 && (unlisted.length === shards.length || isWholeSet(unlisted));
    if (!isStale) throw missingShardError(repository, name);
    throw staleIndexError(repository, name, unlisted, shards.filter((shard) => names.includes(shard)));
  }
  return names;
}

function isWholeSet(shards: readonly string[]): boolean {
  return shards.every((name) => Number(SHARD_NAME.exec(name)!.groups!.count) === shards.length);
}

/** Some tools copy the index of the model that they start from, although they split the weights in their own way. */
function staleIndexError(
  repository: Repository,
  missing: string,
  unlisted: readonly string[],
  leftovers: readonly string[],
): InputError {
  const toDelete = leftovers.length > 0 ? `the index and ${listNames(leftovers)}` : "the index";
  return new InputError(
    `${INDEX_FILE} of ${repository.name} is left over from another split of the weights: it lists ${quote(missing)}, ` +
      `which is not there, and not ${listNames(unlisted)}. Delete ${toDelete}, in a local copy if the model is on ` +
      "the hub. A complete set of numbered shards needs none.",
  );
}

async function noWeightsError(repository: Repository): Promise<InputError> {
  for (const name of PICKLES) {
    if (!await repository.exists(name)) continue;
    return new InputError(
      `${repository.name} has only .bin weights (${name}), a format that can run code and is never read. ` +
        "Load the model in transformers and call save_pretrained to get safetensors.",
    );
  }
  const others = (await repository.list()).filter((name) => /\.(safetensors|gguf|pth?|onnx)$/.test(name));
  if (others.length > 0) {
    return new InputError(
      `${repository.name} has ${listNames(others)}, but no weights in the format of transformers, which are ` +
        `${SINGLE_FILE} or its numbered shards. Give the version of the model that transformers loads.`,
    );
  }
  return new InputError(`${repository.name} has no weights: neither ${SINGLE_FILE} nor ${INDEX_FILE} is there.`);
}

function missingShardError(repository: Repository, name: string): InputError {
  return new InputError(`${repository.name} is missing the shard ${quote(name)}. Download or copy the model again.`);
}

/** Yields the name, type and shape of each stored tensor, one file after the other. It downloads only their headers. */
export async function* peekAtTensors(repository: Repository): AsyncGenerator<[string, TensorInfo]> {
  for (const name of await weightFiles(repository)) {
    yield* await peekAtHeader(`${name} of ${repository.name}`, (length) => repository.readStart(name, length)) ?? [];
  }
}

/** Fetches and opens every weight file. A missing or damaged one is refused by name. */
export async function openShards(repository: Repository): Promise<Shards> {
  using opened = new DisposableStack();
  const paths: string[] = [];
  const fileOf = new Map<string, SafetensorsFile>();
  const names = await weightFiles(repository);
  for (const [i, path] of (await repository.findAll(names)).entries()) {
    if (path === undefined) throw missingShardError(repository, names[i]);
    const file = opened.use(await SafetensorsFile.open(path));
    paths.push(path);
    for (const tensor of file.tensors.keys()) {
      const other = fileOf.get(tensor);
      if (other) {
        throw new InputError(`Tensor ${quote(tensor)} is in both ${other.path} and ${path}. Save the model again.`);
      }
      fileOf.set(tensor, file);
    }
  }
  const files = opened.move();
  return { paths, fileOf, [Symbol.dispose]: () => files.dispose() };
}
