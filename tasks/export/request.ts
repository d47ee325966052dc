/** Turns what a user asks `export` for into one request for each model. It reads no model and no text. */
import { resolveOptions } from "../options/resolve.ts";
import type { CompleteOptions, Options } from "../options/schema.ts";
import type { CommandFlags, CommandLine, PlannedRun } from "./format.ts";
import { withImpliedOptions } from "./implied_options.ts";
import { rungsOf, withSharedHessians } from "./ladder.ts";
import { checkPublishing, type PublishingOptions } from "./publishing.ts";
import type { Flags } from "./repeat_command.ts";
import { chooseFormat, type ExportFormat } from "./writers.ts";

/**
 * A run's options, with the folder to write and the format, which a `grid` other than integers implies. `preset` or
 * `size` may list several values, separated by commas.
 */
export type ExportOptions = Partial<Options> & PublishingOptions & {
  readonly format?: ExportFormat;
  readonly out: string;
};

/** Like `ExportOptions`, but `bitsPerWeight` may be such a list too, as in "3,4.5". */
export type LadderOptions = Omit<ExportOptions, "bitsPerWeight"> & { readonly bitsPerWeight?: number | string | null };

/** One model to export. */
export interface RungRequest {
  /** The run's options as they were given, with those that the format and the ladder imply. */
  readonly options: Partial<Options>;
  readonly resolved: CompleteOptions;
  readonly format: ExportFormat;
  readonly publishing: Pick<PlannedRun, "repo" | "splitBytes">;
  /** The flags of `export` itself that were given, apart from `--out`. */
  readonly exportFlags: Flags;
  /** The command that asked for it, to which the advice in a refusal must apply. */
  readonly command: CommandLine;
}

/** Gives the request of each rung. Throws an `InputError` if the options of any are wrong. */
export async function requestsOf(given: Partial<LadderOptions>): Promise<RungRequest[]> {
  const { format: requestedFormat, out: _, repo, splitSize, ...runOptions } = given;
  const listed = await rungsOf(runOptions as Partial<Options>);
  const rungs = listed.map((rung) => withImpliedOptions(requestedFormat, rung));
  const exportFlags = { format: requestedFormat, splitSize, repo };
  return await Array.fromAsync(withSharedHessians(rungs), async (options, i) => {
    const resolved = await resolveOptions(options);
    const format = chooseFormat(requestedFormat, resolved.grid);
    const publishing = checkPublishing({ repo, splitSize }, format);
    const command = {
      verb: "export",
      flags: { ...runOptions, ...exportFlags } as CommandFlags,
      run: rungs[i],
    } as const;
    return { options, resolved, format, publishing, exportFlags, command };
  });
}
