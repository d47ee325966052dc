import { type Command, Option } from "commander";
import { InputError } from "../../base/errors.ts";
import type { Options } from "../options/schema.ts";
import { terminalReporter } from "../../workflow/progress.ts";
import { type ExecutorFlags, splitExecutorFlags, withExecutorFlags } from "../cli/executor_flags.ts";
import { dryRunOption, withRunFlags } from "../cli/flags.ts";
import { advanced, HEADINGS } from "../cli/help.ts";
import { table } from "../cli/table.ts";
import type { Verb } from "../cli/verb.ts";
import { estimateRun, type RunEstimate, showEstimate } from "./dry_run.ts";
import { type Control, runPipeline, runStage } from "./pipeline.ts";
import type { Stage } from "./plan.ts";
import type { Result } from "./result.ts";
import { type Queued, runOnSlurm, submitToSlurm } from "./slurm.ts";
import { summarize } from "./summary.ts";

type Flags = Partial<Options> & ExecutorFlags & { force?: boolean; wait: boolean; dryRun?: boolean };

/** The verb that runs one stage, or all of them. `runHere` does the work, unless that is left to Slurm. */
export function pipelineVerb(
  name: Stage | "pipeline",
  description: string,
  runHere = (options: Partial<Options>, control: Control): Promise<Result> =>
    name === "pipeline" ? runPipeline(options, control) : runStage(name, options, control),
): Verb<Flags, Result | Queued | RunEstimate> {
  const recomputed = name === "pipeline" ? "every stage" : "this stage";
  return {
    description,
    flags(program): Command {
      withRunFlags(program);
      if (name === "pipeline") program.addOption(dryRunOption());
      return withExecutorFlags(program)
        .addOption(advanced(new Option("--no-wait", "return as soon as the jobs are submitted")))
        .optionsGroup(HEADINGS.general)
        .option("--force", `recompute ${recomputed} even if it is cached`);
    },
    work(flags): Promise<Result | Queued | RunEstimate> {
      const { resources, rest } = splitExecutorFlags(flags);
      const { force, wait, dryRun, ...options } = rest;
      const control = { force, reporter: terminalReporter() };
      if (dryRun) return estimateRun(options, control);
      if (resources) {
        const runOrSubmit = wait ? runOnSlurm : submitToSlurm;
        return runOrSubmit({ target: name, options }, { ...control, resources });
      }
      if (!wait) throw new InputError("--no-wait needs --executor slurm.");
      return runHere(options, control);
    },
    show(result): string {
      if ("outputBytes" in result) return showEstimate(result);
      return "stages" in result ? summarize(result) : showJobs(result);
    },
  };
}

function showJobs({ jobs }: Queued): string {
  if (jobs.length === 0) return "The store has every stage, so nothing was submitted.";
  const rows = jobs.map(({ id, stage, queued, log }) => [id, stage, queued ? "already queued" : "submitted", log]);
  return `${table([["job", "stage", "", "log"], ...rows], 4)}\n\n` +
    "status with the run's options shows the jobs. The same command without --no-wait waits for the result.";
}
