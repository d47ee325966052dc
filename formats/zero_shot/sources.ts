import { resolve } from "node:path";
import { InputError } from "../../base/errors.ts";
import { openRepository, type RepositoryOptions, statOf } from "../hub/repository.ts";
import { readRows } from "../text/records.ts";
import { DEFINITIONS } from "./definitions.ts";
import { columnsOf, type Question, questionOf } from "./question.ts";

/** A task, and the file with its items. Without a file they come from the hub. */
export interface TaskSource {
  readonly name: string;
  readonly file?: string;
}

/** How to read a task. `encoding` applies to text files that are not recognized as UTF-8 or UTF-16. */
export interface ReadOptions extends Omit<RepositoryOptions, "kind"> {
  readonly limit?: number;
  readonly encoding?: string;
}

/** Reads the value of `--tasks`. A task that is named beside `all` keeps its own file. */
export function parseTasks(list: string): TaskSource[] {
  const names = Object.keys(DEFINITIONS);
  const entries = list.split(",").map((entry) => entry.trim()).filter((entry) => entry !== "");
  // A list without entries is taken as one entry, so that it is refused below.
  const taskEntries = entries.length > 0 ? entries.filter((entry) => entry !== "all") : [list];
  const named = new Map<string, TaskSource>();
  for (const entry of taskEntries) {
    const [name, file] = entry.split(/=(.*)/s, 2).map((part) => part.trim());
    if (!names.includes(name) || file === "") {
      throw new InputError(
        `--tasks takes all, NAME or NAME=FILE, not ${JSON.stringify(entry)}. The names are ${names.join(", ")}.`,
      );
    }
    if (named.has(name)) throw new InputError(`--tasks names ${name} twice. Keep one, since scores go by name.`);
    named.set(name, { name, file });
  }
  return entries.includes("all") ? names.map((name) => named.get(name) ?? { name }) : [...named.values()];
}

/** Reads the first `limit` items of a task, or all of them. Throws an `InputError` if there are none. */
export async function readQuestions({ name, file }: TaskSource, options: ReadOptions): Promise<Question[]> {
  const definition = DEFINITIONS[name];
  if (file !== undefined && !(await statOf(file))?.isFile) {
    throw new InputError(`--tasks ${name}: there is no file "${file}" (looked for ${resolve(file)}).`);
  }
  const path = file ?? await fetchTask(name, options);
  const questions: Question[] = [];
  const rows = readRows(path, { columns: columnsOf(definition), encoding: options.encoding });
  for await (const { values, place } of rows) {
    questions.push(questionOf(definition, values, `${path}, ${place}`));
    if (questions.length === options.limit) break;
  }
  if (questions.length === 0) throw new InputError(`${path} holds no items for the task ${name}.`);
  return questions;
}

async function fetchTask(name: string, options: ReadOptions): Promise<string> {
  const { repository, file } = DEFINITIONS[name];
  const advice = `Give a copy as --tasks ${name}=FILE.`;
  let path: string | undefined;
  try {
    const dataset = await openRepository(repository, { ...options, kind: "dataset" });
    path = await dataset.find(file);
  } catch (error) {
    throw error instanceof InputError ? new InputError(`${error.message} ${advice}`) : error;
  }
  if (path === undefined) throw new InputError(`Cannot get ${file} of ${repository}. ${advice}`);
  return path;
}
