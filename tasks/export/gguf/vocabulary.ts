/** Writes a tokenizer's vocabulary, merges and special tokens as GGUF metadata. */
import { withPrefix } from "../../../base/records.ts";
import { type Metadata, typed } from "../../../formats/gguf_metadata.ts";
import {
  DEFINITION,
  type Definition,
  stepsOf,
  type TokenizerKind,
  tokenizerKindOf,
} from "../../../formats/gguf_tokenizers.ts";
import type { GgufArchitecture } from "../../../models/families/gguf.ts";
import type { PlannedRun } from "../format.ts";
import { type PromptRules, specialTokensOf, tokensAround } from "./special_tokens.ts";
import { addedTokenNotes, listTokens, unmergedTokenNotes } from "./tokens.ts";

/** The score that llama.cpp's converter gives every token of Gemma 4, whose tokenizer goes by merges instead. */
const UNUSED_SCORE = -1000;

const PHI3_NAME = /phi-?3/i;

/** The metadata that describes a tokenizer, and notes on where llama.cpp will differ from it. */
export interface Vocabulary {
  readonly metadata: Metadata;
  /** The value of `general.name`, on which llama.cpp's tokenizer depends. */
  readonly modelName: string;
  /** The ids that llama.cpp puts before every prompt. */
  readonly promptStart: readonly number[];
  readonly notes: string[];
}

/** Describes the run's tokenizer, or gives undefined if llama.cpp has none like it. */
export function vocabularyOf(
  planned: PlannedRun,
  architecture: GgufArchitecture,
  { endTokens, embeds }: Omit<PromptRules, "forcesBos">,
): Vocabulary | undefined {
  const { tokenizer, checkpoint, source } = planned;
  const definition = DEFINITION.safeParse(tokenizer.definition).data;
  if (!definition) return undefined;

  // Gemma writes badly without BOS, but an embedding model must get the very tokens that it was trained on.
  const mayStartWithBos = !embeds || tokensAround(tokenizer).before.length > 0;
  const gemmaTokenizer = mayStartWithBos ? architecture.gemmaTokenizer : undefined;
  const kind = tokenizerKindOf(definition, { prefersGemma4: gemmaTokenizer === "gemma4" });
  if (!kind) return undefined;
  const lacksSpacePrefix = kind.type === "gemma4" || (kind.type === "sentencePiece" && kind.spacePrefix === "none");
  const forcesBos = gemmaTokenizer !== undefined && lacksSpacePrefix;

  const { tokens, types } = listTokens(definition, kind, checkpoint.decoder.vocabulary);
  const special = specialTokensOf(planned, tokens, { endTokens, embeds, forcesBos });
  const modelName = generalName(source.name, definition, tokens);
  const cleansSpaces = tokenizer.config.clean_up_tokenization_spaces;
  const metadata = withPrefix("tokenizer.ggml.", {
    ...modelMetadata(definition, kind, tokens),
    tokens: typed.list("STRING", tokens),
    token_type: typed.list("INT32", types),
    ...special.metadata,
    "normalizer.nfc": stepsOf(definition).some(({ type }) => type === "NFC") ? typed.flag(true) : undefined,
    clean_spaces: typeof cleansSpaces === "boolean" ? typed.flag(cleansSpaces) : undefined,
  });
  const addedNotes = addedTokenNotes(definition, kind, { stripsAfterTokens: PHI3_NAME.test(modelName) });
  const notes = [...special.notes, ...addedNotes, ...unmergedTokenNotes(definition, kind)];
  return { metadata, modelName, promptStart: special.promptStart, notes };
}

/** The keys that name llama.cpp's tokenizer and tell it how to merge. */
function modelMetadata(definition: Definition, kind: TokenizerKind, tokens: readonly string[]): Metadata {
  const merges = definition.model.merges.map((merge) => typeof merge === "string" ? merge : merge.join(" "));
  if (kind.type === "sentencePiece") {
    // llama.cpp joins the pair whose result has the highest score, so a token's score is minus its first merge's rank.
    const firstRanks = new Map<string, number>();
    for (const [rank, merge] of merges.entries()) firstRanks.getOrInsert(merge.replace(" ", ""), rank);
    const scheme = stepsOf(definition).find(({ type }) => type === "Metaspace")?.prepend_scheme;
    return {
      model: typed.text("llama"),
      pre: typed.text("default"),
      scores: typed.list("FLOAT32", tokens.map((token) => -(firstRanks.get(token) ?? merges.length))),
      add_space_prefix: typed.flag(kind.spacePrefix !== "none"),
      "metaspace.prepend_scheme": scheme === undefined ? undefined : typed.text(String(scheme)),
    };
  }
  const mergeList = typed.list("STRING", merges);
  if (kind.type === "byteLevel") {
    return { model: typed.text("gpt2"), pre: typed.text(kind.preTokenizer), merges: mergeList };
  }
  return {
    model: typed.text("gemma4"),
    scores: typed.list("FLOAT32", tokens.map(() => UNUSED_SCORE)),
    merges: mergeList,
    add_space_prefix: typed.flag(false),
  };
}

/**
 * Gives `general.name`. If that holds "phi-3", llama.cpp strips the spaces after special tokens, and fails to load a
 * model that lacks Phi-3's special tokens. So the name holds it exactly if the tokenizer behaves like Phi-3's.
 */
function generalName(name: string, definition: Definition, tokens: readonly string[]): string {
  const stripsSpaces = definition.added_tokens.some(({ rstrip }) => rstrip);
  const hasPhi3Tokens = ["</s>", "<unk>", "<s>", "<|endoftext|>"].every((token) => tokens.includes(token));
  if (!stripsSpaces || !hasPhi3Tokens) return name.replace(/(phi)-?3/gi, "$1 3");
  return PHI3_NAME.test(name) ? name : `${name} (Phi-3)`;
}
