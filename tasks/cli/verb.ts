import { Command, CommanderError } from "commander";
import { firstFailure, InputError, RunError } from "../../base/errors.ts";
import { printable } from "../../workflow/progress.ts";
import { HEADINGS, withHelp } from "./help.ts";
import { VERSION_LINE } from "./version.ts";

/** One verb of the command line. */
export interface Verb<Flags = never, Result = never> {
  readonly description: string;
  /** Adds the verb's flags, each after an `optionsGroup`. `--json`, `--version` and `--help` are added for it. */
  flags(program: Command): Command;
  work(flags: Flags): Promise<Result>;
  /** Formats the result for people to read. */
  show(result: Result, flags: Flags): string | Promise<string>;
}

/** The parser of a verb's arguments. */
export function programOf(name: string, verb: Pick<Verb, "description" | "flags">): Command {
  const program = verb.flags(new Command(`thinquant ${name}`).description(verb.description));
  program.optionsGroup(HEADINGS.general)
    .option("--json", "print the result as one JSON object")
    .version(VERSION_LINE, "--version", "print thinquant's version");
  return withHelp(program).exitOverride();
}

/**
 * Parses the arguments, runs the verb and prints its result. Returns the exit code: 2 for a wrong flag or input, and
 * 1 for any other failure. Only a bug in thinquant shows a stack trace.
 */
export async function perform<Flags, Result>(name: string, verb: Verb<Flags, Result>, args: string[]): Promise<number> {
  const program = programOf(name, verb);
  try {
    const { json, ...flags } = program.parse(args, { from: "user" }).opts();
    const result = await verb.work(flags as Flags);
    console.log(json ? JSON.stringify(result, null, 2) : printable(await verb.show(result, flags as Flags)));
    return Deno.exitCode;
  } catch (thrown) {
    const error = firstFailure(thrown);
    if (error instanceof CommanderError) return error.exitCode === 0 ? 0 : 2;
    const isExpected = error instanceof InputError || error instanceof RunError;
    console.error(isExpected ? `error: ${printable(error.message)}` : error);
    return error instanceof InputError ? 2 : 1;
  }
}
