/** What tests/oracle/release*.ts recorded from the releases. It stands for users' files, so it must not change. */
import assert from "node:assert/strict";
import { createHash } from "node:crypto";
import { cpSync } from "node:fs";
import { join, relative } from "node:path";
import { projectFile, task } from "../support/cli.ts";
import { tempFolder } from "../support/runs.ts";

/** The folder of each release's records, by the release's commit. The oldest comes first. */
export const FIXTURES = {
  "1d3e2cb": projectFile("tests/fixtures/release"),
  "3e9b04d": projectFile("tests/fixtures/release_3e9b04d"),
};

/** What stands in the records for the folder that the commands were typed in. */
export const FOLDER = "/release";

/** A release's record, as if it had been made in `folder`. */
export function recorded(release, name, folder = FOLDER) {
  const text = Deno.readTextFileSync(join(FIXTURES[release], `${name}.json`));
  return JSON.parse(text, (_, value) => (typeof value === "string" ? value.replace(FOLDER, () => folder) : value));
}

/** A new copy of the folder that a user of the release had, with its texts and its store. */
export function copyOfFolder(release) {
  const folder = tempFolder();
  cpSync(join(FIXTURES[release], "folder"), folder, { recursive: true });
  return folder;
}

/** The SHA-256 of every file under `folder`, by its relative path. */
export function digestsIn(folder) {
  const filesIn = (path) =>
    [...Deno.readDirSync(path)].flatMap(({ name, isFile }) => isFile ? join(path, name) : filesIn(join(path, name)));
  const digest = (path) => createHash("sha256").update(Deno.readFileSync(path)).digest("hex");
  return Object.fromEntries(filesIn(folder).sort().map((path) => [relative(folder, path), digest(path)]));
}

/** What `deno task VERB … --json` prints in `folder`. */
export async function printed([verb, ...args], folder) {
  const { code, stdout, stderr } = await task(verb, [...args, "--json"], folder);
  assert.equal(code, 0, stderr);
  return JSON.parse(stdout);
}

/** Options as they were spelt as flags in those releases. Null has no flag. */
export function flagsOf(options) {
  return Object.entries(options).flatMap(([name, value]) => {
    const flag = name.replace(/[A-Z]/g, (letter) => `-${letter.toLowerCase()}`);
    if (typeof value === "boolean") return value ? `--${flag}` : `--no-${flag}`;
    return [value ?? []].flat().flatMap((item) => [`--${flag}`, `${item}`]);
  });
}

/**
 * Options with each `./` replaced by `folder`. The library takes paths from the working directory, which tests share.
 */
export function located(options, folder) {
  const locate = (_, value) => (typeof value === "string" ? value.replaceAll("./", () => `${folder}/`) : value);
  return JSON.parse(JSON.stringify(options), locate);
}
