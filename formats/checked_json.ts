/** Reads the JSON files that lie beside a model's weights, and checks them against a schema. */
import type { z } from "zod";
import { InputError } from "../base/errors.ts";
import type { Repository } from "./hub/repository.ts";
import { readJson } from "./json.ts";

/** Reads the file at `path`. If it does not fit the schema, the error names the first field at fault. */
export async function readCheckedJson<T>(path: string, schema: z.ZodType<T>): Promise<T> {
  const { data, error } = schema.safeParse(await readJson(path));
  if (!error) return data;
  const [issue] = error.issues;
  throw new InputError(`${path} is damaged at "${issue.path.join(".")}": ${issue.message}. Save or copy it again.`);
}

/** Like `readCheckedJson` for a file of a repository. Gives undefined if there is no such file. */
export async function readIfPresent<T>(
  repository: Repository,
  file: string,
  schema: z.ZodType<T>,
): Promise<T | undefined> {
  const path = await repository.find(file);
  return path === undefined ? undefined : await readCheckedJson(path, schema);
}
