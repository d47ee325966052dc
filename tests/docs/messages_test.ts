/** Checks that the messages which the troubleshooting page quotes are still in the source. */
import assert from "node:assert/strict";
import { readdirSync } from "node:fs";
import { projectFile } from "../support/cli.ts";
import { read } from "./support.ts";

const SOURCE_FOLDERS = ["base", "formats", "kernels", "models", "stages", "tasks", "workflow"];

/** The place where one string literal ends and the next one is added to it. */
const CONCATENATION = /["`] \+\s+["`]/g;

/** The text of every source file, with each message that is split over several string literals joined again. */
function sourceTexts() {
  const paths = SOURCE_FOLDERS.flatMap((folder) =>
    readdirSync(projectFile(folder), { recursive: true }).map((name) => `${folder}/${name}`)
  );
  return paths.filter((path) => path.endsWith(".ts")).map((path) => read(path).replace(CONCATENATION, ""));
}

/** Whether one file has all the fixed parts of a message. The page writes "…" for each part that varies. */
function isInSource(message, sources) {
  const fixedParts = message.split("…").map((part) => part.trim());
  return sources.some((source) => fixedParts.every((part) => source.includes(part)));
}

Deno.test("every message that the troubleshooting page quotes is in the source", () => {
  const messages = [...read("docs/troubleshooting.md").matchAll(/^> (.+)/gm)].map((match) => match[1]);
  assert(messages.length > 0, "The page quotes no message.");
  const sources = sourceTexts();
  assert.deepEqual(messages.filter((message) => !isInSource(message, sources)), []);
});
