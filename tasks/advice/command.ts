/** The verb `pipeline`. To what the verbs of the stages do, it adds advice for which the writers must be asked. */
import { silent } from "../../base/reporter.ts";
import { splitExecutorFlags } from "../cli/executor_flags.ts";
import { rethrowWithFixes } from "../export/fixes.ts";
import { type LocalModel, Trials } from "../export/trials.ts";
import type { Options } from "../options/schema.ts";
import { pipelineVerb } from "../pipeline/command.ts";
import { type Control, execute } from "../pipeline/pipeline.ts";
import { prepare } from "../pipeline/prepare.ts";
import { describeResult, type Result } from "../pipeline/result.ts";
import { nextCommands } from "./next.ts";

type PipelineVerb = ReturnType<typeof pipelineVerb>;

/** Makes the verb. It ends with the commands to type next, and its refusal of a grid names the flags that work. */
export function advisingPipelineVerb(description: string): PipelineVerb {
  // The advice uses the run's own tokenizer, since a second copy of a large one would break a tight memory budget.
  let model: LocalModel | undefined;
  async function runHere(options: Partial<Options>, { reporter = silent, force = false }: Control): Promise<Result> {
    await using prepared = await prepare(options, "eval", reporter);
    model = { repository: prepared.repository, tokenizer: prepared.tokenizer };
    return await describeResult(prepared, await execute(prepared, () => force));
  }
  const verb = pipelineVerb("pipeline", description, runHere);
  return {
    ...verb,
    work(flags): ReturnType<PipelineVerb["work"]> {
      const run = runOptionsIn(flags);
      return verb.work(flags).catch((error) => rethrowWithFixes(error, { verb: "pipeline", flags: run, run }));
    },
    async show(result, flags): Promise<string> {
      const summary = await verb.show(result, flags);
      if (!("stages" in result) || "outputBytes" in result) return summary;
      const options = runOptionsIn(flags);
      const { resources } = splitExecutorFlags(flags);
      using trials = model ? await Trials.on(model) : await Trials.forOptions(options, { hasWeights: true });
      return `${summary}\n\n${await nextCommands(options, trials, resources && { executor: "slurm", ...resources })}`;
    },
  };
}

function runOptionsIn(flags: Parameters<PipelineVerb["work"]>[0]): Partial<Options> {
  const { force: _force, wait: _wait, dryRun: _dryRun, ...options } = splitExecutorFlags(flags).rest;
  return options;
}
