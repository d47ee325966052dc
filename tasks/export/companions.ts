/** The files of the user's model that an export takes along. */
import { dirname, join } from "node:path";
import { isRecord, readJson } from "../../formats/json.ts";
import type { PlannedRun } from "./format.ts";

const [DEFINITION, CONFIG] = ["tokenizer.json", "tokenizer_config.json"];

/** These are copied where they exist, and so are the chat templates. */
const COPIED = [
  DEFINITION,
  CONFIG,
  "tokenizer.model",
  "special_tokens_map.json",
  "added_tokens.json",
  "generation_config.json",
  "LICENSE",
  "LICENSE.txt",
];

/** Those that prepare the towers' input. */
const PROCESSORS = ["processor_config.json", "preprocessor_config.json", "video_preprocessor_config.json"];

/** Contents by file name. */
export type Companions = ReadonlyMap<string, Uint8Array>;

/**
 * The tokenizer, generation config and licence. tokenizer.json gains what the other files add to it, because most
 * programs read no other. With `oneConfig`, so does tokenizer_config.json.
 */
export async function readCompanions(subject: PlannedRun, oneConfig = false): Promise<Companions> {
  const { repository, tokenizer, checkpoint: { layout } } = subject;
  const copied = [...COPIED, ...layout.towers ? PROCESSORS : []];
  const { templates } = await tokenizer.chat();
  const files = new Map<string, Uint8Array>();
  for (const name of new Set([...copied, ...templates.values().map(({ file }) => file)])) {
    const path = await repository.find(name);
    if (path !== undefined) files.set(name, await Deno.readFile(path));
  }
  const replace = (name: string, value: unknown): unknown =>
    files.set(name, new TextEncoder().encode(`${JSON.stringify(value, null, 2)}\n`));
  if (tokenizer.amended) replace(DEFINITION, tokenizer.definition);
  if (oneConfig && (files.has("special_tokens_map.json") || templates.values().some(({ file }) => file !== CONFIG))) {
    const saved = files.has(CONFIG) && await readJson((await repository.find(CONFIG))!);
    const listed = Array.from(templates, ([name, { source }]) => ({ name, template: source }));
    const chat_template = listed.some(({ name }) => name !== "default") ? listed : listed.at(0)?.template;
    replace(CONFIG, { ...(isRecord(saved) && saved), ...tokenizer.named, chat_template });
  }
  return files;
}

/** Writes them into an export's folder. */
export async function writeCompanions(folder: string, files: Companions): Promise<void> {
  for (const [name, bytes] of files) {
    await Deno.mkdir(dirname(join(folder, name)), { recursive: true });
    await Deno.writeFile(join(folder, name), bytes);
  }
}
