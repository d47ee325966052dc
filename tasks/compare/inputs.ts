/** Finds the models that the paths given to `compare` stand for, and checks each against the source. */
import { join } from "node:path";
import { InputError } from "../../base/errors.ts";
import { readGgufHeader } from "../../formats/gguf.ts";
import { statOf } from "../../formats/hub/repository.ts";
import type { Candidate, Source } from "./candidate.ts";
import { checkpointCandidate } from "./checkpoint.ts";
import { ggufCandidate, holdsLanguageModel } from "./gguf.ts";
import { distinctNames } from "./names.ts";
import { onnxCandidate } from "./onnx.ts";

/** Matches the names of a split model's files after the first. */
const LATER_SPLIT = /-(?!00001)\d{5}-of-\d{5}\.gguf$/;
/** llama.cpp's converter starts the name of a file that holds only a drafter with this. */
const DRAFTER_PREFIX = "mtp-";
const SAFETENSORS_WEIGHTS = /^model.*\.safetensors$/;
const ONNX_FOLDER = "onnx";
/** A module of sentence-transformers, such as 2_Dense, may have weights, but is only a part of a model. */
const SENTENCE_MODULE_FOLDER = /^\d+_[A-Z][a-z]/;

/** A model to score. */
export interface Input extends Candidate {
  /** The last part of its path, or more of the path where that tells two files apart. */
  readonly name: string;
  /** Such a name for the given folder in which it was found, if that holds several models. */
  readonly ladder?: string;
}

interface Found extends Candidate {
  /** The folder among the given paths in which it was found, if that holds several models. */
  readonly ladder?: string;
}

/** Gives the models in the order of `paths`, and those of a folder by rising size. A split model counts once. */
export async function findInputs(paths: readonly string[], source: Source): Promise<Input[]> {
  const inputs: Found[] = [];
  for (const path of paths) {
    const info = await statOf(path);
    if (!info) throw new InputError(`${path} does not exist. Give GGUF files or exported folders on this machine.`);
    if (info.isDirectory) {
      inputs.push(...await inputsInFolder(path, source));
      continue;
    }
    // A shell's pattern such as *.gguf lists all files of a split model.
    const isListed = LATER_SPLIT.test(path) && inputs.some(({ files }) => files.includes(path));
    if (!isListed) inputs.push(await fileCandidate(path, source));
  }
  const names = distinctNames(inputs.map(({ path }) => path));
  const pathNames = distinctNames(paths);
  return inputs.map(({ ladder, ...input }, index) => (
    { ...input, name: names[index], ladder: ladder && pathNames[paths.indexOf(ladder)] }
  ));
}

async function fileCandidate(path: string, source: Source): Promise<Candidate> {
  if (path.endsWith(".onnx")) return await onnxCandidate(path, source);
  if (path.endsWith(".safetensors")) throw new InputError(`${path} needs the config.json beside it. Give its folder.`);
  return ggufCandidate(await readGgufHeader(path), source);
}

/** Publishers keep split files in folders of their own, and so does a ladder its rungs. So those are searched. */
async function inputsInFolder(folder: string, source: Source): Promise<Found[]> {
  const candidates = await candidatesIn(folder, source);
  for (const name of await namesIn(folder)) {
    if (name === ONNX_FOLDER || SENTENCE_MODULE_FOLDER.test(name)) continue;
    const path = join(folder, name);
    if ((await statOf(path))?.isDirectory) candidates.push(...await candidatesIn(path, source));
  }
  if (candidates.length === 0) {
    throw new InputError(`${folder} holds no model to score: no GGUF file, no model*.safetensors and no ONNX graph.`);
  }
  const ladder = candidates.length > 1 ? folder : undefined;
  return candidates.sort((a, b) => a.bytes - b.bytes).map((candidate) => ({ ...candidate, ladder }));
}

/** The models that lie directly in a folder, or in its folder of ONNX graphs. */
async function candidatesIn(folder: string, source: Source): Promise<Candidate[]> {
  const names = await namesIn(folder);
  const candidates: Candidate[] = [];
  for (const name of names) {
    const path = join(folder, name);
    if (name === ONNX_FOLDER && (await statOf(path))?.isDirectory) candidates.push(...await candidatesIn(path, source));
    if (name.endsWith(".onnx")) candidates.push(await onnxCandidate(path, source));
    if (!/\.gguf$/i.test(name) || name.startsWith(DRAFTER_PREFIX)) continue;
    if (LATER_SPLIT.test(name) && candidates.some(({ files }) => files.includes(path))) continue;
    const header = await readGgufHeader(path);
    if (holdsLanguageModel(header)) candidates.push(ggufCandidate(header, source));
  }
  if (names.some((name) => SAFETENSORS_WEIGHTS.test(name))) candidates.push(await checkpointCandidate(folder, source));
  return candidates;
}

/** The sorted names in a folder, without hidden ones. */
async function namesIn(folder: string): Promise<string[]> {
  const names = await Array.fromAsync(Deno.readDir(folder), ({ name }) => name);
  return names.filter((name) => !name.startsWith(".")).sort();
}
