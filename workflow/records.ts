/** The store's own JSON files. Each carries a checksum, so that damage which leaves valid JSON is noticed too. */
import { dirname } from "node:path";
import { InputError } from "../base/errors.ts";
import { isRecord, parseJson } from "../formats/json.ts";
import { ifPresent, remove, syncFile, syncFolder } from "./disk.ts";
import { sha256 } from "./hashing.ts";

/** Replaces the record at `path` in one step: a reader finds the old one or the new one, whole. */
export async function writeRecord(path: string, content: object): Promise<void> {
  const temporary = `${path}.${crypto.randomUUID()}.tmp`;
  try {
    const record = { sha256: sha256(JSON.stringify(content)), content };
    await Deno.writeTextFile(temporary, JSON.stringify(record, null, 1));
    await syncFile(temporary);
    await Deno.rename(temporary, path);
  } catch (error) {
    await remove(temporary);
    throw error;
  }
  await syncFolder(dirname(path));
}

/** Gives the content that {@link writeRecord} wrote, "damaged", or undefined if there is no such file. */
export async function readRecord<Content extends object>(path: string): Promise<Content | "damaged" | undefined> {
  const text = await ifPresent(Deno.readTextFile(path));
  if (text === undefined) return undefined;
  try {
    const record = parseJson(text, path);
    const intact = isRecord(record) && isRecord(record.content) &&
      record.sha256 === sha256(JSON.stringify(record.content));
    return intact ? record.content as Content : "damaged";
  } catch (error) {
    if (error instanceof InputError) return "damaged";
    throw error;
  }
}
