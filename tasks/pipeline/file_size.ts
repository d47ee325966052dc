/** Turns the size that a user asks for into the bytes that a file's quantized tensors may take. */
import { Buffer } from "node:buffer";
import { sumOf } from "../../base/array.ts";
import { InputError } from "../../base/errors.ts";
import { DEFINITION, tokenizerKindOf } from "../../formats/gguf_tokenizers.ts";
import type { Tokenizer } from "../../formats/tokenizer.ts";
import { countWeights } from "../../models/bits_per_weight.ts";
import type { DrafterShapes } from "../../models/checkpoint/drafter.ts";
import type { Decoder } from "../../models/decoder.ts";
import { familyOf } from "../../models/families/registry.ts";
import type { TypesByTensor } from "../../models/grids/allocation.ts";
import { drafterBytes } from "../../models/grids/served/drafter.ts";
import { modelInFile } from "../../models/grids/served/format.ts";
import { TypeChooser } from "../../models/grids/served/tensor_types.ts";
import type { AllocationPlan } from "../../stages/gptq/step.ts";
import { hasMeasuredTypes, type ServedWeights, tensorTypesOf } from "../../stages/recipe.ts";
import type { Run } from "../../stages/run.ts";

/** How a file's tensors get their types, and the size that the file will nearly reach. */
export interface FilePlan extends AllocationPlan {
  readonly fileBytes: number;
  /** The size of the file once its tensors have their types. */
  bytesWith(types: TypesByTensor): number;
}

/** What a GGUF file holds besides the language model. */
export interface Attachments {
  /** What the tokenizer takes at most. Without this, it counts as one of the usual size. */
  readonly tokenizerBytes?: number;
  readonly drafter?: DrafterShapes;
}

/** The descriptions of a drafter's tensors take less than this. */
const DRAFTER_HEADER_BYTES = 4096;
/** A reranker has two rows of the head once more, in f32. */
const RERANKER_BYTES_PER_CHANNEL = 8;

/** With its type and its rule for merging, a token usually takes about this much of a GGUF file. */
export const USUAL_BYTES_PER_TOKEN = 45;

/** GGUF stores a text as its length in eight bytes, and then its UTF-8. */
const LENGTH_BYTES = 8;
/** A row of the embeddings that no token uses gets a name of at most this length, such as [PAD151935]. */
const PADDING_NAME_BYTES = 12;

/**
 * Plans the file of a format whose tensors have types of their own. `tied` says whether it has one table for the
 * embeddings and the head. Throws an `InputError` if the file cannot be as small as the run asks.
 */
export function planFile(
  { recipe, model }: Pick<Run, "recipe" | "model">,
  tied: boolean,
  attachments: Attachments,
): FilePlan | undefined {
  const tensorTypes = tensorTypesOf(recipe);
  if (!tensorTypes) return undefined;
  const weights = recipe.weightFormat as ServedWeights;
  const inFile = modelInFile(model, tied);
  const chooser = new TypeChooser(tensorTypes, inFile, weights);
  const otherBytes = tensorTypes.otherBytes(inFile, attachedBytes(attachments, model.decoder, weights.bits));
  const bytesWith = (types: TypesByTensor): number => chooser.bytesOf(types) + otherBytes;
  const allocation = { tensorTypes, tied, isMeasured: hasMeasuredTypes(weights), bytesWith };
  const { sizeLimit } = weights;
  if (!sizeLimit) return { ...allocation, fileBytes: chooser.standardBytes + otherBytes };

  const weightCount = countWeights(model);
  const maxBytes = "bytes" in sizeLimit ? sizeLimit.bytes : Math.floor(sizeLimit.bitsPerWeight * weightCount / 8);
  const leastBytes = chooser.leastBytes + otherBytes;
  if (maxBytes < leastBytes) throw tooSmall(weights, leastBytes, weightCount);
  const budget = Math.min(maxBytes - otherBytes, chooser.mostBytes);
  return { ...allocation, budget, fileBytes: budget + otherBytes };
}

/** An upper bound on what the attachments take of a GGUF file whose weights have so many `bits`. */
function attachedBytes({ tokenizerBytes, drafter }: Attachments, decoder: Decoder, bits: number): number {
  const vocabularyBytes = tokenizerBytes ?? USUAL_BYTES_PER_TOKEN * decoder.vocabulary;
  const draftingBytes = drafter ? drafterBytes(drafter, bits) + DRAFTER_HEADER_BYTES : 0;
  return vocabularyBytes + draftingBytes + RERANKER_BYTES_PER_CHANNEL * decoder.hidden;
}

/** The error for a size that cannot be reached. The least size that it names is rounded up, so that it can be used. */
function tooSmall({ sizeLimit, pins }: ServedWeights, leastBytes: number, weights: number): InputError {
  const asSize = "bytes" in sizeLimit!;
  const flag = asSize ? "--size" : "--bits-per-weight";
  const least = asSize ? sizeRoundedUp(leastBytes) : (Math.ceil(800 * leastBytes / weights) / 100).toFixed(2);
  const tensors = pins.length > 0 ? "every tensor that --tensor-type does not pin" : "every tensor";
  return new InputError(
    `${flag} is too small for this model. With ${tensors} in its smallest type, the least is ${flag} ${least}.`,
  );
}

/** Spells a size with three digits, as in 4.93GB. */
function sizeRoundedUp(bytes: number): string {
  const power = Math.min(3, Math.floor(Math.log10(bytes) / 3));
  const step = 10 ** (Math.floor(Math.log10(bytes)) - 2);
  return `${Math.ceil(bytes / step) * step / 1000 ** power}${["", "k", "M", "G"][power]}B`;
}

/** An upper bound on what a model's tokenizer takes of a GGUF file. */
export async function tokenizerBytesOf(
  tokenizer: Tokenizer,
  { family, vocabulary: rows }: Pick<Decoder, "family" | "vocabulary">,
): Promise<number> {
  const { model, added_tokens } = tokenizer.definition;
  const { vocab = {}, merges = [], byte_fallback } = model as {
    vocab?: Record<string, number> | [string, number][];
    merges?: (string | string[])[];
    byte_fallback?: boolean;
  };
  const textBytes = (text: string): number => LENGTH_BYTES + Buffer.byteLength(text);
  const ordinaryTokens = Array.isArray(vocab) ? vocab.map(([token]) => token) : Object.keys(vocab);
  const tokens = new Set([...ordinaryTokens, ...added_tokens.map(({ content }) => content)]);
  const paddingBytes = Math.max(0, rows - tokens.size) * (LENGTH_BYTES + PADDING_NAME_BYTES);
  // Each token has a type, and in a tokenizer like SentencePiece's also a score.
  const numberBytes = rows * (byte_fallback ? 8 : 4);
  const definition = DEFINITION.safeParse(tokenizer.definition).data;
  const prefersGemma4 = familyOf({ family }).gguf?.gemmaTokenizer === "gemma4";
  const kind = definition && tokenizerKindOf(definition, { prefersGemma4 });
  // A tokenizer that llama.cpp lacks is counted like the nearest one that it has.
  const omitsMerges = kind ? kind.type === "sentencePiece" : byte_fallback;
  const mergeBytes = omitsMerges ? 0 : sumOf(merges, (merge) => textBytes([merge].flat().join(" ")));
  const { templates } = await tokenizer.chat();
  const templateBytes = sumOf([...templates.values()], ({ source }) => textBytes(source));
  return sumOf([...tokens], textBytes) + paddingBytes + numberBytes + mergeBytes + templateBytes;
}
