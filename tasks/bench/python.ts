/** Finds, or installs, a Python with the peers: the other tools that the benchmark compares thinquant with. */
import { existsSync } from "node:fs";
import { homedir } from "node:os";
import { join, resolve } from "node:path";
import { InputError } from "../../base/errors.ts";
import type { Runner } from "./runner.ts";
import type { Settings } from "./settings.ts";

const REQUIREMENTS = join(import.meta.dirname!, "peers/requirements.txt");
const PEER_PACKAGES = ["numpy", "torch", "transformers", "datasets", "llmcompressor"];
const IS_WINDOWS = Deno.build.os === "windows";

/** A Python interpreter, and the version of each peer package that it has. */
export interface Python {
  readonly path: string;
  readonly versions: Record<string, string>;
}

/**
 * Returns the Python that `--python` names, or else the one that `--setup-peers` installed, if there is one. Throws if
 * the part `peers` is to run and a package is missing.
 */
export async function findPython(runner: Runner, settings: Settings): Promise<Python | undefined> {
  if (settings.python && settings.setupPeers) throw new InputError("Give either --python or --setup-peers, not both.");
  const cacheFolder = Deno.env.get("XDG_CACHE_HOME") || join(homedir(), ".cache");
  const venvFolder = join(cacheFolder, "thinquant", "peers");
  const venvPython = join(venvFolder, IS_WINDOWS ? "Scripts/python.exe" : "bin/python");
  if (settings.setupPeers) await install(runner, venvFolder, venvPython);

  let python: Python | undefined;
  if (settings.python) {
    // The scripts run in another folder, so a path must be absolute. A bare name is looked up in the PATH.
    const isPath = /[/\\]/.test(settings.python);
    python = await inspect(runner, isPath ? resolve(settings.python) : settings.python);
  } else if (existsSync(venvPython)) {
    python = await inspect(runner, venvPython);
  }
  const missing = PEER_PACKAGES.filter((name) => !python?.versions[name]);
  if (settings.parts.includes("peers") && missing.length > 0) {
    throw new InputError(
      `The part "peers" needs a Python with ${missing.join(", ")}. Add --setup-peers to install them, ` +
        "name a Python that has them with --python, or choose other --parts.",
    );
  }
  return python;
}

/** Asks the interpreter at `path` which of the peer packages it has. */
async function inspect(runner: Runner, path: string): Promise<Python> {
  const label = "Looking for the peers";
  return { path, versions: await runner.runPython<Python["versions"]>(label, path, "versions.py", PEER_PACKAGES) };
}

async function install(runner: Runner, folder: string, python: string): Promise<void> {
  await runner.runProgram(`Creating a virtual environment in ${folder}`, IS_WINDOWS ? "python" : "python3", {
    args: ["-m", "venv", folder],
  });
  // torch is installed first and alone, so that no other package chooses its version.
  const torch = /^torch==.*/m.exec(await Deno.readTextFile(REQUIREMENTS))![0];
  await runner.runProgram(`Installing ${torch}`, python, { args: ["-m", "pip", "install", torch] });
  await runner.runProgram("Installing the other peers", python, { args: ["-m", "pip", "install", "-r", REQUIREMENTS] });
}
