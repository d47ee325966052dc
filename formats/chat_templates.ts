/** A model's chat templates, found and applied as transformers does. */
import { z } from "zod";
import { InputError, messageOf } from "../base/errors.ts";
import type { Repository } from "./hub/repository.ts";
import { readWhole } from "./json.ts";
import type { TokenizerFiles } from "./tokenizer_files.ts";

/** One turn. A template may read further fields, such as `tool_calls`. */
export interface Message {
  readonly role: string;
  readonly content: string;
  readonly [field: string]: unknown;
}

/** What a template is given. Further fields, such as `documents` or `enable_thinking`, become its variables. */
export interface Conversation {
  readonly messages: readonly Message[];
  readonly tools?: readonly unknown[];
  /** Whether the text ends where the assistant's next turn starts. */
  readonly add_generation_prompt?: boolean;
  readonly [variable: string]: unknown;
}

/** A template's Jinja, and the file of the repository that holds it. */
export interface ChatTemplate {
  readonly source: string;
  readonly file: string;
}

/** The templates of one model. */
export interface ChatTemplates {
  /** By name; the usual one is `default`. */
  readonly templates: ReadonlyMap<string, ChatTemplate>;
  /**
   * The text of a conversation, with all its special tokens: encode it with `special: false`. An `InputError` names the
   * template and `what` the conversation is.
   */
  render(conversation: Conversation, what: string): string;
}

const [CONFIG, FILE, FOLDER] = ["tokenizer_config.json", "chat_template.jinja", "additional_chat_templates"];

/** Real templates have under 30 KiB. */
const MAX_BYTES = 2 ** 18;

const inConfig = z.union([
  z.string().transform((template) => [{ name: "default", template }]),
  z.array(z.object({ name: z.string(), template: z.string() })),
  z.record(z.string(), z.string()).transform((all) =>
    Object.entries(all).map(([name, template]) => ({ name, template }))
  ),
]).nullish();

/** Reads the templates of a repository. If any has a file of its own, those of the config do not count. */
export async function readChatTemplates(repository: Repository, files: TokenizerFiles): Promise<ChatTemplates> {
  const templates = await inFiles(repository);
  if (templates.size === 0) {
    const { data, error } = inConfig.safeParse(files.config.chat_template);
    const field = `"chat_template" in ${CONFIG} of ${repository.name}`;
    if (error) throw new InputError(`${field} must be a text, or a list of objects with "name" and "template".`);
    for (const { name, template } of data ?? []) {
      if (template.length > MAX_BYTES) throw new InputError(`${field} is past the limit of ${MAX_BYTES} characters.`);
      templates.set(name, { source: template, file: CONFIG });
    }
  }
  const { compileJinja } = await import("./jinja.ts");
  const compiled = new Map<ChatTemplate, ReturnType<typeof compileJinja>>();

  function render(conversation: Conversation, what: string): string {
    const template = conversation.tools && templates.get("tool_use") || templates.get("default");
    if (!template) {
      throw new InputError(
        `${what} needs a chat template, and ${repository.name} has ${
          templates.size > 0 ? "no default one" : "none"
        }. ` +
          `Save the one that it was tuned with as ${FILE} in its folder, or give it plain text.`,
      );
    }
    try {
      if (!compiled.has(template)) compiled.set(template, compileJinja(template.source.replace(/\r\n?/g, "\n")));
      const unless = { tools: null, documents: null, add_generation_prompt: false };
      const messages = conversation.messages.map(withReasoning);
      const text = compiled.get(template)!({ ...files.named, ...unless, ...conversation, messages });
      if (!showsAny(text, messages)) throw new Error('it leaves out what the turns say in "content"');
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

async function inFiles(repository: Repository): Promise<Map<string, ChatTemplate>> {
  const others = (await repository.list(FOLDER)).filter((file) => /^[^.].*\.jinja$/.test(file));
  const named = others.map((file) => [file.replace(/\.jinja$/, ""), `${FOLDER}/${file}`]);
  const templates = new Map<string, ChatTemplate>();
  for (const [name, file] of [["default", FILE], ...named]) {
    const path = await repository.find(file);
    if (path !== undefined) templates.set(name, { source: await readWhole(path, "a chat template", MAX_BYTES), file });
  }
  return templates;
}

/** Templates know a turn's reasoning by two names, and data by three. */
function withReasoning(message: Message): Message {
  const reasoning = message.reasoning_content ?? message.thinking ?? message.reasoning;
  return reasoning === undefined ? message : { thinking: reasoning, ...message, reasoning_content: reasoning };
}

/** A template for other fields, or for content in parts, renders without complaint and says nothing. */
function showsAny(text: string, messages: readonly Message[]): boolean {
  const words = messages.flatMap(({ content }) => /\p{L}{3,20}/u.exec(content)?.[0] ?? []);
  return words.length === 0 || words.slice(0, 8).some((word) => text.includes(word));
}
