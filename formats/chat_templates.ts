/** Finds and applies a model's chat templates as transformers does. */
import { z } from "zod";
import { InputError, messageOf } from "../base/errors.ts";
import type { Repository } from "./hub/repository.ts";
import { isRecord, readJson, readSmallTextFile } from "./json.ts";
import type { TokenizerFiles } from "./tokenizer_files.ts";
import { withArgumentsAs } from "./tool_calls.ts";

/** One turn. A template may read further fields, such as `tool_calls`. */
export interface Message<Content = string> {
  readonly role: string;
  readonly content: Content;
  readonly [field: string]: unknown;
}

/** A message whose content may also be data, as the result of a tool is, or a list of parts. */
export type Turn = Message<string | object>;

/** The input of a template. Further fields, such as `documents` or `enable_thinking`, become its variables. */
export interface Conversation {
  readonly messages: readonly Turn[];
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

/** A model that also reads images may keep its only template with its processor, in one of these files. */
const PROCESSOR_FILES = ["chat_template.json", "processor_config.json"];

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

/** Reads the templates of a repository. */
export async function readChatTemplates(repository: Repository, files: TokenizerFiles): Promise<ChatTemplates> {
  const templates = await findTemplates(repository, files);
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
      const variables = { ...files.named, ...DEFAULT_VARIABLES, ...conversation };
      const messages = conversation.messages.map(withReasoning);
      return renderInFirstFittingForm(messages, (turns) => renderer({ ...variables, messages: turns }));
    } catch (error) {
      throw new InputError(
        `${what} cannot be rendered by the chat template in ${template.file} of ${repository.name}: ` +
          `${messageOf(error)}.`,
      );
    }
  }
  return { templates, render };
}

/** Gives the templates of the first place that has any: .jinja files, the tokenizer's config, the processor's files. */
async function findTemplates(repository: Repository, { config }: TokenizerFiles): Promise<Map<string, ChatTemplate>> {
  const fileTemplates = await templatesInFiles(repository);
  if (fileTemplates.size > 0) return fileTemplates;
  const tokenizerTemplates = templatesInConfig(repository, CONFIG_FILE, config);
  if (tokenizerTemplates.size > 0) return tokenizerTemplates;
  for (const file of PROCESSOR_FILES) {
    const path = await repository.find(file);
    if (path === undefined) continue;
    const processorTemplates = templatesInConfig(repository, file, await readJson(path));
    if (processorTemplates.size > 0) return processorTemplates;
  }
  return new Map();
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

/** Gives the templates in the field `chat_template` of `config`, which is the contents of the JSON file `file`. */
function templatesInConfig(repository: Repository, file: string, config: unknown): Map<string, ChatTemplate> {
  if (!isRecord(config)) throw new InputError(`${file} of ${repository.name} must hold a JSON object.`);
  const { data, error } = configTemplatesSchema.safeParse(config.chat_template);
  const field = `"chat_template" in ${file} of ${repository.name}`;
  if (error) throw new InputError(`${field} must be a text, or a list of objects with "name" and "template".`);
  const templates = new Map<string, ChatTemplate>();
  for (const { name, template } of data ?? []) {
    if (template.length > MAX_BYTES) throw new InputError(`${field} is past the limit of ${MAX_BYTES} characters.`);
    templates.set(name, { source: template, file });
  }
  return templates;
}

/**
 * Yields the turns in each form that some template expects, the most usual first. DeepSeek's templates need a call's
 * arguments as a string of JSON, and those of some processors need the content as a list of parts.
 */
function* formsOf(messages: readonly Turn[]): Iterable<readonly Turn[]> {
  const usual = messages.map((message) => withArgumentsAs("object", message));
  yield usual;
  if (messages.some(({ tool_calls }) => tool_calls)) yield messages.map((message) => withArgumentsAs("json", message));
  yield usual.map(withContentAsParts);
}

function withContentAsParts(message: Turn): Turn {
  const { content } = message;
  return typeof content === "string" ? { ...message, content: [{ type: "text", text: content }] } : message;
}

/** Renders the turns in the first form that the template can read. If it reads none, the first error is thrown. */
function renderInFirstFittingForm(messages: readonly Turn[], render: (turns: readonly Turn[]) => string): string {
  const errors: unknown[] = [];
  for (const turns of formsOf(messages)) {
    try {
      const text = render(turns);
      if (includesContent(text, messages)) return text;
      throw new Error('it leaves out what the turns say in "content"');
    } catch (error) {
      errors.push(error);
    }
  }
  throw errors[0];
}

/** Copies a turn's reasoning, which data sets store under three names, to both names that templates read. */
function withReasoning(message: Turn): Turn {
  const reasoning = message.reasoning_content ?? message.thinking ?? message.reasoning;
  return reasoning === undefined ? message : { thinking: reasoning, ...message, reasoning_content: reasoning };
}

/**
 * Whether the rendered text holds a word from any of the first turns. A template that expects other fields, or content
 * in another form, may render without an error and leave the content out.
 */
function includesContent(text: string, messages: readonly Turn[]): boolean {
  const contents = messages.map(({ content }) => content).filter((content) => typeof content === "string");
  const words = contents.flatMap((content) => /\p{L}{3,20}/u.exec(content)?.[0] ?? []);
  return words.length === 0 || words.slice(0, 8).some((word) => text.includes(word));
}
