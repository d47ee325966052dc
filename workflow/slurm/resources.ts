import { InputError } from "../../base/errors.ts";
import { bytesOf, isSize } from "../sizes.ts";

/** For each of our resource flags: sbatch's flag, the pattern of a valid value, and the text for `--help`. */
export const RESOURCES = {
  partition: { flag: "--partition", form: /^\w[\w.,-]*$/, help: "the partition, like gpu or gpu,preempt" },
  cpus: { flag: "--cpus-per-task", form: /^[1-9]\d*$/, help: "a job's cores, like 16" },
  gpus: { flag: "--gpus", form: /^(\w[\w.-]*:)?\d+$/, help: "a job's GPUs, like 1 or a100:1" },
  memory: { flag: "--mem", form: /^\d+([KMGT]B?)?$/i, help: "a job's memory, like 64G" },
  time: { flag: "--time", form: /^(\d+-)?\d+(:\d+){0,2}$/, help: "a job's time limit, like 90, 4:00:00 or 2-12" },
} as const;

/** What each job asks for. The cluster's defaults decide what is left out. */
export type Resources = { readonly [Name in keyof typeof RESOURCES]?: string | number };

/** Gives sbatch's flags for `resources`. Throws an `InputError` for a value that Slurm would not understand. */
export function resourceFlags(resources: Resources): string[] {
  return Object.entries(RESOURCES).flatMap(([name, { flag, form, help }]) => {
    const value = resources[name as keyof Resources];
    if (value === undefined) return [];
    if (form.test(`${value}`)) return [`${flag}=${value}`];
    // Slurm takes neither a decimal point nor GiB.
    if (name === "memory" && isSize(value)) {
      const mebibytes = Math.ceil((bytesOf(value) ?? 0) / 2 ** 20);
      return [`${flag}=${mebibytes}M`];
    }
    throw new InputError(`--${name} must be ${help}, not ${JSON.stringify(value)}.`);
  });
}
