import type { Reporter } from "../base/reporter.ts";
import type { Tokenizer } from "../formats/tokenizer.ts";
import type { Decoder } from "../models/decoder.ts";
import type { Task } from "../stages/eval_tasks.ts";
import type { RunOptions } from "../stages/run.ts";
export function loadTasks(
  _options: RunOptions,
  _decoder: Decoder,
  _tokenizer: Tokenizer,
  _reporter: Reporter,
): Promise<Task[]> {
  return Promise.resolve([]);
}
