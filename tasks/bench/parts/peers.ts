import { range } from "../../../base/array.ts";
import { InputError } from "../../../base/errors.ts";
import { mapValues } from "../../../base/records.ts";
import { formatBytes, formatSeconds } from "../../../base/units.ts";
import type { Options } from "../../options/schema.ts";
import { table } from "../../cli/table.ts";
import { brief, type Check, check, checkTable, timingTable } from "../checks.ts";
import type { Pass, Scoring } from "../jobs/passes.ts";
import type { Lab } from "../lab.ts";
import type { Python } from "../python.ts";
import type { Settings } from "../settings.ts";
import type { Timing } from "../timing.ts";

/** How many times as fast as the peers we mean to be, on a model as narrow as SmolLM2-135M and on a wider one. */
const TARGETS = {
  "AVX2": { narrow: { quarot: 3, thinquant: 2 }, wide: { quarot: 3, thinquant: 2.3 }, scoring: 1.5 },
  "AVX-512 with VNNI": { narrow: { quarot: 5, thinquant: 3 }, wide: { quarot: 5.5, thinquant: 3.5 }, scoring: 3 },
};

/** The hidden size of SmolLM2-1.7B, from which on a model counts as wide. */
const WIDE = 2048;

/** What we and the peers took on the same model and windows. */
export interface PeerRuns {
  /** These two choose the targets. A processor without VNNI is held to AVX2's. */
  readonly processor: keyof typeof TARGETS;
  readonly hidden: number;
  readonly protocol: Pick<Settings, "model" | "calibration" | "eval" | "samples" | "seqLen" | "evalWindows">;
  /** From checkpoint to quantized weights. */
  readonly quantizing: Record<"quarot" | "thinquant" | "llm-compressor", Timing>;
  /** `stage` is our whole eval stage for each model; for the quantized one it adds KL and noise. */
  readonly scoring: {
    readonly quantized: Scoring;
    readonly transformers: Scoring;
    readonly stage: Record<"dense" | "quantized", Scoring>;
  };
  /** The dense model over the calibration windows. */
  readonly forward: Record<"whole" | "blocks", Pass>;
}

/** Each run's median over the rounds, with their ratios. */
export interface Peers extends PeerRuns {
  readonly rounds: PeerRuns[];
  readonly checks: Check[];
}

/** Runs us and the peers in turns, so that a machine whose speed drifts favours neither. */
export async function measurePeers(lab: Lab, settings: Settings, python: Python): Promise<Peers> {
  return summarizePeers(await Array.fromAsync(range(settings.rounds), () => measureRound(lab, settings, python)));
}

/** Of each measurement, takes the run with the median time (the slower of two) and the highest peak of memory. */
export function summarizePeers(rounds: PeerRuns[]): Peers {
  const median = <Run extends Pass>(pick: (round: PeerRuns) => Run): Run => {
    const runs = rounds.map(pick).sort((a, b) => a.seconds - b.seconds);
    return { ...runs[runs.length >> 1], peakMemoryBytes: Math.max(...runs.map((run) => run.peakMemoryBytes)) };
  };
  const [{ processor, hidden, protocol, quantizing, scoring, forward }] = rounds;
  const runs = {
    processor,
    hidden,
    protocol,
    quantizing: mapValues(quantizing, (_, name) => median((round) => round.quantizing[name])),
    scoring: {
      quantized: median((round) => round.scoring.quantized),
      transformers: median((round) => round.scoring.transformers),
      stage: mapValues(scoring.stage, (_, name) => median((round) => round.scoring.stage[name])),
    },
    forward: mapValues(forward, (_, name) => median((round) => round.forward[name])),
  };
  return { ...runs, rounds, checks: comparePeers(runs) };
}

