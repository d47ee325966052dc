/** Finds and applies a model's chat templates as transformers does. */
import { z } from "zod";
import { InputError, messageOf } from "../base/errors.ts";
import type { Repository } from "./hub/repository.ts";
import { readSmallTextFile } from "./json.ts";
import type { TokenizerFiles } from "./tokenizer_files.ts";

/** One turn. A template may read further fields, such as `tool_calls`. */
export interface Message {
  readonly role: string;
  readonly content: string;
  readonly [field: string]: unknown;
}

/** The input of a template. Further fields, such as `documents` or `enable_thinking`, become its variables. */
export interface Conversation {
  readonly messages: readonly Message[];
  readonly tools?: readonly unknown[];
  /** Whether the text ends where the assistant's next turn starts. */
  readonly add_generation_prompt?: boolean;
  readonly [variable: string]: unknown;
}

/** A template's Jinja source, and the file of the repository that holds it. */
export interface ChatTemplate {
  readonly source: string;
  readonly file: string;
}

/** The templates of one model. */
export interface ChatTemplates {
  /** The templates by name. The usual one is called `default`. */
  readonly templates: ReadonlyMap<string, ChatTemplate>;
  /**
   * Gives the text of a conversation. It holds all special tokens already, so encode it with `special: false`. `what`
   * names the conversation in the `InputError` that is thrown if it cannot be rendered.
   */
  render(conversation: Conversation, what: string): string;
}

const CONFIG_FILE = "tokenizer_config.json";
const TEMPLATE_FILE = "chat_template.jinja";
const TEMPLATE_FOLDER = "additional_chat_templates";

/** The size limit of a template. Real ones have under 30 KiB. */
const MAX_BYTES = 2 ** 18;

/** The values that transformers gives to the variables that a conversation leaves out. */
const DEFAULT_VARIABLES = { tools: null, documents: null, add_generation_prompt: false };

/** Reads each form of the config's `chat_template` as a list of named templates. */
const configTemplatesSchema = z.union([
  z.string().transform((template) => [{ name: "default", template }]),
  z.array(z.object({ name: z.string(), template: z.string() })),
  z.record(z.string(), z.string()).transform((all) =>
    Object.entries(all).map(([name, template]) => ({ name, template }))
  ),
]).nullish();

/** Reads the templates of a repository. If it has any .jinja file, the templates in its config are ignored. */
export async function readChatTemplates(repository: Repository, files: TokenizerFiles): Promise<ChatTemplates> {
  const fileTemplates = await templatesInFiles(repository);
  const templates = fileTemplates.size > 0 ? fileTemplates : templatesInConfig(repository, files);
  const { compileJinja } = await import("./jinja.ts");
  const renderers = new Map<ChatTemplate, ReturnType<typeof compileJinja>>();

  function render(conversation: Conversation, what: string): string {
    const toolTemplate = conversation.tools ? templates.get("tool_use") : undefined;
    const template = toolTemplate ?? templates.get("default");
    if (!template) {
      const lack = templates.size > 0 ? "no default one" : "none";
      throw new InputError(
        `${what} needs a chat template, and ${repository.name} has ${lack}. ` +
          `Save the one that it was tuned with as ${TEMPLATE_FILE} in its folder, or give it plain text.`,
      );
    }
    try {
      const renderer = renderers.getOrInsertComputed(
        template,
        ({ source }) => compileJinja(source.replace(/\r\n?/g, "\n")),
      );
      const messages = conversation.messages.map(withReasoning);
      const text = renderer({ ...files.named, ...DEFAULT_VARIABLES, ...conversation, messages });
      if (!includesContent(text, messages)) throw new Error('it leaves out what the turns say in "content"');
      return text;
    } catch (error) {
      throw new InputError(
        `${what} cannot be rendered by the chat template in ${template.file} of ${repository.name}: ` +
          `${messageOf(error)}.`,
      );
    }
  }
  return { templates, render };
}

async function templatesInFiles(repository: Repository): Promise<Map<string, ChatTemplate>> {
  const candidates = [{ name: "default", file: TEMPLATE_FILE }];
  for (const file of await repository.list(TEMPLATE_FOLDER)) {
    if (!/^[^.].*\.jinja$/.test(file)) continue;
    candidates.push({ name: file.replace(/\.jinja$/, ""), file: `${TEMPLATE_FOLDER}/${file}` });
  }
  const templates = new Map<string, ChatTemplate>();
  for (const { name, file } of candidates) {
    const path = await repository.find(file);
    if (path === undefined) continue;
    const source = await readSmallTextFile(path, "a chat template", MAX_BYTES);
    templates.set(name, { source, file });
  }
  return templates;
}

function templatesInConfig(repository: Repository, { config }: TokenizerFiles): Map<string, ChatTemplate> {
  const { data, error } = configTemplatesSchema.safeParse(config.chat_template);
  const field = `"chat_template" in ${CONFIG_FILE} of ${repository.name}`;
  if (error) throw new InputError(`${field} must be a text, or a list of objects with "name" and "template".`);
  const templates = new Map<string, ChatTemplate>();
  for (const { name, template } of data ?? []) {
    if (template.length > MAX_BYTES) throw new InputError(`${field} is past the limit of ${MAX_BYTES} characters.`);
    templates.set(name, { source: template, file: CONFIG_FILE });
  }
  return templates;
}

/** Copies a turn's reasoning, which data sets store under three names, to both names that templates read. */
function withReasoning(message: Message): Message {
  const reasoning = message.reasoning_content ?? message.thinking ?? message.reasoning;
  return reasoning === undefined ? message : { thinking: reasoning, ...message, reasoning_content: reasoning };
}

/**
 * Whether the rendered text holds a word from any of the first turns. A template that expects other fields, or content
 * as a list of parts, renders without an error and leaves the content out.
 */
function includesContent(text: string, messages: readonly Message[]): boolean {
  const words = messages.flatMap(({ content }) => /\p{L}{3,20}/u.exec(content)?.[0] ?? []);
  return words.length === 0 || words.slice(0, 8).some((word) => text.includes(word));
}
