/** Takes a GGUF file as a version of the source: checks its header against the source, and finds each tensor in it. */
import { InputError } from "../../base/errors.ts";
import { ggmlTypeName, type GgufHeader } from "../../formats/gguf.ts";
import { listNames } from "../../models/checkpoint/names.ts";
import type { Decoder } from "../../models/decoder.ts";
import type { GgufArchitecture } from "../../models/families/gguf.ts";
import { arrangementOf } from "../../models/families/gguf_arrangement.ts";
import { type TensorSource, tensorSources } from "../../models/families/layout.ts";
import { ggufArchitectureOf } from "../../models/families/registry.ts";
import { layoutOf, sizeMetadata } from "../export/gguf/architecture.ts";
import { ggufRope } from "../export/gguf/rope.ts";
import { type Candidate, otherModelError, type Source } from "./candidate.ts";
import { openGgufNetwork, READABLE_TYPES, storedBytes } from "./gguf_network.ts";
import { checkVocabulary } from "./vocabulary.ts";

/** The modules that llama.cpp's converter may fuse, which llama.cpp then takes in the place of the separate ones. */
const FUSED_MODULES = [
  { name: "attn_qkv", parts: ["attn_q", "attn_k", "attn_v"] },
  { name: "ffn_gate_up_exps", parts: ["ffn_gate_exps", "ffn_up_exps"] },
];

/** The sizes that the tensors' shapes settle, or that a publisher may change without changing a short text's logits. */
const UNCHECKED_SIZES = /^(vocab_size|context_length|block_count|(\w+_)?feed_forward_length)$/;

/** The tensors whose rows are token ids. The converter pads some vocabularies, and trims the padding of others. */
const BY_TOKEN = ["embedding", "head.weight", "layerInputs.table"];

/** RoPE's factors, for which the source's config stands, and the last layers of rerankers and embedders. */
const IGNORED_TENSORS = /^(rope_|cls\.|dense_\d\.)/;

/** Throws an `InputError` that names the cause if the file is of another model, or has a type that cannot be read. */
export function ggufCandidate(header: GgufHeader, source: Source): Candidate {
  const [path] = header.paths;
  const architecture = architectureOf(header, source);
  checkMetadata(header, architecture, source);
  const sources = locateTensors(header, architecture, source);
  checkShapes(header, sources, source);
  checkUnusedTensors(header, sources, source);
  checkTypes(header, sources);
  const tokens = header.metadata["tokenizer.ggml.tokens"];
  if (!Array.isArray(tokens)) throw new InputError(`${path} has no tokenizer, so its token ids have no known meaning.`);
  checkVocabulary(path, tokens, source);

  const decoder = decoderOf(header, sources, source);
  // The metadata, whose vocabulary is large, is not kept.
  const contents = { paths: header.paths, tensors: header.tensors, decoder, sources };
  return {
    path,
    format: "gguf",
    bytes: header.bytes,
    files: header.paths,
    vocabulary: decoder.vocabulary,
    bos: addedBosOf(header),
    notes: [],
    open: () => openGgufNetwork(contents),
  };
}

function addedBosOf({ metadata }: GgufHeader): number | undefined {
  const id = metadata["tokenizer.ggml.bos_token_id"];
  return metadata["tokenizer.ggml.add_bos_token"] === true && typeof id === "number" ? id : undefined;
}

/** The source's decoder with the file's head, and with only the token ids that both have. */
function decoderOf(header: GgufHeader, sources: ReadonlyMap<string, TensorSource>, { decoder }: Source): Decoder {
  const embedding = sources.get("embedding")!;
  const head = sources.get("head.weight")!;
  const rowCounts = [embedding, head].map(({ name }) => header.tensors.get(name)!.shape[0]);
  return { ...decoder, vocabulary: Math.min(decoder.vocabulary, ...rowCounts), tied: head === embedding };
}

/** Whether a GGUF file holds a language model, and not an `mmproj`, an adapter or an importance matrix. */
export function holdsLanguageModel({ metadata }: GgufHeader): boolean {
  return (metadata["general.type"] ?? "model") === "model" && metadata["general.architecture"] !== "clip";
}

function architectureOf(header: GgufHeader, source: Source): GgufArchitecture {
  const { paths: [path], metadata } = header;
  const { family } = source.decoder;
  if (!holdsLanguageModel(header)) {
    throw new InputError(`${path} holds no language model: its type is ${metadata["general.type"] ?? "mmproj"}.`);
  }
  const architecture = ggufArchitectureOf(source.decoder);
  if (!architecture) throw new InputError(`Cannot read ${path}: GGUF files of ${family} models are not supported.`);
  const found = metadata["general.architecture"];
  if (found !== architecture.name) {
    throw otherModelError(path, source, `its architecture is ${found}, not ${architecture.name}`);
  }
  return architecture;
}

