import { Command, CommanderError } from "commander";
import { firstFailure, InputError, RunError } from "../../base/errors.ts";
import { printable } from "../../workflow/progress.ts";
import { HEADINGS, withOrderedHelp } from "./help.ts";

/** One verb of the command line. */
export interface Verb<Flags = never, Result = never> {
  readonly description: string;
  /** Adds the verb's flags, each after an `optionsGroup`. Every verb gets `--json` and `--help` besides. */
  flags(program: Command): Command;
  work(flags: Flags): Promise<Result>;
  /** The result for people to read. */
  show(result: Result, flags: Flags): string;
}

/** The parser of a verb's arguments. */
export function programOf(name: string, verb: Pick<Verb, "description" | "flags">): Command {
  return verb.flags(withOrderedHelp(new Command(`thinquant ${name}`).description(verb.description)))
    .optionsGroup(HEADINGS.general)
    .option("--json", "print the result as one JSON object")
    .helpOption("-h, --help", "show this help")
    .exitOverride();
}

/**
 * Parses the arguments, does the verb and prints its result. Returns the exit code: 2 for a wrong flag or input, and
 * 1 for any other failure. Only a fault of ours shows a stack trace.
 */
export async function perform<Flags, Result>(name: string, verb: Verb<Flags, Result>, args: string[]): Promise<number> {
  const program = programOf(name, verb);
  try {
    const { json, ...flags } = program.parse(args, { from: "user" }).opts();
    const result = await verb.work(flags as Flags);
    console.log(json ? JSON.stringify(result, null, 2) : printable(verb.show(result, flags as Flags)));
    return Deno.exitCode;
  } catch (thrown) {
    const error = firstFailure(thrown);
    if (error instanceof CommanderError) return error.exitCode === 0 ? 0 : 2;
    console.error(
      error instanceof InputError || error instanceof RunError ? `error: ${printable(error.message)}` : error,
    );
    return error instanceof InputError ? 2 : 1;
  }
}
