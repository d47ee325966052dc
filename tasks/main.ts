/** The `thinquant` command. Every `deno task` calls it with the task's name as the verb. */
import { resolve } from "node:path";
import { perform } from "./cli/verb.ts";
import { VERSION_LINE } from "./cli/version.ts";
import { usage, VERBS } from "./verbs.ts";

/** `deno task` starts in the project's folder, but the user's paths are relative to where the command was typed. */
function returnToUsersFolder(): void {
  const usersFolder = Deno.env.get("INIT_CWD");
  if (!usersFolder) return;
  const projectFolder = resolve(import.meta.dirname!, "..");
  if (Deno.realPathSync(".") === Deno.realPathSync(projectFolder)) Deno.chdir(usersFolder);
}

const [name = "--help", ...args] = Deno.args;
const verb = VERBS.find((verb) => verb.name === name);
if (verb) {
  returnToUsersFolder();
  Deno.exitCode = await perform(name, await verb.load(), args);
} else if (["--help", "--help-all", "-h", "help"].includes(name)) {
  console.log(usage());
} else if (name === "--version") {
  console.log(VERSION_LINE);
} else {
  console.error(`error: unknown verb ${JSON.stringify(name)}\n${usage()}`);
  Deno.exitCode = 2;
}
