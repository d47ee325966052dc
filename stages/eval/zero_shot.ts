import { nonFinite } from "../../base/errors.ts";
import { readJson } from "../../formats/json.ts";
import type { EncodedOption } from "../../formats/zero_shot/encode.ts";
import type { Network } from "../../models/network.ts";
import type { Step } from "../../workflow/graph.ts";
import { Spool } from "../../workflow/spool.ts";
import type { Workspace } from "../../workflow/store.ts";
import { roomFor } from "../footprint.ts";
import { openNetwork } from "../gptq/artifact.ts";
import { zeroShotKey } from "../keys.ts";
import type { Run } from "../run.ts";
import { logLikelihoods } from "./likelihood.ts";

/** A multiple-choice task as the stages see it. */
export interface ZeroShot {
  readonly name: string;
  /** Of the items and `normalized`: all that a result depends on. */
  readonly hash: string;
  readonly items: readonly { readonly options: readonly EncodedOption[]; readonly answer: number }[];
  /** Whether it reports `acc_norm`. */
  readonly normalized: boolean;
}

/** The share of right answers, by log-likelihood and by that per character. One item has no standard error. */
export interface TaskScore {
  readonly acc: number;
  readonly acc_stderr?: number;
  readonly acc_norm?: number;
  readonly acc_norm_stderr?: number;
  readonly items: number;
}

/** For each item, the log-likelihood of each of its options. */
export const LIKELIHOODS_FILE = "likelihoods.json";

/** Items are scored, and then saved, in groups of about this many tokens. */
const GROUP_TOKENS = 2 ** 15;

/** Scores the user's model on a task or, given `quantized`, what `fold` and `gptq` made, with the quantizers on. */
export function zeroShotStep(run: Run, task: ZeroShot, quantized?: { fold?: Step; gptq?: Step }): Step<TaskScore> {
  const { fold, gptq } = quantized ?? {};
  return {
    ...zeroShotKey(run, task.hash, quantized),
    async build(work, input): Promise<TaskScore> {
      using opened = quantized && await openNetwork(run, fold && input(fold), gptq && input(gptq));
      const label = `eval ${task.name}, ${quantized ? "quantized" : "dense"}`;
      const likelihoods = await scoreItems(run, work, opened ?? { model: run.model, scheme: {} }, task, label);
      return {
        ...accuracy("acc", task, (item, option) => likelihoods[item][option]),
        ...(task.normalized &&
          accuracy("acc_norm", task, (item, option, { characters }) => likelihoods[item][option] / characters)),
        items: task.items.length,
      } as TaskScore;
    },
  };
}

async function scoreItems(
  run: Run,
  work: Workspace,
  network: Network,
  { items }: ZeroShot,
  label: string,
): Promise<number[][]> {
  const { backend, reporter } = run;
  const likelihoods = work.resumed ? await readJson(work.resumed.path(LIKELIHOODS_FILE)) as number[][] : [];
  const save = (path: string): Promise<void> => Deno.writeTextFile(path, `${JSON.stringify(likelihoods)}\n`);
  using progress = reporter.progress(label, items.length, { done: likelihoods.length });
  while (likelihoods.length < items.length) {
    const group = nextGroup(items.slice(likelihoods.length));
    const room = roomFor("eval", run);
    using spool = new Spool(backend, work.scratch, room);
    const found = await logLikelihoods(
      backend,
      network,
      group,
      spool,
      (share) => progress.advance(share * group.length),
      room.experts,
    );
    if (!found.flat().every(Number.isFinite)) throw nonFinite("the head");
    likelihoods.push(...found);
    if (likelihoods.length < items.length) await work.checkpoint({}, { [LIKELIHOODS_FILE]: save });
  }
  await work.write(LIKELIHOODS_FILE, save);
  return likelihoods;
}

/** The options of the first items, up to `GROUP_TOKENS`. An item's options are taken to share their context. */
function nextGroup(items: ZeroShot["items"]): (readonly EncodedOption[])[] {
  const group: (readonly EncodedOption[])[] = [];
  for (let tokens = 0; tokens < GROUP_TOKENS && group.length < items.length;) {
    const { options } = items[group.length];
    tokens += options.reduce((sum, { scored }) => sum + scored, options[0].tokens.length - options[0].scored);
    group.push(options);
  }
  return group;
}

/** The share of items whose right option is the first with the highest merit, and that mean's standard error. */
function accuracy(
  metric: "acc" | "acc_norm",
  { items }: ZeroShot,
  merit: (item: number, index: number, option: EncodedOption) => number,
): Partial<TaskScore> {
  const right = items.filter(({ options, answer }, item) => {
    const merits = options.map((option, index) => merit(item, index, option));
    return merits.indexOf(Math.max(...merits)) === answer;
  });
  const share = right.length / items.length;
  const error = Math.sqrt(share * (1 - share) / (items.length - 1));
  return { [metric]: share, ...(items.length > 1 && { [`${metric}_stderr`]: error }) };
}
