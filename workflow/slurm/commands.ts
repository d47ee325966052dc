/** Runs sbatch, squeue and scancel. */
import { delimiter, join } from "node:path";
import { InputError, RunError } from "../../base/errors.ts";

const COMMANDS = ["sbatch", "squeue", "scancel"] as const;

/** The variables that say which libraries a program loads. */
const LOADER = /^(LD|DYLD)_\w+$/;
/** The variables that neither Slurm's commands nor the jobs get. Our flags override the others that matter. */
const WITHHELD = [
  // Slurm saves a job's environment on its controller, and no job needs the hub.
  /^(HF_TOKEN|HUGGING_FACE_HUB_TOKEN)$/,
  // These would filter the jobs, hide a failure or bury its message.
  /^(SQUEUE_.*|SCANCEL_.*|SLURM_EXIT_ERROR|SBATCH_DEBUG)$/,
  // These would block sbatch, multiply a job, divert its log, open a file for it or end it early.
  /^SBATCH_(WAIT|ARRAY_INX|ERROR|INPUT|SIGNAL)$/,
  // A job that is submitted from within another job would take that job's cores and memory for its own.
  /^SLURM_(CPUS_|MEM_PER_|GPUS|TRES_PER_TASK|ARRAY_)/,
];
/** Other ways to ask for GPUs, which sbatch would combine with `--gpus` or refuse. */
const GPUS_PER = /^SBATCH_GPUS_PER_/;

/** How sbatch says that a job asks for what the cluster does not have. */
const BAD_REQUEST = /invalid|can not be satisfied|configuration is not available|more processors requested/i;

/** Throws an `InputError` unless Slurm's commands are there and may be run. It starts none of them. */
export async function requireSlurm(): Promise<void> {
  const folders = (Deno.env.get("PATH") ?? "").split(delimiter);
  for (const command of COMMANDS) {
    const lookups = folders.map((folder) => Deno.stat(join(folder, command)).catch(() => undefined));
    const candidates = await Promise.all(lookups);
    if (!candidates.some((file) => file?.isFile)) {
      throw new InputError(
        `--executor slurm needs ${command}, which is not on PATH. ` +
          "Run this on a cluster's login node, or leave the flag out.",
      );
    }
    if (Deno.permissions.querySync({ name: "run", command }).state !== "granted") {
      throw new InputError(`Deno may not run ${command}. Give it --allow-run=${COMMANDS.join(",")}.`);
    }
  }
  if (/,|^all$/i.test(cluster() ?? "")) {
    throw new InputError(
      `SLURM_CLUSTERS or SBATCH_CLUSTERS is "${cluster()}", but a run's jobs wait for each other. Name one cluster.`,
    );
  }
}

/** The cluster that sbatch would submit to, if the user has named one. */
function cluster(): string | undefined {
  return Deno.env.get("SLURM_CLUSTERS") || Deno.env.get("SBATCH_CLUSTERS") || undefined;
}

/**
 * Gives the `LD_…` and `DYLD_…` variables that are set. If Deno may run only listed programs, it refuses to start one
 * with these variables. Slurm's commands then run without them, and the batch script sets them again.
 */
export function loaderVariables(): [name: string, value: string][] {
  return Object.entries(Deno.env.toObject()).filter(([name]) => LOADER.test(name));
}

/** Gives the environment for one of Slurm's commands, which sbatch also passes on to the job. */
function environmentFor(args: string[]): Record<string, string> {
  const withheld = [...WITHHELD];
  const mayRunAnything = Deno.permissions.querySync({ name: "run" }).state === "granted";
  if (!mayRunAnything) withheld.push(LOADER);
  if (args.some((arg) => arg.startsWith("--gpus="))) withheld.push(GPUS_PER);
  const variables = Deno.env.toObject();
  // squeue and scancel read only this name for the cluster, and would otherwise look at another cluster's jobs.
  const clusterName = cluster();
  if (clusterName) variables.SLURM_CLUSTERS = clusterName;
  const passed = Object.entries(variables).filter(([name]) => !withheld.some((pattern) => pattern.test(name)));
  return Object.fromEntries(passed);
}

/** Runs one of Slurm's commands, without a shell, and returns what it prints. */
export async function slurm(command: typeof COMMANDS[number], args: string[], input?: string): Promise<string> {
  const child = new Deno.Command(command, {
    args,
    clearEnv: true,
    env: environmentFor(args),
    stdin: input === undefined ? "null" : "piped",
    stdout: "piped",
    stderr: "piped",
  }).spawn();
  // A command that refuses its flags reads no input, and its own message says more than the broken pipe.
  const sent = input === undefined ? undefined : new Blob([input]).stream().pipeTo(child.stdin).catch(() => {});
  const [output] = await Promise.all([child.output(), sent]);
  if (output.success) return new TextDecoder().decode(output.stdout).trim();
  const errorText = new TextDecoder().decode(output.stderr).trim();
  if (command === "sbatch" && BAD_REQUEST.test(errorText)) throw new InputError(errorText);
  throw new RunError(errorText || `${command} ended with exit code ${output.code}.`);
}
