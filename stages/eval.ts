import { join } from "node:path";
import { type NdArray, rowsOf, sizeOf, spans } from "../base/array.ts";
import { nonFinite } from "../base/errors.ts";
import type { Json } from "../formats/json.ts";
import { readSafetensors } from "../formats/safetensors.ts";
import type { BlockNoise } from "../methods/noise.ts";
import { type Agreement, compare } from "../methods/scoring.ts";
import type { Network } from "../models/network.ts";
import { schemeOf } from "../options/quantization.ts";
import type { Step } from "../workflow/graph.ts";
import type { Workspace } from "../workflow/store.ts";
import { writeArrays } from "./artifacts/arrays.ts";
import { openNetwork } from "./artifacts/network.ts";
import { scoreWindows } from "./parts/window_scores.ts";
import type { Run, Text } from "./run.ts";

/** A perplexity with its protocol. */
export interface Score {
  readonly perplexity: number;
  readonly windows: number;
  readonly windowLength: number;
  /** Whether the text starts with the tokenizer's special token. */
  readonly bos: boolean;
  readonly textSha256: string;
}

/** A quantized model's score, how close it stays to the dense model, and where it loses. */
export interface QuantizedScore extends Score, Agreement {
  readonly noise: BlockNoise[];
}

/** Windows that are scored, and then stored, together. */
const GROUP = 16;
/** KL divergence and top-1 agreement are taken at no more than this many tokens, evenly spread over the windows. */
const COMPARED_TOKENS = 2048;

/** Scores the user's model as it is. Every method shares this result. */
export function denseEvalStep(run: Run, text: Text): Step<Score> {
  return {
    stage: "eval",
    version: 1,
    options: { dense: true },
    needs: { model: run.modelHash, text: text.hash },
    build: async (work) => (await score(run, work, { model: run.model, scheme: {} }, text, "dense")).score,
  };
}

/** Scores what `fold` and `gptq` made, with the quantizers on, and compares it with the dense model. */
export function quantizedEvalStep(
  run: Run,
  text: Text,
  { dense, fold, gptq }: { dense: Step; fold?: Step; gptq?: Step },
): Step<QuantizedScore> {
  return {
    stage: "eval",
    version: 1,
    options: { dense: false, ...schemeOf(run.options) },
    needs: { model: run.modelHash, text: text.hash, dense, fold, gptq },
    async build(work, input): Promise<QuantizedScore> {
      using network = await openNetwork(run, fold && input(fold), gptq && input(gptq));
      const found = await score(run, work, network, text, "quantized");
      const reference = { model: run.model, hidden: await joined(input(dense).path, text, "hidden") };
      const agreement = await compare(run.backend, reference, { model: network.model, hidden: found.hidden });
      return { ...found.score, ...agreement, noise: found.noise };
    },
  };
}

async function score(
  { backend, reporter }: Run,
  work: Workspace,
  network: Network,
  text: Text,
  label: "dense" | "quantized",
): Promise<{ score: Score; hidden: NdArray; noise: BlockNoise[] }> {
  const [windows, windowLength] = text.tokens.shape;
  const stride = Math.ceil(windows * windowLength / COMPARED_TOKENS);
  let { done, noise } = work.resumed?.state as unknown as { done: number; noise: BlockNoise[] } | undefined ??
    { done: 0, noise: [] };
  using progress = reporter.progress(`eval ${text.name}, ${label}`, windows, { done });
  for (const [start, end] of spans(windows, GROUP).filter(([start]) => start >= done)) {
    const found = await scoreWindows(backend, network, rowsOf(text.tokens, start, end), {
      // Moving on by one position in each window keeps every position, the odd first one too, at its true share.
      keep: (window, position) => (start + window + position) % stride === 0,
      noise: label === "quantized" && start === 0,
      scratch: work.scratch,
      onProgress: (share) => progress.advance(share * (end - start)),
    });
    await writeArrays(work, groupFile(start), { losses: found.losses, hidden: found.hidden });
    if (start === 0) noise = found.noise;
    await work.checkpoint({ done: end, noise } as unknown as Json);
  }
  const folder = join(work.path(groupFile(0)), "..");
  const { data: losses } = await joined(folder, text, "losses");
  const perplexity = Math.exp(losses.reduce((sum, loss) => sum + loss, 0) / losses.length);
  if (Number.isNaN(perplexity)) throw nonFinite("the head");
  const { bos, textSha256 } = text;
  return {
    score: { perplexity: Math.min(perplexity, Number.MAX_VALUE), windows, windowLength, bos, textSha256 },
    hidden: await joined(folder, text, "hidden"),
    noise,
  };
}

function groupFile(firstWindow: number): string {
  return `windows-${String(firstWindow).padStart(5, "0")}.safetensors`;
}

/** One array of every group's file, end to end. */
async function joined(folder: string, { tokens }: Text, name: "losses" | "hidden"): Promise<NdArray> {
  const parts: NdArray[] = [];
  for (const [start] of spans(tokens.shape[0], GROUP)) {
    parts.push((await readSafetensors(join(folder, groupFile(start))))[name] as NdArray);
  }
  const shape = [parts.reduce((rows, part) => rows + part.shape[0], 0), parts[0].shape[1]];
  const data = new Float32Array(sizeOf(shape));
  parts.reduce((offset, part) => (data.set(part.data, offset), offset + part.data.length), 0);
  return { data, shape };
}
