import { rowsOf } from "../../base/array.ts";
import { nonFinite } from "../../base/errors.ts";
import type { Network } from "../../models/network.ts";
import type { BlockNoise } from "../../models/noise.ts";
import type { Inputs, Step } from "../../workflow/graph.ts";
import type { Workspace } from "../../workflow/store.ts";
import { writeForPlots } from "../arrays.ts";
import { roomFor } from "../footprint.ts";
import { openNetwork } from "../gptq/artifact.ts";
import { denseEvalKey, quantizedEvalKey } from "../keys.ts";
import type { Run, Text } from "../run.ts";
import { labelFor, sharded, type Span } from "../shards.ts";
import {
  groupsOf,
  isKept,
  mergeGroups,
  type QuantizedScore,
  readScored,
  type Score,
  type Scored,
  writeGroup,
} from "./artifact.ts";
import { compare } from "./scoring.ts";
import { scoreWindows } from "./window_scores.ts";

/** The first window that is not yet stored, and the noise if that has been measured. */
type Progress = { done: number; noise: BlockNoise[] };

/** Scores the user's model as it is. Every method shares this result. */
export function denseEvalStep(run: Run, text: Text): Step<Score> {
  const part = (work: Workspace<Progress>, span: Span): Promise<BlockNoise[]> =>
    scoreSpan(run, work, { model: run.model, scheme: {} }, text, span, "dense");
  const whole: Step<Score> = {
    ...denseEvalKey(run, text.hash),
    async build(work): Promise<Score> {
      await part(work, [0, text.tokens.shape[0]]);
      return await score(work, await readScored(work, text), text);
    },
  };
  return sharded(run, text.tokens.shape[0], whole, {
    part,
    async merge(work, shards): Promise<Score> {
      await mergeGroups(work, text, shards);
      return await score(work, await readScored(work, text), text);
    },
  });
}

/** Scores what `fold` and `gptq` made, with the quantizers on, and compares it with the dense model. */
export function quantizedEvalStep(
  run: Run,
  text: Text,
  { dense, fold, gptq }: { dense: Step; fold?: Step; gptq?: Step },
): Step<QuantizedScore> {
  const open = (input: Inputs): ReturnType<typeof openNetwork> =>
    openNetwork(run, fold && input(fold), gptq && input(gptq));
  const part = async (work: Workspace<Progress>, span: Span, input: Inputs): Promise<BlockNoise[]> => {
    using network = await open(input);
    return await scoreSpan(run, work, network, text, span, "quantized");
  };
  const conclude = async (work: Workspace, noise: BlockNoise[], input: Inputs): Promise<QuantizedScore> => {
    using network = await open(input);
    const scored = await readScored(work, text);
    const own = await score(work, scored, text);
    const reference = { model: run.model, hidden: (await readScored(input(dense), text)).hidden };
    const agreement = await compare(run.backend, reference, { model: network.model, hidden: scored.hidden });
    return { ...own, ...agreement, noise };
  };
  const whole: Step<QuantizedScore> = {
    ...quantizedEvalKey(run, text.hash, { fold, gptq }, dense),
    build: async (work, input) => conclude(work, await part(work, [0, text.tokens.shape[0]], input), input),
  };
  return sharded(run, text.tokens.shape[0], whole, {
    partKey: quantizedEvalKey(run, text.hash, { fold, gptq }),
    part,
    async merge(work, shards, input): Promise<QuantizedScore> {
      await mergeGroups(work, text, shards);
      return conclude(work, shards[0].summary, input);
    },
  });
}

/** Scores and stores the windows of `span`. The quantized model's noise is measured on the text's first window. */
async function scoreSpan(
  run: Run,
  work: Workspace<Progress>,
  network: Network,
  text: Text,
  span: Span,
  label: "dense" | "quantized",
): Promise<BlockNoise[]> {
  const { backend, reporter } = run;
  let { done, noise } = work.resumed?.state ??
    { done: span[0], noise: [] };
  using progress = reporter.progress(labelFor(`eval ${text.name}, ${label}`, span, text), span[1] - span[0], {
    done: done - span[0],
  });
  for (const [start, end] of groupsOf(span).filter(([start]) => start >= done)) {
    const found = await scoreWindows(backend, network, rowsOf(text.tokens, start, end), {
      keep: (window, position) => isKept(text, start + window, position),
      noise: label === "quantized" && start === 0,
      scratch: work.scratch,
      room: roomFor("eval", run),
      onProgress: (share) => progress.advance(share * (end - start)),
    });
    await writeGroup(work, start, found);
    if (start === 0) noise = found.noise;
    await work.checkpoint({ done: end, noise });
  }
  return noise;
}

/** The perplexity of all of a text's windows, whose losses it also writes as one array. */
async function score(work: Workspace, scored: Scored, { tokens, bos, textSha256 }: Text): Promise<Score> {
  const { data: losses } = scored.losses;
  const perplexity = Math.exp(losses.reduce((sum, loss) => sum + loss, 0) / losses.length);
  if (Number.isNaN(perplexity)) throw nonFinite("the head");
  await writeForPlots(work, "losses", scored.losses);
  const [windows, windowLength] = tokens.shape;
  return { perplexity: Math.min(perplexity, Number.MAX_VALUE), windows, windowLength, bos, textSha256 };
}
