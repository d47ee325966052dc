import { type Options, type Result, runPipeline, runStage, type Stage, terminalReporter } from "../../mod.ts";
import type { Task } from "./command.ts";
import { withRunFlags } from "./flags.ts";
import { summarize } from "./summary.ts";

/** The task that runs one stage, or all of them. */
export function runTask(
  name: Stage | "pipeline",
  description: string,
): Task<Partial<Options> & { force?: boolean }, Result> {
  const recomputed = name === "pipeline" ? "every stage" : "this stage";
  return {
    description,
    flags: (program) => withRunFlags(program).option("--force", `recompute ${recomputed} even if it is stored`),
    work({ force, ...options }): Promise<Result> {
      const control = { force, reporter: terminalReporter() };
      return name === "pipeline" ? runPipeline(options, control) : runStage(name, options, control);
    },
    show: summarize,
  };
}
