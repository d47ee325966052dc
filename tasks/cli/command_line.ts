/** Spells options as the command line that gives them. */
import { shellCommand } from "../../base/shell.ts";
import { flagOf, negatedFlagOf, type Options } from "../options/schema.ts";

/** The flags that give these options. Null has no flag, since it stands for an option's default. */
export function flagsOf(options: Partial<Options>): string[] {
  return Object.entries(options).flatMap(([name, value]) => {
    if (value === null || value === undefined) return [];
    if (typeof value === "boolean") return [value ? flagOf(name) : negatedFlagOf(name)];
    const items = Array.isArray(value) ? value : [value];
    return items.flatMap((item) => [flagOf(name), String(item)]);
  });
}

/** The line to type for a task with these options. */
export function commandOf(task: string, options: Partial<Options>): string {
  return shellCommand(["deno", "task", task, ...flagsOf(options)]);
}
