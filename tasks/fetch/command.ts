import { type Command, Option } from "commander";
import { InputError } from "../../base/errors.ts";
import { formatFileSize } from "../../base/units.ts";
import { terminalReporter } from "../../workflow/progress.ts";
import { type ExecutorFlags, splitExecutorFlags, withExecutorFlags } from "../cli/executor_flags.ts";
import { advanced } from "../cli/help.ts";
import { table } from "../cli/table.ts";
import type { Verb } from "../cli/verb.ts";
import exportVerb from "../export/command.ts";
import { fetchInputs, type FetchOptions, type FetchResult } from "./fetch.ts";

type Flags = FetchOptions & ExecutorFlags & { force?: boolean; wait?: boolean; dryRun?: boolean };

/** Common flags of the other commands that have no effect here, and that `--help` therefore leaves out. */
const IGNORED_FLAGS = ["--out", "--repo", "--split-size", "--executor"];

export default {
  description: "Downloads all that a run and its export need, so that both work without a network. " +
    "It takes their flags, and ignores those that do not decide what is read.",
  flags(program): Command {
    withExecutorFlags(exportVerb.flags(program));
    for (const option of program.options) {
      if (option.long === "--dry-run") option.hideHelp();
      if (IGNORED_FLAGS.includes(option.long!)) advanced(option);
    }
    return program.addOption(new Option("--force").hideHelp()).addOption(new Option("--no-wait").hideHelp());
  },
  work(flags): Promise<FetchResult> {
    const { force: _force, wait: _wait, dryRun, ...options } = splitExecutorFlags(flags).rest;
    if (dryRun) throw new InputError("fetch takes no --dry-run. Give that flag to pipeline or export.");
    return fetchInputs(options, { reporter: terminalReporter() });
  },
  show({ cache, models, texts, tasks }): string {
    const rows = models.map(({ name, base, weightBytes }) => {
      const model = base ? `${name} and its base ${base}` : name;
      return ["Model", `${model}, with ${formatFileSize(weightBytes)} of weights`];
    });
    rows.push(["Texts", texts.join(", ")]);
    if (tasks.length > 0) rows.push(["Tasks", tasks.join(", ")]);
    return `${table(rows, 2)}\n\nWhat comes from the hub is in ${cache}.\n` +
      "On a machine without a network, set HF_HUB_OFFLINE=1, and HF_HUB_CACHE to that folder or a copy of it.";
  },
} satisfies Verb<Flags, FetchResult>;
