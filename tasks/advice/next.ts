/** Suggests the commands to type after a run. Each has passed the checks that it will make when it is typed. */
import { join, sep } from "node:path";
import { shellCommand } from "../../base/shell.ts";
import { statOf } from "../../formats/hub/repository.ts";
import { flagsOf } from "../cli/command_line.ts";
import type { ExecutorFlags } from "../cli/executor_flags.ts";
import { table } from "../cli/table.ts";
import { FixSearch } from "../export/fixes.ts";
import type { CommandFlags } from "../export/format.ts";
import type { Trials } from "../export/trials.ts";
import type { Options } from "../options/schema.ts";
import { moreAccurate } from "./more_accurate.ts";

const ROOT = join(import.meta.dirname!, "..", "..");

/** Up to three commands that carry the `given` flags: a more accurate run, the report and an export. */
export async function nextCommands(
  given: Partial<Options>,
  trials: Trials,
  executor: Partial<ExecutorFlags> = {},
): Promise<string> {
  const line = (verb: string, flags: object): string => shellCommand([...typedProgram(), verb, ...flagsOf(flags)]);
  const exportLine = async (changes: CommandFlags): Promise<string> => {
    const out = await unusedFolder(`quantized-${changes.format ?? changes.preset}`);
    return line("export", { ...given, ...changes, out });
  };
  const rows: string[][] = [];
  const better = await moreAccurate(given, trials);
  if (better) rows.push(["More accurate:", line("pipeline", { ...better, ...executor })]);
  rows.push(["Report:", line("report", given)]);

  const exports = await FixSearch.start(trials, { verb: "export", flags: given, run: given });
  const ofThisRun = await exports.otherFormat();
  if (ofThisRun) rows.push(["Export:", await exportLine(ofThisRun)]);
  // If no format holds this run, the model can be served only after another.
  const ofAnotherRun = ofThisRun ? undefined : await exports.presetFor();
  if (ofAnotherRun) rows.push(["To serve:", await exportLine(ofAnotherRun)]);
  return table(rows, 2);
}

/** Gives `name`, with a number after it if a file of that name exists. `export` would refuse or change that one. */
async function unusedFolder(name: string): Promise<string> {
  let folder = name;
  for (let number = 2; await statOf(folder); number++) folder = `${name}-${number}`;
  return folder;
}

/** The part of the command line before the verb, in the way that this run was started. */
function typedProgram(): string[] {
  const installed = Deno.env.get("THINQUANT_COMMAND");
  if (installed) return installed.split(" ");
  const deno = Deno.execPath().includes(`${sep}_npx${sep}`) ? ["npx", "-y", `deno@${Deno.version.deno}`] : ["deno"];
  const inClone = Deno.realPathSync(".") === Deno.realPathSync(ROOT);
  const config = inClone ? [] : ["--config", join(ROOT, "deno.json")];
  return [...deno, "task", "-q", ...config];
}
