/**
 * The folder that `--keep` names. It has one subfolder for each protocol, that is, for each model with its texts and
 * numbers of windows. Each result in it is a folder of files, and a JSON file of the same name that marks it complete.
 */
import { existsSync } from "node:fs";
import { join } from "node:path";
import { canonicalJson, readJson } from "../../../formats/json.ts";
import { sha256 } from "../../../workflow/hashing.ts";
import { byTool, type Served, type ServedFile } from "./show.ts";

const PROTOCOL_FILE = "protocol.json";

/** Returns the hash that names a folder. The strings that are hashed must stay the same, or kept results are lost. */
export function shortHash(text: string): string {
  return sha256(text).slice(0, 12);
}

/** Creates the subfolder of `root` for a protocol, unless it exists, and returns its path. */
export async function openProtocolFolder(root: string, protocol: Served["protocol"]): Promise<string> {
  const folder = join(root, shortHash(canonicalJson(protocol)));
  await Deno.mkdir(folder, { recursive: true });
  await Deno.writeTextFile(join(folder, PROTOCOL_FILE), canonicalJson(protocol));
  return folder;
}

/** Calls `compute` to fill the empty folder `path`, and saves what it returns. A later call returns the saved value. */
export async function cached<Value>(path: string, compute: (folder: string) => Promise<Value>): Promise<Value> {
  if (existsSync(`${path}.json`)) return await readJson(`${path}.json`) as Value;
  // A folder without its JSON file was left by an interrupted run.
  if (existsSync(path)) await Deno.remove(path, { recursive: true });
  await Deno.mkdir(path);
  const value = await compute(path);
  await Deno.writeTextFile(`${path}.part`, JSON.stringify(value));
  await Deno.rename(`${path}.part`, `${path}.json`);
  return value;
}

/** Reads the results in one protocol's folder, sorted by preset and then by tool. */
export async function readResults(folder: string): Promise<ServedFile[]> {
  const entries = [...Deno.readDirSync(folder)].filter(({ name }) => /^file-.*\.json$/.test(name));
  const files = await Array.fromAsync(entries, async ({ name }) => await readJson(join(folder, name)) as ServedFile);
  return files.sort((a, b) => a.preset.localeCompare(b.preset) || byTool(a, b));
}

/** Reads the results of every protocol that has any, with the smallest model first. */
export async function readAllResults(root: string): Promise<Served[]> {
  const results: Served[] = [];
  for (const { name } of Deno.readDirSync(root)) {
    const folder = join(root, name);
    if (!existsSync(join(folder, PROTOCOL_FILE))) continue;
    const protocol = await readJson(join(folder, PROTOCOL_FILE)) as Served["protocol"];
    const files = await readResults(folder);
    if (files.length > 0) results.push({ protocol, files });
  }
  return results.sort((a, b) => a.files[0].bytes - b.files[0].bytes);
}
