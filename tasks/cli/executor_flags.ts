import { type Command, Option } from "commander";
import { InputError } from "../../base/errors.ts";
import { RESOURCES, type Resources } from "../../workflow/slurm/resources.ts";
import { advanced, HEADINGS } from "./help.ts";

/** The flags that say where the work is done. */
export type ExecutorFlags = Omit<Resources, "memory"> & { readonly executor: "local" | "slurm" };

/** Adds `--executor`, and a flag for each resource of a Slurm job except `--memory`, which every run has. */
export function withExecutorFlags(program: Command): Command {
  const executor = new Option("--executor <value>", "run on this machine, or as Slurm jobs");
  program.optionsGroup(HEADINGS.slurm).addOption(executor.choices(["local", "slurm"]).default("local"));
  for (const [name, { help }] of Object.entries(RESOURCES)) {
    if (name !== "memory") program.addOption(advanced(new Option(`--${name} <value>`, help)));
  }
  return program;
}

/** Separates the executor's flags from the `rest`. `resources` is undefined unless the executor is Slurm. */
export function splitExecutorFlags<Flags extends ExecutorFlags>(
  { executor, partition, cpus, gpus, time, ...rest }: Flags,
): { resources?: Resources; rest: Omit<Flags, keyof ExecutorFlags> } {
  const resources = { partition, cpus, gpus, time };
  if (executor === "slurm") return { resources, rest };
  for (const [name, value] of Object.entries(resources)) {
    if (value !== undefined) throw new InputError(`--${name} needs --executor slurm.`);
  }
  return { rest };
}
