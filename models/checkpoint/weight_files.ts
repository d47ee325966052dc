import { InputError } from "../../base/errors.ts";
import type { Reporter } from "../../base/reporter.ts";
import { type Repository, statOf } from "../../formats/hub/repository.ts";
import { isRecord, readJson } from "../../formats/json.ts";
import { SafetensorsFile } from "../../formats/safetensors.ts";
import { quote } from "../config.ts";
import { listed } from "./names.ts";

const SINGLE = "model.safetensors";
const INDEX = "model.safetensors.index.json";
const PICKLES = ["pytorch_model.bin", "pytorch_model.bin.index.json"];
const NUMBERED = /^(?<stem>(?:pytorch_)?model(?:\.safetensors)?)-(?<number>\d+)-of-(?<count>\d+)\.safetensors$/;

/** The open weight files of a checkpoint. */
export interface Shards extends Disposable {
  /** In the order of their names. */
  readonly paths: string[];
  /** The file that holds each tensor. */
  readonly holders: ReadonlyMap<string, SafetensorsFile>;
}

/** The names of the shards that an index lists, sorted. The repository refuses any that leaves its folder. */
async function listedShards(indexPath: string): Promise<string[]> {
  const index = await readJson(indexPath);
  const names = isRecord(index) && isRecord(index.weight_map) ? [...new Set(Object.values(index.weight_map))] : [];
  if (names.length === 0 || !names.every((name) => typeof name === "string")) {
    throw new InputError(`${indexPath} has no weight_map from tensors to file names. Download it again.`);
  }
  return names.sort();
}

async function numberedShards(repository: Repository): Promise<string[]> {
  return (await repository.list()).filter((name) => NUMBERED.test(name));
}

/** The shards of a model without an index, which must be one whole set. Some tools count them from 0. */
async function unindexedShards(repository: Repository): Promise<string[]> {
  const names = await numberedShards(repository);
  if (names.length === 0) throw await noWeights(repository);
  const { stem, number: first, count } = NUMBERED.exec(names[0])!.groups!;
  const nameOf = (i: number): string => `${stem}-${String(i).padStart(first.length, "0")}-of-${count}.safetensors`;
  const numberOf = (name: string): number => Number(NUMBERED.exec(name)!.groups!.number);
  const others = names.filter((name) => name !== nameOf(numberOf(name)) || numberOf(name) > Number(count));
  if (others.length > 0) {
    throw new InputError(
      `${repository.name} has no ${INDEX}, and shards of more than one set: ${listed(others)} beside ` +
        `${quote(names[0])}. Remove those of the other save.`,
    );
  }
  const start = Math.min(1, Number(first));
  for (let i = start; i < start + Number(count); i++) {
    if (!names.includes(nameOf(i))) throw missingFile(repository, nameOf(i));
  }
  return names;
}

/** Whether the repository has weights of its own, usable or not. */
export async function hasWeights(repository: Repository): Promise<boolean> {
  for (const name of [SINGLE, INDEX, ...PICKLES]) if (await repository.exists(name)) return true;
  return (await numberedShards(repository)).length > 0;
}

/** A folder that was saved into twice may hold both a whole file and shards, of which either can be the newer. */
export async function warnOfIgnoredShards(repository: Repository, reporter: Reporter): Promise<void> {
  if (!await statOf(repository.name) || !await repository.exists(SINGLE)) return;
  const shards = await numberedShards(repository);
  if (shards.length === 0) return;
  reporter.warn(`As in transformers, ${SINGLE} of ${repository.name} is read, and not ${listed(shards)}.`);
}

/** The names of the weight files, all known to exist, so that a missing one is found before any is downloaded. */
async function weightFiles(repository: Repository): Promise<string[]> {
  if (await repository.exists(SINGLE)) return [SINGLE];
  const indexPath = await repository.find(INDEX);
  if (indexPath === undefined) return await unindexedShards(repository);
  const names = await listedShards(indexPath);
  for (const name of names) {
    if (!await repository.exists(name)) throw missingFile(repository, name);
  }
  return names;
}

async function noWeights(repository: Repository): Promise<InputError> {
  for (const name of PICKLES) {
    if (!await repository.exists(name)) continue;
    return new InputError(
      `${repository.name} has only .bin weights (${name}), a format that can run code and is never read. ` +
        "Load the model in transformers and call save_pretrained to get safetensors.",
    );
  }
  return new InputError(`${repository.name} has no weights: neither ${SINGLE} nor ${INDEX} is there.`);
}

function missingFile(repository: Repository, name: string): InputError {
  return new InputError(`${repository.name} is missing the shard ${quote(name)}. Download or copy the model again.`);
}

/** Fetches and opens every weight file. A missing or damaged one is refused by name. */
export async function openShards(repository: Repository): Promise<Shards> {
  using opened = new DisposableStack();
  const paths: string[] = [];
  const holders = new Map<string, SafetensorsFile>();
  const names = await weightFiles(repository);
  for (const [i, path] of (await repository.findAll(names)).entries()) {
    if (path === undefined) throw missingFile(repository, names[i]);
    const file = opened.use(await SafetensorsFile.open(path));
    paths.push(path);
    for (const tensor of file.tensors.keys()) {
      const other = holders.get(tensor);
      if (other) {
        throw new InputError(`Tensor ${quote(tensor)} is in both ${other.path} and ${path}. Save the model again.`);
      }
      holders.set(tensor, file);
    }
  }
  const files = opened.move();
  return { paths, holders, [Symbol.dispose]: () => files.dispose() };
}
