/** The steps of the eval stage that score a text, with the dense model or with the quantized one. */
import { type NdArray, rowsOf } from "../../base/array.ts";
import { nonFiniteError } from "../../base/errors.ts";
import type { Network } from "../../models/network.ts";
import type { BlockNoise } from "../../models/noise.ts";
import type { Inputs, Step } from "../../workflow/graph.ts";
import type { Workspace } from "../../workflow/store.ts";
import { writeForPlots } from "../arrays.ts";
import { roomFor } from "../footprint.ts";
import { denseEvalKey, quantizedEvalKey } from "../keys.ts";
import type { Run, Text } from "../run.ts";
import { labelFor, sharded, type Span } from "../shards.ts";
import { measureAgreement } from "./agreement.ts";
import {
  groupsOf,
  isComparedToken,
  mergeGroups,
  type QuantizedScore,
  readResults,
  type Score,
  writeGroup,
} from "./artifact.ts";
import { denseNetwork, openQuantizedNetwork, type QuantizationSteps } from "./networks.ts";
import { scoreWindows } from "./window_scores.ts";

/** `done` is the number of the first window that is not stored yet. `noise` is empty until it has been measured. */
type CheckpointState = { done: number; noise: BlockNoise[] };

/** Plans the perplexity of the user's model. It does not depend on the method, so all methods share one result. */
export function denseEvalStep(run: Run, text: Text): Step<Score> {
  const windowCount = text.tokens.shape[0];
  const scorePart = (work: Workspace<CheckpointState>, span: Span): Promise<BlockNoise[]> =>
    scoreSpan(run, work, denseNetwork(run), text, span, "dense");
  const summarize = async (work: Workspace): Promise<Score> => {
    const { losses } = await readResults(work, text);
    return await summarizeLosses(work, losses, text);
  };
  const unsharded: Step<Score> = {
    ...denseEvalKey(run, text.hash),
    async build(work): Promise<Score> {
      await scorePart(work, [0, windowCount]);
      return await summarize(work);
    },
  };
  return sharded(run, windowCount, unsharded, {
    part: scorePart,
    async merge(work, shards): Promise<Score> {
      await mergeGroups(work, text, shards);
      return await summarize(work);
    },
  });
}

/** Plans the perplexity of the quantized model, and its comparison with the result of `dense`, a `denseEvalStep`. */
export function quantizedEvalStep(
  run: Run,
  text: Text,
  { dense, fold, gptq }: QuantizationSteps & { dense: Step },
): Step<QuantizedScore> {
  const windowCount = text.tokens.shape[0];
  const quantization = { fold, gptq };
  const scorePart = async (work: Workspace<CheckpointState>, span: Span, input: Inputs): Promise<BlockNoise[]> => {
    using network = await openQuantizedNetwork(run, quantization, input);
    return await scoreSpan(run, work, network, text, span, "quantized");
  };
  const summarize = async (work: Workspace, noise: BlockNoise[], input: Inputs): Promise<QuantizedScore> => {
    using network = await openQuantizedNetwork(run, quantization, input);
    const results = await readResults(work, text);
    const score = await summarizeLosses(work, results.losses, text);
    const denseResults = await readResults(input(dense), text);
    const agreement = await measureAgreement(
      run.backend,
      { model: run.model, hidden: denseResults.hidden },
      { model: network.model, hidden: results.hidden },
    );
    return { ...score, ...agreement, noise };
  };
  const unsharded: Step<QuantizedScore> = {
    ...quantizedEvalKey(run, text.hash, quantization, dense),
    async build(work, input): Promise<QuantizedScore> {
      const noise = await scorePart(work, [0, windowCount], input);
      return await summarize(work, noise, input);
    },
  };
  return sharded(run, windowCount, unsharded, {
    // Only the merge needs the dense model's result, so the shards do not wait for it.
    partKey: quantizedEvalKey(run, text.hash, quantization),
    part: scorePart,
    async merge(work, shards, input): Promise<QuantizedScore> {
      await mergeGroups(work, text, shards);
      const noise = shards[0].summary;
      return await summarize(work, noise, input);
    },
  });
}

/**
 * Scores and stores the windows of `span`, with a checkpoint after each group. Returns the noise of each block if the
 * model is quantized and the span has the text's first window, on which noise is measured. Otherwise the list is empty.
 */
async function scoreSpan(
  run: Run,
  work: Workspace<CheckpointState>,
  network: Network,
  text: Text,
  span: Span,
  kind: "dense" | "quantized",
): Promise<BlockNoise[]> {
  const [spanStart, spanEnd] = span;
  const resumeAt = work.resumed?.state.done ?? spanStart;
  let noise = work.resumed?.state.noise ?? [];
  const label = labelFor(`eval ${text.name}, ${kind}`, span, text);
  using progress = run.reporter.progress(label, spanEnd - spanStart, { done: resumeAt - spanStart });
  for (const [start, end] of groupsOf(span)) {
    if (start < resumeAt) continue;
    const scores = await scoreWindows(run.backend, network, rowsOf(text.tokens, start, end), {
      keepsHiddenState: (window, position) => isComparedToken(text, start + window, position),
      measuresNoise: kind === "quantized" && start === 0,
      scratch: work.scratch,
      room: roomFor("eval", run),
      onProgress: (share) => progress.advance(share * (end - start)),
    });
    await writeGroup(work, start, scores);
    if (start === 0) noise = scores.noise;
    await work.checkpoint({ done: end, noise });
  }
  return noise;
}

/** Computes the perplexity from the losses of all of a text's windows, and writes them as one array for plots. */
async function summarizeLosses(work: Workspace, losses: NdArray, text: Text): Promise<Score> {
  const meanLoss = losses.data.reduce((sum, loss) => sum + loss, 0) / losses.data.length;
  if (Number.isNaN(meanLoss)) throw nonFiniteError("the head");
  await writeForPlots(work, "losses", losses);
  // JSON cannot hold an infinity.
  const perplexity = Math.min(Math.exp(meanLoss), Number.MAX_VALUE);
  const [windows, windowLength] = text.tokens.shape;
  return { perplexity, windows, windowLength, bos: text.bos, textSha256: text.textSha256 };
}
