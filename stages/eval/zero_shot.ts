/** The step of the eval stage that scores a multiple-choice task, with the metrics of lm-evaluation-harness. */
import { sumOf } from "../../base/array.ts";
import { nonFiniteError } from "../../base/errors.ts";
import { readJson } from "../../formats/json.ts";
import type { EncodedOption } from "../../formats/zero_shot/encode.ts";
import type { Network } from "../../models/network.ts";
import type { Step } from "../../workflow/graph.ts";
import { Spool } from "../../workflow/spool.ts";
import type { Workspace } from "../../workflow/store.ts";
import { roomFor } from "../footprint.ts";
import { zeroShotKey } from "../keys.ts";
import type { Run } from "../run.ts";
import { logLikelihoods } from "./likelihood.ts";
import { denseNetwork, openQuantizedNetwork, type QuantizationSteps } from "./networks.ts";

/** A tokenized multiple-choice task. */
export interface ZeroShotTask {
  readonly name: string;
  /** The hash of `items` and `normalized`, which stands for the task in the store's keys. */
  readonly hash: string;
  readonly items: readonly Item[];
  /** Whether the task also reports `acc_norm`. */
  readonly normalized: boolean;
}

/** One question of a task. */
interface Item {
  readonly options: readonly EncodedOption[];
  /** The index of the right option. */
  readonly answer: number;
}

/** A model's accuracy on a task. The standard errors are absent if the task has only one item. */
export interface TaskScore {
  /** The share of items in which the right option has the highest log-likelihood. */
  readonly acc: number;
  readonly acc_stderr?: number;
  /** The share of items in which the right option has the highest log-likelihood per character. */
  readonly acc_norm?: number;
  readonly acc_norm_stderr?: number;
  /** The number of items. */
  readonly items: number;
}

/** The step's file. For each item, it lists the log-likelihood of each option. */
export const LIKELIHOODS_FILE = "likelihoods.json";

/**
 * Items are scored in groups of about this many tokens. Each group takes one pass over the weights and ends with a
 * checkpoint, so an interrupted run loses at most one group.
 */
const TOKENS_PER_GROUP = 2 ** 15;

/** Plans a task's score for the model that the steps of `quantization` make or, without them, for the dense model. */
export function zeroShotStep(run: Run, task: ZeroShotTask, quantization?: QuantizationSteps): Step<TaskScore> {
  return {
    ...zeroShotKey(run, task.hash, quantization),
    async build(work, input): Promise<TaskScore> {
      using quantizedNetwork = quantization ? await openQuantizedNetwork(run, quantization, input) : undefined;
      const label = `eval ${task.name}, ${quantization ? "quantized" : "dense"}`;
      const likelihoods = await scoreItems(run, work, quantizedNetwork ?? denseNetwork(run), task.items, label);
      return taskScore(task, likelihoods);
    },
  };
}

/** Computes and stores the log-likelihood of each option of each item. */
async function scoreItems(
  run: Run,
  work: Workspace,
  network: Network,
  items: readonly Item[],
  label: string,
): Promise<number[][]> {
  const { backend, reporter } = run;
  const likelihoods = work.resumed ? await readJson(work.resumed.path(LIKELIHOODS_FILE)) as number[][] : [];
  const writeLikelihoods = (path: string): Promise<void> =>
    Deno.writeTextFile(path, `${JSON.stringify(likelihoods)}\n`);
  using progress = reporter.progress(label, items.length, { done: likelihoods.length });
  while (likelihoods.length < items.length) {
    const group = firstGroup(items.slice(likelihoods.length)).map(({ options }) => options);
    const room = roomFor("eval", run);
    using spool = new Spool(backend, work.scratch, room);
    const onProgress = (share: number): void => progress.advance(share * group.length);
    const groupLikelihoods = await logLikelihoods(backend, network, group, spool, onProgress, room.experts);
    if (!groupLikelihoods.flat().every(Number.isFinite)) throw nonFiniteError("the head");
    likelihoods.push(...groupLikelihoods);
    if (likelihoods.length < items.length) await work.checkpoint({}, { [LIKELIHOODS_FILE]: writeLikelihoods });
  }
  await work.write(LIKELIHOODS_FILE, writeLikelihoods);
  return likelihoods;
}

/** Takes items from the start of the list until they have `TOKENS_PER_GROUP` tokens, or none is left. */
function firstGroup(items: readonly Item[]): Item[] {
  const group: Item[] = [];
  let tokenCount = 0;
  for (const item of items) {
    if (tokenCount >= TOKENS_PER_GROUP) break;
    group.push(item);
    // The context counts once, because in most tasks all options share it.
    const contextLength = item.options[0].tokens.length - item.options[0].scored;
    tokenCount += contextLength + sumOf(item.options, ({ scored }) => scored);
  }
  return group;
}

function taskScore({ items, normalized }: ZeroShotTask, likelihoods: readonly number[][]): TaskScore {
  const metrics = accuracyMetrics("acc", items, likelihoods);
  if (normalized) {
    const likelihoodsPerCharacter = items.map(({ options }, item) =>
      options.map(({ characters }, option) => likelihoods[item][option] / characters)
    );
    Object.assign(metrics, accuracyMetrics("acc_norm", items, likelihoodsPerCharacter));
  }
  return { ...metrics, items: items.length } as TaskScore;
}

/**
 * Returns the accuracy under the key `name`, and its standard error under `NAME_stderr`. The model's answer to an item
 * is the option with the highest of `optionScores`, or the first of those that tie.
 */
function accuracyMetrics(
  name: "acc" | "acc_norm",
  items: readonly Item[],
  optionScores: readonly number[][],
): Partial<TaskScore> {
  const predictions = optionScores.map((scores) => scores.indexOf(Math.max(...scores)));
  const correctCount = items.filter(({ answer }, item) => predictions[item] === answer).length;
  const accuracy = correctCount / items.length;
  if (items.length <= 1) return { [name]: accuracy };
  const standardError = Math.sqrt(accuracy * (1 - accuracy) / (items.length - 1));
  return { [name]: accuracy, [`${name}_stderr`]: standardError };
}
