/**
 * Translates a chat template into Go's syntax, for Ollama. Without a Go template, Ollama picks the built-in one whose
 * text is closest to the file's Jinja, even if that uses other tokens. Before version 0.30 it runs no Jinja at all.
 */
import { InputError } from "../../../base/errors.ts";
import type { ChatTemplates } from "../../../formats/chat_templates.ts";

/** The placeholder for a turn's content. The text around the turns is found by rendering it. */
const MARK = "TurnContentMark";

/**
 * Gives a Go template for plain conversations, without the `bos` that Ollama adds itself. Gives undefined if the
 * model's default template does more than put fixed text around each turn.
 */
export function goTemplateOf(chat: ChatTemplates, bos: string): string | undefined {
  const source = chat.templates.get("default")?.source;
  if (source === undefined || source.includes("strftime_now")) return undefined;
  const [start, end] = textAroundTurns(chat, ["user"]);
  const [beforeSystem, afterSystem] = textAroundTurns(chat, ["system", "user"]);
  const [, toAssistant, toUser] = textAroundTurns(chat, ["user", "assistant", "user"]);
  // These pieces must also make up a longer conversation.
  const expected = [beforeSystem, afterSystem, toAssistant, toUser, toAssistant, toUser, end];
  const actual = textAroundTurns(chat, ["system", "user", "assistant", "user", "assistant", "user"]);
  if (actual.length === 0 || expected.some((text, i) => text !== actual[i])) return undefined;

  const opening = (text: string): string => literal(text.startsWith(bos) ? text.slice(bos.length) : text);
  return [
    `{{ if .System }}${opening(beforeSystem)}{{ .System }}${literal(afterSystem)}{{ else }}${opening(start)}{{ end }}`,
    '{{ $last := "system" }}{{ range .Messages }}{{ if ne .Role "system" }}',
    `{{ if eq .Role "assistant" }}${literal(toAssistant)}{{ else if ne $last "system" }}${literal(toUser)}{{ end }}`,
    "{{ .Content }}{{ $last = .Role }}{{ end }}{{ end }}",
    `{{ if ne $last "assistant" }}${literal(end)}{{ end }}`,
  ].join("");
}

/**
 * Renders a conversation with these roles, and gives the text before, between and after its turns. Gives an empty list
 * if the template rejects the conversation, or does not print each turn once and in order.
 */
function textAroundTurns({ render }: ChatTemplates, roles: readonly string[]): string[] {
  const messages = roles.map((role, i) => ({ role, content: `${MARK}${i}` }));
  let text: string;
  try {
    text = render({ messages, add_generation_prompt: true }, "A conversation");
  } catch (error) {
    if (error instanceof InputError) return [];
    throw error;
  }
  const parts = text.split(new RegExp(`${MARK}(\\d)`));
  const printedTurns = parts.filter((_, i) => i % 2 === 1);
  if (printedTurns.join() !== [...roles.keys()].join()) return [];
  return parts.filter((_, i) => i % 2 === 0);
}

/** A Go action that prints the text. It is printable ASCII without inner quotes, so the Modelfile's parser keeps it. */
function literal(text: string): string {
  const escape = (character: string): string =>
    character === "\n" ? "\\n" : `\\U${character.codePointAt(0)!.toString(16).padStart(8, "0")}`;
  if (!text) return "";
  return `{{ "${text.replace(/[^ -~]|["\\]/gu, escape)}" }}`;
}
