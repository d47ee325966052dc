import type { Reporter } from "../../base/reporter.ts";
import type { Tokenizer } from "../../formats/tokenizer.ts";
import { DEFINITIONS } from "../../formats/zero_shot/definitions.ts";
import { encodeOptions } from "../../formats/zero_shot/encode.ts";
import { parseTasks, readQuestions } from "../../formats/zero_shot/sources.ts";
import type { Decoder } from "../../models/decoder.ts";
import type { ZeroShotTask } from "../../stages/eval/zero_shot.ts";
import { hashOfTask } from "../../stages/input_hashes.ts";
import type { RunOptions } from "../options/schema.ts";

/** Reads, checks and tokenizes the tasks of `--tasks`. */
export async function loadTasks(
  { tasks, taskLimit, textEncoding }: RunOptions,
  decoder: Decoder,
  tokenizer: Tokenizer,
  reporter: Reporter,
): Promise<ZeroShotTask[]> {
  const sources = tasks === null ? [] : parseTasks(tasks);
  const reading = { reporter, limit: taskLimit ?? undefined, encoding: textEncoding ?? undefined };
  const questions = await Array.fromAsync(sources, (source) => readQuestions(source, reading));
  return sources.map(({ name }, i) => {
    const items = questions[i].map((question) => ({
      options: encodeOptions(question, tokenizer, decoder),
      answer: question.answer,
    }));
    const truncated = items.filter(({ options }) => options.some(({ cut }) => cut)).length;
    if (truncated > 0) {
      reporter.warn(
        `${name}: ${truncated} of ${items.length} items pass the model's context of ${decoder.context} tokens, ` +
          "and lose their start.",
      );
    }
    const { normalized } = DEFINITIONS[name];
    return { name, items, normalized, hash: hashOfTask(items, normalized) };
  });
}
