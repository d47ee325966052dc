import { cpSync } from "node:fs";
import { dirname, join } from "node:path";
import { silent } from "../../base/reporter.ts";
import { openRepository } from "../../formats/hub/repository.ts";
import { loadTokenizer } from "../../formats/tokenizer.ts";
import { projectFile } from "./cli.ts";
import { tempFolder } from "./runs.ts";

/** Writes texts, bytes or JSON into a folder by their names, and gives the folder. */
export function withFiles(folder, files) {
  for (const [name, content] of Object.entries(files)) {
    const path = join(folder, name);
    Deno.mkdirSync(dirname(path), { recursive: true });
    if (content instanceof Uint8Array) Deno.writeFileSync(path, content);
    else Deno.writeTextFileSync(path, typeof content === "string" ? content : JSON.stringify(content));
  }
  return folder;
}

/** The tokenizer in a folder. */
export async function tokenizerIn(folder) {
  return await loadTokenizer(await openRepository(folder, { reporter: silent }));
}

/** One of the tests' styles of tokenizer, with other or further files. */
export function tokenizerWith(style, files = {}) {
  const folder = tempFolder();
  cpSync(projectFile(`tests/fixtures/tokenizers/${style}`), folder, { recursive: true });
  return tokenizerIn(withFiles(folder, files));
}
