/**
 * The program that a Slurm job runs, which does one step of a run. Its arguments are an `Order` as JSON and, in a job
 * array, the index of a shard.
 */
import { firstFailure, InputError, messageOf, RunError } from "../../base/errors.ts";
import type { Reporter } from "../../base/reporter.ts";
import { identityOf, inOrder, inspectSteps, runSteps, type Step } from "../../workflow/graph.ts";
import type { Options } from "../options/schema.ts";
import { terminalReporter } from "../../workflow/progress.ts";
import { countsLine, successLine } from "../../workflow/slurm/log.ts";
import { mendFullDevice } from "./memory.ts";
import { beginWork, describeMachine } from "./opening.ts";
import type { Stage } from "./plan.ts";
import { prepare } from "./prepare.ts";
import { transfersOf } from "./transfers.ts";

/** All that a job needs to plan its run again and to find its own step in it. */
export interface Order {
  readonly options: Options;
  readonly target: Stage;
  /** The `identityOf` the job's step. */
  readonly identity: string;
  readonly force: boolean;
  /** The `--gpus` that it was submitted with. */
  readonly gpus?: string | number;
}

async function runOrder(order: Order, shard: number | undefined, reporter: Reporter): Promise<void> {
  await using prepared = await prepare(order.options, order.target, reporter);
  const { run, store, steps } = prepared;
  const ownStep = steps.find((step) => identityOf(step) === order.identity && step.shard?.index === shard);
  if (!ownStep) throw new RunError("The model, a text or thinquant itself has changed since this job was submitted.");
  const chain = inOrder([ownStep]);
  const { key, explain } = (await inspectSteps(store, chain)).get(ownStep)!;
  // Slurm starts a job even if a shard that it waits for was cancelled, if that was not yet split from its array.
  if (key === undefined) {
    throw new RunError(
      `This job ${await explain()}, which ${store.path} lacks: ` +
        "a job before it was cancelled, or the nodes do not share the store.",
    );
  }
  reporter.info(describeMachine(run));
  await beginWork(prepared, [ownStep], order.gpus);
  const isForced = (step: Step): boolean => order.force && step === ownStep;
  await runSteps(store, chain, isForced, (step, error) => mendFullDevice(run, step, error));
  reporter.info(countsLine(transfersOf(run)));
  reporter.info(successLine(run.backend.name));
}

if (import.meta.main) {
  const [order, shard] = Deno.args;
  const reporter = terminalReporter();
  try {
    await runOrder(JSON.parse(order), shard === undefined ? undefined : Number(shard), reporter);
  } catch (thrown) {
    const error = firstFailure(thrown);
    if (!(error instanceof InputError || error instanceof RunError)) throw error;
    reporter.info(`error: ${messageOf(error).replaceAll("\n", " ")}`);
    Deno.exitCode = 1;
  }
}
