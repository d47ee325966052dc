import { delimiter, join } from "node:path";
import { InputError, RunError } from "../../base/errors.ts";

const COMMANDS = ["sbatch", "squeue", "scancel"] as const;

/** The variables that say which libraries a program loads. */
const LOADER = /^(LD|DYLD)_\w+$/;
/** Slurm saves a job's environment on its controller, and no job needs the hub. The rest would filter squeue's list. */
const WITHHELD = /^(HF_TOKEN|HUGGING_FACE_HUB_TOKEN|SQUEUE_.*|SCANCEL_.*|SBATCH_(WAIT|ARRAY_INX))$/;

/** How sbatch says that a job asks for what the cluster does not have. */
const BAD_REQUEST = /invalid|can not be satisfied|configuration is not available|more processors requested/i;

/** Throws an `InputError` unless Slurm's commands are there and may be run. It starts none of them. */
export async function requireSlurm(): Promise<void> {
  const folders = (Deno.env.get("PATH") ?? "").split(delimiter);
  for (const command of COMMANDS) {
    const found = await Promise.all(folders.map((folder) => Deno.stat(join(folder, command)).catch(() => undefined)));
    if (!found.some((file) => file?.isFile)) {
      throw new InputError(
        `--executor slurm needs ${command}, which is not on PATH. Run this on a cluster's login node, or leave the flag out.`,
      );
    }
    if (Deno.permissions.querySync({ name: "run", command }).state !== "granted") {
      throw new InputError(`Deno may not run ${command}. Give it --allow-run=${COMMANDS.join(",")}.`);
    }
  }
}

/**
 * The `LD_…` variables that are set. Where Deno may run only listed programs, it starts none with these, so Slurm's
 * commands then run without them and a batch script sets them again.
 */
export function loaderVariables(): [name: string, value: string][] {
  return Object.entries(Deno.env.toObject()).filter(([name]) => LOADER.test(name));
}

/** Runs one of Slurm's commands, without a shell, and returns what it prints. */
export async function slurm(command: typeof COMMANDS[number], args: string[], input?: string): Promise<string> {
  const unrestricted = Deno.permissions.querySync({ name: "run" }).state === "granted";
  const variables = Object.entries(Deno.env.toObject())
    .filter(([name]) => !WITHHELD.test(name) && (unrestricted || !LOADER.test(name)));
  const child = new Deno.Command(command, {
    args,
    clearEnv: true,
    env: Object.fromEntries(variables),
    stdin: input === undefined ? "null" : "piped",
    stdout: "piped",
    stderr: "piped",
  }).spawn();
  // A command that refuses its flags reads no input, and its own message says more than the broken pipe.
  const sent = input === undefined ? undefined : new Blob([input]).stream().pipeTo(child.stdin).catch(() => {});
  const [{ success, code, stdout, stderr }] = await Promise.all([child.output(), sent]);
  const [printed, complaint] = [stdout, stderr].map((bytes) => new TextDecoder().decode(bytes).trim());
  if (success) return printed;
  if (command === "sbatch" && BAD_REQUEST.test(complaint)) throw new InputError(complaint);
  throw new RunError(complaint || `${command} ended with exit code ${code}.`);
}
