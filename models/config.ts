import { z } from "zod";
import { InputError } from "../base/errors.ts";
import { readJson } from "../formats/json.ts";

/** The contents of a config.json, as they are. */
export type Config = Readonly<Record<string, unknown>>;

/** A fault in a config. Its message does not name the file: whoever read the file adds that. */
export class ConfigError extends InputError {}

/** A width, a length or a number of tokens. */
export const SIZE: z.ZodInt = z.int().min(1).max(2 ** 30);

/** A number of layers or heads, or the size of a head. The bound keeps a damaged config from exhausting memory. */
export const COUNT: z.ZodInt = z.int().min(1).max(4096);

/** Checks a config, or the object under its key `within`, against a schema, and names the first key that is wrong. */
export function parseConfig<Parsed>(schema: z.ZodType<Parsed>, value: unknown, within?: string): Parsed {
  const result = schema.safeParse(value, { reportInput: true });
  if (result.success) return result.data;
  const [{ path, input, message }] = result.error.issues;
  const key = (within === undefined ? path : [within, ...path]).join(".");
  if (input === undefined) throw new ConfigError(`${key} is missing.`);
  throw new ConfigError(`${key || "the file"} cannot be ${quote(input)}. ${message}.`);
}

/** What `describe` makes of the config at `path`. Its faults are blamed on `source`. */
export async function readConfig<Result>(
  path: string,
  source: string,
  describe: (config: Config) => Result,
): Promise<Result> {
  const config = await readJson(path) as Config;
  try {
    return describe(config);
  } catch (error) {
    if (!(error instanceof ConfigError)) throw error;
    throw new InputError(`${source}: ${error.message}`);
  }
}

/** A value from a user's file, short and free of control characters, for a message. */
export function quote(value: unknown): string {
  const text = JSON.stringify(value);
  return text.length > 120 ? `${text.slice(0, 119)}…` : text;
}
