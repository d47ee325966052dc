/** Tells llama.cpp what a model is for: writing text, embedding it, or ranking documents. */
import { InputError } from "../../../base/errors.ts";
import type { ChatTemplates } from "../../../formats/chat_templates.ts";
import { type Metadata, typed } from "../../../formats/gguf_metadata.ts";
import {
  type LogitScore,
  type Pooling,
  readSentenceModel,
  type SentenceModel,
} from "../../../formats/sentence_transformers.ts";
import type { Model } from "../../../models/decoder.ts";
import type { GgufArchitecture } from "../../../models/families/gguf.ts";
import type { PlannedRun } from "../format.ts";
import { FLOAT_TYPES, type GgufTensor } from "./file.ts";

/** What a file is for, and what it must hold for that. */
export interface Purpose {
  readonly kind: "generation" | "embedding" | "reranking";
  /** The keys lack the architecture's name. */
  readonly metadata: Metadata;
  /** A reranker's prompt, with `{query}` and `{document}` where llama.cpp puts those. */
  readonly rerankTemplate?: string;
  /** The tokens whose rows of the head score a document. */
  readonly logitScore?: LogitScore;
  readonly notes: readonly string[];
}

/**
 * The value in llama.cpp's `enum llama_pooling_type` for each mode of sentence-transformers that it has. Dividing the
 * sum by the root of the length gives the mean's direction, which is all that a normalized embedding keeps.
 */
const POOLING_TYPES = new Map([["mean", 1], ["mean_sqrt_len_tokens", 1], ["cls", 2], ["lasttoken", 3]]);
const RANK_POOLING = 4;

/** The modules whose work llama.cpp does, or which do nothing at inference. */
const KNOWN_MODULES = ["Transformer", "Pooling", "Normalize", "LogitScore", "Dropout"];

/** The tasks by which a model card says that the model gives embeddings. */
const EMBEDDING_TASKS = ["feature-extraction", "sentence-similarity"];

/** Finds a model's purpose in the files of sentence-transformers or, without those, in its card and its config. */
export async function purposeOf(planned: PlannedRun, architecture: GgufArchitecture): Promise<Purpose> {
  const { repository, source } = planned;
  const model = await readSentenceModel(repository);
  if (model?.pooling) return embedder(model, model.pooling);
  if (model?.logitScore) return await reranker(planned, architecture, model, model.logitScore);
  if (model || looksLikeEmbedder(planned)) {
    const note = "The source names no pooling, so llama.cpp gives a vector for each token unless it gets --pooling.";
    return { kind: "embedding", metadata: {}, notes: [note] };
  }
  if (source.pipelineTag === "text-ranking" || /rerank/i.test(source.name)) {
    return cannotRank("The source has no modules.json that names the tokens by which it ranks");
  }
  return { kind: "generation", metadata: {}, notes: [] };
}

/** An embedding model has a card that says so, or it was saved without a head and its tokenizer ends each text. */
function looksLikeEmbedder({ source, checkpoint, tokenizer }: PlannedRun): boolean {
  if (EMBEDDING_TASKS.includes(source.pipelineTag ?? "")) return true;
  const [modelClass] = [checkpoint.config.architectures].flat();
  const lacksHead = /(?<!LMHead)Model$/.test(String(modelClass));
  return lacksHead && tokenizer.encode("a").at(-1) !== tokenizer.encode("a", { special: false }).at(-1);
}

