/** The files of the original model that an export copies: the tokenizer, the generation config and the licence. */
import { dirname, join } from "node:path";
import { isRecord, readJson } from "../../formats/json.ts";
import type { PlannedRun } from "./format.ts";

const TOKENIZER = "tokenizer.json";
const TOKENIZER_CONFIG = "tokenizer_config.json";
const SPECIAL_TOKENS = "special_tokens_map.json";

/** These are copied where they exist, and so are the chat templates. */
const COPIED = [
  TOKENIZER,
  TOKENIZER_CONFIG,
  "tokenizer.model",
  "tekken.json",
  SPECIAL_TOKENS,
  "added_tokens.json",
  "generation_config.json",
  "LICENSE",
  "LICENSE.txt",
];

/** Further files of a licence, which many licences ask to be passed on with the weights. */
const LEGAL_FILE = /^(licen[cs]e|notice|use_policy)(\.(md|txt))?$/i;

/** These describe how images or audio are preprocessed, and are copied only for a model with towers. */
const PROCESSORS = ["processor_config.json", "preprocessor_config.json", "video_preprocessor_config.json"];

/** The model whose files are copied. Its weights need not be open. */
interface Source extends Pick<PlannedRun, "repository" | "tokenizer"> {
  readonly checkpoint: Pick<PlannedRun["checkpoint"], "layout">;
}

/** The contents of each companion file, by its name. */
export type Companions = ReadonlyMap<string, Uint8Array>;

/**
 * Reads the companion files. Tokens that only the other files list are added to tokenizer.json, because most programs
 * read no other file. With `mergeTokenizerConfig`, the special tokens and chat templates are also merged into
 * tokenizer_config.json.
 */
export async function readCompanions(source: Source, mergeTokenizerConfig = false): Promise<Companions> {
  const { repository, tokenizer, checkpoint } = source;
  const { templates } = await tokenizer.chat();
  const templateFiles = Array.from(templates.values(), ({ file }) => file);
  const processorFiles = checkpoint.layout.towers ? PROCESSORS : [];
  const legalFiles = (await repository.listFiles()).map(({ path }) => path).filter((path) => LEGAL_FILE.test(path));
  const files = new Map<string, Uint8Array>();
  for (const name of new Set([...COPIED, ...legalFiles, ...processorFiles, ...templateFiles])) {
    const path = await repository.find(name);
    if (path !== undefined) files.set(name, await Deno.readFile(path));
  }
  if (tokenizer.amended) files.set(TOKENIZER, jsonBytes(tokenizer.definition));
  // transformers takes a special token as a text, but not as the bare object that the parsed config has.
  if (tokenizer.converted) files.set(TOKENIZER_CONFIG, jsonBytes({ ...tokenizer.config, ...tokenizer.named }));
  const isScattered = files.has(SPECIAL_TOKENS) || templateFiles.some((file) => file !== TOKENIZER_CONFIG);
  if (mergeTokenizerConfig && isScattered) files.set(TOKENIZER_CONFIG, jsonBytes(await mergedTokenizerConfig(source)));
  return files;
}

async function mergedTokenizerConfig({ repository, tokenizer }: Source): Promise<object> {
  const path = await repository.find(TOKENIZER_CONFIG);
  const original = tokenizer.converted || path === undefined ? tokenizer.config : await readJson(path);
  const { templates } = await tokenizer.chat();
  const list = Array.from(templates, ([name, { source }]) => ({ name, template: source }));
  const hasNamedTemplates = list.some(({ name }) => name !== "default");
  return {
    ...(isRecord(original) ? original : {}),
    ...tokenizer.named,
    chat_template: hasNamedTemplates ? list : list.at(0)?.template,
  };
}

function jsonBytes(value: unknown): Uint8Array {
  return new TextEncoder().encode(`${JSON.stringify(value, null, 2)}\n`);
}

/** Writes the companion files into an export's folder. */
export async function writeCompanions(folder: string, files: Companions): Promise<void> {
  for (const [name, bytes] of files) {
    await Deno.mkdir(dirname(join(folder, name)), { recursive: true });
    await Deno.writeFile(join(folder, name), bytes);
  }
}
