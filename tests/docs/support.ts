/** The manual's pages, and a user's folder in which tiny stand-ins have the names that the manual uses. */
import { cpSync } from "node:fs";
import { join } from "node:path";
import { RepositoryCache } from "../../formats/hub/cache.ts";
import { deno, projectFile } from "../support/cli.ts";
import { tempFolder, words } from "../support/runs.ts";
import { wideModel, withTokenizer } from "../tasks/export/support.ts";

/** Every page, by its path in the project. */
export const PAGES = [
  "README.md",
  ...[...Deno.readDirSync(projectFile("docs"))].map(({ name }) => `docs/${name}`).filter((name) => name.endsWith(".md"))
    .sort(),
];

export const read = (path) => Deno.readTextFileSync(projectFile(path));

const FENCED = /^ *```(\w*).*\n([^]*?)^ *```$/gm;

/** The code of each fenced block in one language. */
export const blocksOf = (markdown, language) =>
  [...markdown.matchAll(FENCED)].filter((match) => match[1] === language).map((match) => match[2]);

export const withoutBlocks = (markdown) => markdown.replace(FENCED, "");

/**
 * Makes a folder with the guide's model and texts, and a hub cache in which distilgpt2 is a tiny model with `context`
 * positions. Returns the `folder`, and a function `run` that starts Deno there without a network.
 */
export async function userFolder(context) {
  const folder = tempFolder();
  cpSync(await withTokenizer("llama3"), join(folder, "my-model"), { recursive: true });
  const rows = (name, count) =>
    Array.from({ length: count }, (_, i) => JSON.stringify({ text: words(`${name} ${i}`) })).join("\n");
  const texts = {
    "train.jsonl": rows("train", 10),
    "held-out.jsonl": rows("held-out", 1),
    "wikitext2-valid.txt": words("valid", 30_000),
    "wikitext2-test.txt": words("test", 15_000),
  };
  for (const [name, text] of Object.entries(texts)) Deno.writeTextFileSync(join(folder, name), text);

  const hub = join(folder, "hub");
  const commit = "a".repeat(40);
  const cache = new RepositoryCache(hub, { kind: "model", id: "distilbert/distilgpt2" });
  cpSync(await wideModel("gpt2", { n_positions: context }), cache.pathOf(commit, ""), { recursive: true });
  cache.setCommit("main", commit);
  return { folder, run: (args) => deno(args, folder, { HF_HUB_CACHE: hub }) };
}
