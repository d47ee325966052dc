/** Runs the command line as a user does, in a process of its own. */
import { fileURLToPath } from "node:url";
import { flagOf } from "../../tasks/options/schema.ts";

/** The absolute path of a file of the project. */
export const projectFile = (name) => fileURLToPath(new URL(`../../${name}`, import.meta.url));

/** Runs `deno` in the folder `cwd`, with the hub switched off. */
export async function deno(args, cwd, env = {}) {
  // Under `deno task test`, INIT_CWD names the project, and a nested task would keep that.
  const { INIT_CWD: _, ...inherited } = Deno.env.toObject();
  const { code, signal, stdout, stderr } = await new Deno.Command(Deno.execPath(), {
    args,
    cwd,
    clearEnv: true,
    env: { ...inherited, NO_COLOR: "1", HF_HUB_OFFLINE: "1", ...env },
    stdin: "null",
  }).output();
  return { code, signal, stdout: new TextDecoder().decode(stdout), stderr: new TextDecoder().decode(stderr) };
}

/** Runs `deno task VERB`, with that task's own permissions, as if typed in `cwd`. */
export function task(verb, args, cwd) {
  return deno(["task", "-q", "--config", projectFile("deno.json"), verb, ...args], cwd);
}

/** Options as flags. */
export function flagsOf(options) {
  return Object.entries(options).flatMap(([name, value]) => [value].flat().flatMap((one) => [flagOf(name), `${one}`]));
}
