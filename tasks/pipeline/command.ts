import { InputError } from "../../base/errors.ts";
import type { Options } from "../options/schema.ts";
import { terminalReporter } from "../../workflow/progress.ts";
import { type ExecutorFlags, splitExecutorFlags, withExecutorFlags } from "../cli/executor_flags.ts";
import { withRunFlags } from "../cli/flags.ts";
import { HEADINGS } from "../cli/help.ts";
import { table } from "../cli/table.ts";
import type { Verb } from "../cli/verb.ts";
import { nextCommands } from "./next.ts";
import { runPipeline, runStage } from "./pipeline.ts";
import type { Stage } from "./plan.ts";
import type { Result } from "./result.ts";
import { type Queued, runOnSlurm, submitToSlurm } from "./slurm.ts";
import { summarize } from "./summary.ts";

/** The verb that runs one stage, or all of them. */
export function pipelineVerb(
  name: Stage | "pipeline",
  description: string,
): Verb<Partial<Options> & ExecutorFlags & { force?: boolean; wait: boolean }, Result | Queued> {
  const recomputed = name === "pipeline" ? "every stage" : "this stage";
  return {
    description,
    flags: (program) =>
      withExecutorFlags(withRunFlags(program))
        .option("--no-wait", "return once the jobs are submitted")
        .optionsGroup(HEADINGS.general)
        .option("--force", `recompute ${recomputed} even if it is stored`),
    work(flags): Promise<Result | Queued> {
      const { resources, rest: { force, wait, ...options } } = splitExecutorFlags(flags);
      const control = { force, reporter: terminalReporter() };
      if (resources) return (wait ? runOnSlurm : submitToSlurm)({ target: name, options }, { ...control, resources });
      if (!wait) throw new InputError("--no-wait needs --executor slurm.");
      return name === "pipeline" ? runPipeline(options, control) : runStage(name, options, control);
    },
    show(result, flags): string {
      if (!("stages" in result)) return showJobs(result);
      if (name !== "pipeline") return summarize(result);
      const { resources, rest: { force: _force, wait: _wait, ...given } } = splitExecutorFlags(flags);
      return `${summarize(result)}\n\n${nextCommands(result, given, resources && { executor: "slurm", ...resources })}`;
    },
  };
}

function showJobs({ jobs }: Queued): string {
  if (jobs.length === 0) return "The store has every stage, so nothing was submitted.";
  const rows = jobs.map(({ id, stage, queued, log }) => [id, stage, queued ? "already queued" : "submitted", log]);
  return `${table([["job", "stage", "", "log"], ...rows], 4)}\n\n` +
    "status with the run's options shows the jobs. The same command without --no-wait waits for the result.";
}
