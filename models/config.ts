import { z } from "zod";
import { InputError } from "../base/errors.ts";
import { readJson } from "../formats/json.ts";

/** The contents of a config.json, before any check. */
export type Config = Readonly<Record<string, unknown>>;

/** An error in a config. Its message does not name the file, since `readConfig` adds that. */
export class ConfigError extends InputError {}

/** The schema of a width, a length or a number of tokens. */
export const SIZE: z.ZodInt = z.int().min(1).max(2 ** 30);

/**
 * The schema of a number of layers or heads, or of a head's size. Its bound keeps a damaged config from exhausting
 * memory.
 */
export const COUNT: z.ZodInt = z.int().min(1).max(4096);

/**
 * Parses `value` with a schema, or throws a `ConfigError` that names the first wrong key. If `value` lies under a key
 * of the config, pass that key as `within`, so that the message has the whole path.
 */
export function parseConfig<Parsed>(schema: z.ZodType<Parsed>, value: unknown, within?: string): Parsed {
  const result = schema.safeParse(value, { reportInput: true });
  if (result.success) return result.data;
  const { path, input, message } = result.error.issues[0];
  const key = (within === undefined ? path : [within, ...path]).join(".");
  if (input === undefined) throw new ConfigError(`${key} is missing.`);
  throw new ConfigError(`${key || "the file"} cannot be ${quote(input)}. ${message}.`);
}

/**
 * Reads the JSON at `path` and passes it to `describe`. The message of any `ConfigError` gets `source` put before it.
 */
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

/** Formats a value from a user's file for a message. The result is short, and has no control characters. */
export function quote(value: unknown): string {
  const text = JSON.stringify(value);
  return text.length > 120 ? `${text.slice(0, 119)}…` : text;
}
