/**
 * A chat template in Go's syntax, for Ollama. Without one it takes its own template that is spelt most like the file's
 * Jinja, even one for other tokens, and before version 0.30 it runs no Jinja at all.
 */
import { InputError } from "../../../base/errors.ts";
import type { ChatTemplates } from "../../../formats/chat_templates.ts";

/** Stands for a turn's content while the text around it is found. */
const MARK = "TurnContentMark";

/**
 * The text around the turns of plain conversations, without the `bos` that Ollama adds itself. Undefined if the default
 * template does more than wrap each turn.
 */
export function goTemplateOf({ templates, render }: ChatTemplates, bos: string): string | undefined {
  if (templates.get("default")?.source.includes("strftime_now") ?? true) return undefined;
  const around = (...roles: string[]): string[] => {
    const messages = roles.map((role, i) => ({ role, content: `${MARK}${i}` }));
    try {
      const parts = render({ messages, add_generation_prompt: true }, "A conversation").split(
        new RegExp(`${MARK}(\\d)`),
      );
      const inOrder = parts.filter((_, i) => i % 2 === 1).join() === [...roles.keys()].join();
      return inOrder ? parts.filter((_, i) => i % 2 === 0) : [];
    } catch (error) {
      if (error instanceof InputError) return [];
      throw error;
    }
  };
  const [start, end] = around("user");
  const [beforeSystem, afterSystem] = around("system", "user");
  const [, toAssistant, toUser] = around("user", "assistant", "user");
  const exchange = [toAssistant, toUser];
  const expected = [beforeSystem, afterSystem, ...exchange, ...exchange, end];
  const found = around("system", "user", "assistant", "user", "assistant", "user");
  if (found.length === 0 || expected.some((text, i) => text !== found[i])) return undefined;

  const opening = (text: string): string => literal(text.startsWith(bos) ? text.slice(bos.length) : text);
  return [
    `{{ if .System }}${opening(beforeSystem)}{{ .System }}${literal(afterSystem)}{{ else }}${opening(start)}{{ end }}`,
    '{{ $last := "system" }}{{ range .Messages }}{{ if ne .Role "system" }}',
    `{{ if eq .Role "assistant" }}${literal(toAssistant)}{{ else if ne $last "system" }}${literal(toUser)}{{ end }}`,
    "{{ .Content }}{{ $last = .Role }}{{ end }}{{ end }}",
    `{{ if ne $last "assistant" }}${literal(end)}{{ end }}`,
  ].join("");
}

/** An action that prints the text. It is printable ASCII without inner quotes, so the Modelfile's parser keeps it. */
function literal(text: string): string {
  const escape = (character: string): string =>
    character === "\n" ? "\\n" : `\\U${character.codePointAt(0)!.toString(16).padStart(8, "0")}`;
  return text && `{{ "${text.replace(/[^ -~]|["\\]/gu, escape)}" }}`;
}