/** The forward pass follows the source's config, so it must be the one that llama.cpp would run for this file. */
function checkMetadata({ paths: [path], metadata }: GgufHeader, architecture: GgufArchitecture, source: Source): void {
  const valueOf = (key: string): unknown => metadata[`${architecture.name}.${key}`];
  const check = (label: string, found: unknown, expected: unknown): void => {
    if (typeof found !== "number" || typeof expected !== "number") return;
    // The file holds a float as f32.
    if (Math.abs(found - expected) <= 1e-5 * Math.abs(expected)) return;
    throw otherModelError(path, source, `its ${label} is ${shown(found)}, not ${shown(expected)}`);
  };
  const drafterBlocks = Number(valueOf("nextn_predict_layers") ?? 0);
  check("number of blocks", Number(valueOf("block_count")) - drafterBlocks, source.decoder.layers);
  for (const [key, expected] of Object.entries(sizeMetadata(architecture, source.decoder))) {
    if (!UNCHECKED_SIZES.test(key)) check(key, valueOf(key), expected?.value);
  }
  const rope = ggufRope(architecture, source)?.metadata;
  if (!rope) return;
  for (const key of ["rope.freq_base", "rope.freq_base_swa"]) check(key, valueOf(key), rope[key]?.value);
  const scalingFactor = (type: unknown, factor: unknown): unknown => type === "linear" || type === "yarn" ? factor : 1;
  check(
    "factor of RoPE scaling",
    scalingFactor(valueOf("rope.scaling.type"), valueOf("rope.scaling.factor")),
    scalingFactor(rope["rope.scaling.type"]?.value, rope["rope.scaling.factor"]?.value),
  );
}

function shown(value: number): number {
  return Number.isInteger(value) ? value : Number(value.toPrecision(6));
}

/** Gives where each of the source's tensors lies in the file, under the names that the GGUF writer has for them. */
function locateTensors(header: GgufHeader, architecture: GgufArchitecture, source: Source): Map<string, TensorSource> {
  const names = [...header.tensors.keys()];
  const has = (module: string): boolean => names.some((name) => name.endsWith(`.${module}.weight`));
  let { modules } = architecture;
  for (const { name, parts } of FUSED_MODULES) {
    const isFused = has(name) && !has(parts[0]) && parts.every((part) => part in modules);
    if (isFused) modules = { [name]: parts.flatMap((part) => modules[part]), ...modules };
  }
  const sources = tensorSources(source.decoder, layoutOf({ ...architecture, modules }, source));
  // Whatever the source's config says, llama.cpp ties the head exactly if the file has none.
  if (!header.tensors.has(sources.get("head.weight")!.name)) sources.set("head.weight", sources.get("embedding")!);
  return sources;
}

function checkShapes(header: GgufHeader, sources: ReadonlyMap<string, TensorSource>, source: Source): void {
  const [path] = header.paths;
  const missing = new Set([...sources.values()].map(({ name }) => name).filter((name) => !header.tensors.has(name)));
  if (missing.size > 0) throw otherModelError(path, source, `it lacks ${listNames([...missing])}`);
  // The file leaves out some axes of length 1.
  const squeezed = (shape: readonly number[]): string => shape.filter((length) => length !== 1).join();
  for (const [ownName, { name, storedShape: usualShape }] of sources) {
    const storedShape = arrangementOf(source.decoder, ownName).shape ?? usualShape;
    const { shape } = header.tensors.get(name)!;
    const expected = BY_TOKEN.includes(ownName) ? storedShape.with(0, shape[0]) : storedShape;
    if (squeezed(shape) === squeezed(expected)) continue;
    throw otherModelError(path, source, `its ${name} is [${shape.join(", ")}], not [${storedShape.join(", ")}]`);
  }
}

/** Refuses a tensor that llama.cpp would use and the source has no place for, such as a bias. */
function checkUnusedTensors(header: GgufHeader, sources: ReadonlyMap<string, TensorSource>, source: Source): void {
  // The converter gives keys and values to all of Gemma 4's blocks, even to those that use an earlier block's.
  const withoutBlock = (name: string): string => name.replace(/^blk\.\d+\./, "");
  const known = new Set([...sources.values()].map(({ name }) => withoutBlock(name)));
  const isInDrafter = (name: string): boolean => Number(/^blk\.(\d+)\./.exec(name)?.[1]) >= source.decoder.layers;
  const unknown = [...header.tensors.keys()]
    .filter((name) => !known.has(withoutBlock(name)) && !isInDrafter(name) && !IGNORED_TENSORS.test(name));
  if (unknown.length === 0) return;
  throw otherModelError(header.paths[0], source, `that model has no place for its ${listNames(unknown)}`);
}

function checkTypes(header: GgufHeader, sources: ReadonlyMap<string, TensorSource>): void {
  const names = [...new Set([...sources.values()].map(({ name }) => name))];
  const unreadable = names.filter((name) => !READABLE_TYPES.has(header.tensors.get(name)!.type));
  if (unreadable.length > 0) {
    const types = new Set(unreadable.map((name) => ggmlTypeName(header.tensors.get(name)!.type)));
    const readable = [...READABLE_TYPES.values()].map(({ name }) => name);
    throw new InputError(
      `Cannot read the type ${[...types].join(" or ")}, which ${header.paths[0]} has for ${listNames(unreadable)}. ` +
        `The types that can be read are ${readable.join(", ")}.`,
    );
  }
  for (const name of names) checkExtent(header, name);
}

/** Refuses a tensor that is not made of whole blocks, or that ends after its file does. */
function checkExtent(header: GgufHeader, name: string): void {
  const tensor = header.tensors.get(name)!;
  const type = READABLE_TYPES.get(tensor.type)!;
  if (tensor.shape.at(-1)! % type.blockSize !== 0) {
    throw new InputError(`${tensor.path} is damaged: the rows of ${name} are not whole blocks of ${type.name}.`);
  }
  if (tensor.offset + storedBytes(tensor) > Deno.statSync(tensor.path).size) {
    throw new InputError(`${tensor.path} is truncated: it ends before ${name} does. Download or copy it again.`);
  }
}
