/** The commands that run a GGUF export, for its model card. */
import type { Written } from "../format.ts";
import type { Purpose } from "./purpose.ts";

/** The names by which the commands find a model. */
export interface Location {
  /** The file's name without its extension. It ends in a hyphen and the label of its type. */
  readonly stem: string;
  /** The file that llama.cpp is given, which is the first one of a split. */
  readonly firstFile: string;
  /** The hub id that the files will have. */
  readonly repo?: string;
}

/** The labels that the hub knows as names of quantizations, and so takes as a tag after the repository's name. */
const HUB_TAG = /^(I?Q\d\w+|B?F\d\d)$/;

const SERVER_FLAGS = { generation: "", embedding: " --embeddings", reranking: " --reranking" };

/** Gives the commands for llama.cpp and for Ollama, which cannot rank. Those that download the model come first. */
export function usageOf({ stem, firstFile, repo }: Location, purpose: Purpose["kind"]): Written["usage"] {
  const wholeFile = `${stem}.gguf`;
  const isSplit = firstFile !== wholeFile;
  const label = stem.split("-").at(-1)!;
  const isTag = HUB_TAG.test(label);
  const flags = SERVER_FLAGS[purpose];
  const runsInOllama = purpose !== "reranking";

  const lines: string[] = [];
  if (repo) {
    lines.push(`llama-server -hf ${isTag ? `${repo}:${label}` : `${repo} -hff ${firstFile}`}${flags}`);
    if (runsInOllama && !isSplit) lines.push("# or", `ollama run hf.co/${repo}:${isTag ? label : wholeFile}`);
    lines.push("# or, once the files are downloaded");
  }
  lines.push(`llama-server -m FOLDER/${firstFile}${flags}`);
  if (runsInOllama) {
    lines.push("# or");
    if (isSplit) lines.push(`llama-gguf-split --merge FOLDER/${firstFile} FOLDER/${wholeFile}`);
    lines.push("ollama create my-model -f FOLDER/Modelfile", "ollama run my-model");
  }
  return { language: "sh", lines };
}
