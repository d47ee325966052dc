import { shellCommand } from "../../base/shell.ts";
import { flagOf, type Options } from "../options/schema.ts";

/** The flags that give these options. Null has no flag: it is what an option is when none is given. */
export function flagsOf(options: Partial<Options>): string[] {
  return Object.entries(options).flatMap(([name, value]) => {
    if (value === null || value === undefined) return [];
    if (typeof value === "boolean") return [value ? flagOf(name) : `--no-${flagOf(name).slice(2)}`];
    return [value].flat().flatMap((item) => [flagOf(name), String(item)]);
  });
}

/** The line to type for a task with these options. */
export function commandOf(task: string, options: Partial<Options>): string {
  return shellCommand(["deno", "task", task, ...flagsOf(options)]);
}