function embedder(model: SentenceModel, { modes, includesPrompt }: Pooling): Purpose {
  const poolingType = modes.length === 1 ? POOLING_TYPES.get(modes[0]) : undefined;
  const notes = moduleNotes(model);
  if (poolingType === undefined) {
    notes.push(
      "llama.cpp lacks this model's pooling, so the file gives a vector for each token. Pool those as the source does.",
    );
  }
  if (model.hasPrompts) {
    notes.push("llama.cpp adds none of the prompts in config_sentence_transformers.json. Put them before your texts.");
  }
  if (model.hasPrompts && !includesPrompt && modes[0] !== "lasttoken") {
    notes.push("llama.cpp pools a prompt's tokens too, which this model leaves out.");
  }
  if (model.usesChatTemplate) notes.push("llama.cpp embeds a text as it is, so apply the chat template to it first.");
  const metadata = { pooling_type: poolingType === undefined ? undefined : typed.count(poolingType) };
  return { kind: "embedding", metadata, notes };
}

async function reranker(
  { tokenizer, checkpoint, repository }: PlannedRun,
  architecture: GgufArchitecture,
  model: SentenceModel,
  logitScore: LogitScore,
): Promise<Purpose> {
  const { trueToken, falseToken } = logitScore;
  const { vocabulary } = checkpoint.decoder;
  if (Math.max(trueToken, falseToken ?? 0) >= vocabulary) {
    throw new InputError(`The LogitScore of ${repository.name} names a token past the model's ${vocabulary} tokens.`);
  }
  if (!architecture.ranks) return cannotRank(`llama.cpp's ${architecture.name} has no head for ranking`);
  const rerankTemplate = rerankTemplateOf(await tokenizer.chat(), model);
  const notes = moduleNotes(model);
  if (rerankTemplate === undefined) {
    notes.push("The source has no chat template for a query and a document, so llama.cpp joins the two as they are.");
  }
  const labels = [tokenizer.decode([trueToken]), falseToken === undefined ? "other" : tokenizer.decode([falseToken])];
  const metadata = {
    pooling_type: typed.count(RANK_POOLING),
    "classifier.output_labels": typed.list("STRING", labels),
  };
  return { kind: "reranking", metadata, rerankTemplate, logitScore, notes };
}

/** A reranker that llama.cpp cannot run as one is still a language model, whose logits give the scores. */
function cannotRank(cause: string): Purpose {
  const note = `${cause}, so --reranking would give wrong scores. Take the scores from the next token's logits.`;
  return { kind: "generation", metadata: {}, notes: [note] };
}

function moduleNotes({ modules }: SentenceModel): string[] {
  if (modules.every(({ kind }) => KNOWN_MODULES.includes(kind))) return [];
  return [
    "The source's modules.json has further modules, such as Dense, which the file lacks. " +
    "Apply them to llama.cpp's output, which otherwise is not the model's.",
  ];
}

/** Renders a query and a document as sentence-transformers does. Gives undefined if the template cannot do that. */
function rerankTemplateOf(chat: ChatTemplates, model: SentenceModel): string | undefined {
  const pair = [{ role: "query", content: "{query}" }, { role: "document", content: "{document}" }];
  const messages = model.defaultPrompt ? [{ role: "system", content: model.defaultPrompt }, ...pair] : pair;
  try {
    const text = chat.render({ ...model.templateVariables, messages }, "A query with its document");
    return pair.every(({ content }) => text.includes(content)) ? text : undefined;
  } catch (error) {
    if (error instanceof InputError) return undefined;
    throw error;
  }
}

/**
 * A reranker's own head, which is the rows of the model's head for its two tokens. llama.cpp reports the first one's
 * softmax, which is the sigmoid of the score. A missing false token gets a row of zeros.
 */
export function rankingTensors(model: Model, { logitScore }: Purpose): GgufTensor[] {
  if (!logitScore) return [];
  const { hidden } = model.decoder;
  const rowOf = async (token?: number): Promise<Float32Array> =>
    token === undefined ? new Float32Array(hidden) : (await model.read("head.weight", [token, token + 1])).data;
  return [{
    name: "cls.output.weight",
    shape: [2, hidden],
    type: FLOAT_TYPES.f32,
    async *pieces(): AsyncGenerator<Float32Array> {
      yield await rowOf(logitScore.trueToken);
      yield await rowOf(logitScore.falseToken);
    },
  }];
}