async function measureRound(lab: Lab, settings: Settings, python: Python): Promise<PeerRuns> {
  const { model, calibration, eval: text, samples, seqLen, evalWindows } = settings;
  const protocol = { model, calibration, eval: text, samples, seqLen, evalWindows };
  const optionsIn = (store: string): Partial<Options> => ({ ...protocol, eval: [text], device: "cpu", store });
  await using inputs = lab.folder();
  const windows = await lab.job("peers: cutting the windows", "writeWindows", {
    options: optionsIn(inputs.path),
    scratch: inputs.path,
  });
  if (windows.family === "gpt2") {
    throw new InputError(`llm-compressor cannot rotate ${model}, a GPT-2. Give --model a Llama, such as SmolLM2.`);
  }

  const { vnni } = await lab.python<{ vnni: boolean }>("peers: the processor", python.path, "processor.py", []);

  await using quarotStore = lab.folder();
  await using store = lab.folder();
  await using scratch = lab.folder();
  const options = { ...optionsIn(store.path), rotation: "thinquant" as const };
  const request = { options, scratch: scratch.path };
  const quarot = await lab.verb("peers: quarot", "gptq", { ...optionsIn(quarotStore.path), rotation: "quarot" });
  const thinquant = await lab.verb("peers: thinquant", "gptq", options);
  const forward = {
    whole: await lab.job("peers: a forward pass", "timeForward", { ...request, head: true }),
    blocks: await lab.job("peers: the blocks alone", "timeForward", { ...request, head: false }),
  };
  const compressor = await lab.python<Timing>("peers: llm-compressor", python.path, "quantize.py", [
    windows.model,
    windows.calibration,
    scratch.path,
  ]);
  const quantized = await lab.job("peers: our scoring", "timeScoring", request);
  const transformers = await lab.python<Scoring>("peers: transformers' scoring", python.path, "score.py", [
    windows.model,
    windows.texts[0].tokens,
  ]);
  const { result: { stages, perplexity, peakMemoryBytes } } = await lab.verb("peers: our eval stage", "eval", options);
  const [[densePart, quantizedPart], [scores]] = [stages.at(-1)!.parts!, Object.values(perplexity)];
  const stage = {
    dense: { seconds: densePart.seconds, perplexity: scores.dense, peakMemoryBytes },
    quantized: { seconds: quantizedPart.seconds, perplexity: scores.quantized, peakMemoryBytes },
  };
  return {
    processor: vnni ? "AVX-512 with VNNI" : "AVX2",
    hidden: windows.hidden,
    protocol,
    quantizing: { quarot: quarot.timing, thinquant: thinquant.timing, "llm-compressor": compressor },
    scoring: { quantized, transformers, stage },
    forward,
  };
}

/** The ratios that have targets, and whether both sides computed the same. */
export function comparePeers({ processor, hidden, quantizing, scoring, forward }: PeerRuns): Check[] {
  const targets = TARGETS[processor][hidden < WIDE ? "narrow" : "wide"];
  const { quarot, thinquant, "llm-compressor": peer } = quantizing;
  const { quantized, transformers, stage } = scoring;
  const gap = (a: Scoring, b: Scoring): number => Math.abs(a.perplexity / b.perplexity - 1);
  return [
    check("quarot: times as fast as llm-compressor", peer.seconds / quarot.seconds, "≥", targets.quarot),
    check("thinquant: times as fast as llm-compressor", peer.seconds / thinquant.seconds, "≥", targets.thinquant),
    check("quarot: share of its memory", quarot.peakMemoryBytes / peer.peakMemoryBytes, "≤", 0.5),
    check("thinquant: share of its memory", thinquant.peakMemoryBytes / peer.peakMemoryBytes, "≤", 0.5),
    check(
      "scoring: times as fast as transformers",
      transformers.seconds / quantized.seconds,
      "≥",
      TARGETS[processor].scoring,
    ),
    check("capture: in forward passes", thinquant.stages.capture / forward.whole.seconds, "≤", 1.5),
    check("capture: in passes of the blocks alone", thinquant.stages.capture / forward.blocks.seconds, "≤", 1.5),
    check("dense perplexity: relative gap to transformers'", gap(stage.dense, transformers), "<", 1e-4),
    check("timed perplexity: relative gap to the eval stage's", gap(quantized, stage.quantized), "<", 1e-4),
  ];
}

/** The comparison for people to read. */
export function showPeers({ processor, protocol, quantizing, scoring, forward, rounds, checks }: Peers): string[] {
  const { model, samples, seqLen, evalWindows } = protocol;
  const scores = {
    "transformers, dense": scoring.transformers,
    "ours, W4A4KV4": scoring.quantized,
    "our eval stage, W4A4KV4 with KL and noise": scoring.stage.quantized,
    "our eval stage, dense": scoring.stage.dense,
  };
  return [
    `Against the peers: ${model}, ${samples} × ${seqLen} tokens, from checkpoint to quantized weights`,
    timingTable(quantizing),
    table([
      [`scoring ${evalWindows} × ${seqLen} tokens`, "time", "speed", "perplexity", "peak memory"],
      ...Object.entries(scores).map(([label, { seconds, perplexity, peakMemoryBytes }]) => [
        label,
        formatSeconds(seconds),
        `${(scoring.transformers.seconds / seconds).toFixed(2)}×`,
        perplexity.toFixed(4),
        formatBytes(peakMemoryBytes),
      ]),
    ]),
    `A dense forward pass over the calibration windows takes ${formatSeconds(forward.whole.seconds)}, ` +
    `and the blocks alone ${formatSeconds(forward.blocks.seconds)}.`,
    ...(rounds.length > 1 ? ["Those times are medians. Each round alone gives:", roundsTable(rounds)] : []),
    `The targets are those for ${processor}.`,
    checkTable(checks),
  ];
}

function roundsTable(rounds: readonly PeerRuns[]): string {
  const checks = rounds.map(comparePeers);
  return table([
    ["check", ...rounds.map((_, i) => `round ${i + 1}`)],
    ...checks[0].map(({ name }, row) => [name, ...checks.map((round) => brief(round[row].value))]),
  ]);
}
