/** The part `peers`, which compares thinquant with llm-compressor for quantizing and with transformers for scoring. */
import { range } from "../../../base/array.ts";
import { InputError } from "../../../base/errors.ts";
import { mapValues } from "../../../base/records.ts";
import { formatBytes, formatSeconds } from "../../../base/units.ts";
import type { Options } from "../../options/schema.ts";
import { table } from "../../cli/table.ts";
import { type Check, check, checkTable, formatCheckValue } from "../checks.ts";
import type { PassTiming, Scoring } from "../jobs/passes.ts";
import type { Runner } from "../runner.ts";
import type { Python } from "../python.ts";
import type { Settings } from "../settings.ts";
import { type Timing, timingTable } from "../timing.ts";

/** The target speed-ups over the peers, by processor, for a model as narrow as SmolLM2-135M and for a wide one. */
const TARGETS = {
  "AVX2": { narrow: { quarot: 3, thinquant: 2.5 }, wide: { quarot: 3, thinquant: 2.3 }, scoring: 1.5 },
  "AVX-512 with VNNI": { narrow: { quarot: 5, thinquant: 4 }, wide: { quarot: 5.5, thinquant: 3.5 }, scoring: 3 },
};

/** A model counts as wide if its hidden size is at least that of SmolLM2-1.7B. */
const MIN_WIDE_HIDDEN = 2048;

/** The timings of thinquant and the peers on the same model and windows. */
export interface PeerRuns {
  /** `processor` and `hidden` choose the targets. Any processor without VNNI gets the targets for AVX2. */
  readonly processor: keyof typeof TARGETS;
  readonly hidden: number;
  readonly protocol: Pick<Settings, "model" | "calibration" | "eval" | "samples" | "seqLen" | "evalWindows">;
  /** The timings from checkpoint to quantized weights. */
  readonly quantizing: Record<"quarot" | "thinquant" | "llm-compressor", Timing>;
  /** `stage` times the whole `eval` stage, which for the quantized model also measures KL divergence and noise. */
  readonly scoring: {
    readonly quantized: Scoring;
    readonly transformers: Scoring;
    readonly stage: Record<"dense" | "quantized", Scoring>;
  };
  /** A forward pass of the dense model over capture's windows, with the head (`whole`) and without it. */
  readonly forward: Record<"whole" | "blocks", PassTiming>;
}

/** The median of each timing over the rounds, with the single rounds and the checks. */
export interface Peers extends PeerRuns {
  readonly rounds: PeerRuns[];
  readonly checks: Check[];
}

/** Runs thinquant and the peers alternately, so that a drift in the machine's speed favours neither. */
export async function measurePeers(runner: Runner, settings: Settings, python: Python): Promise<Peers> {
  const rounds = await Array.fromAsync(range(settings.rounds), () => measureRound(runner, settings, python));
  return summarizePeers(rounds);
}

/** Takes each measurement's median time, or the slower of the two middle ones, and its highest peak memory. */
export function summarizePeers(rounds: PeerRuns[]): Peers {
  const median = <Run extends PassTiming>(pick: (round: PeerRuns) => Run): Run => {
    const runs = rounds.map(pick).sort((a, b) => a.seconds - b.seconds);
    const medianRun = runs[Math.floor(runs.length / 2)];
    return { ...medianRun, peakMemoryBytes: Math.max(...runs.map((run) => run.peakMemoryBytes)) };
  };
  const { processor, hidden, protocol, quantizing, scoring, forward } = rounds[0];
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

async function measureRound(runner: Runner, settings: Settings, python: Python): Promise<PeerRuns> {
  const { model, calibration, eval: text, samples, seqLen, evalWindows } = settings;
  const protocol = { model, calibration, eval: text, samples, seqLen, evalWindows };
  const optionsIn = (store: string): Partial<Options> => ({ ...protocol, eval: [text], device: "cpu", store });
  await using inputs = runner.tempFolder();
  const windows = await runner.runJob("peers: writing the windows", "writeWindows", {
    options: optionsIn(inputs.path),
    scratch: inputs.path,
  });
  if (windows.family === "gpt2") {
    throw new InputError(`llm-compressor cannot rotate ${model}, which is a GPT-2. Use a Llama, such as SmolLM2.`);
  }

  const { vnni } = await runner.runPython<{ vnni: boolean }>(
    "peers: checking for VNNI",
    python.path,
    "processor.py",
    [],
  );

  await using quarotStore = runner.tempFolder();
  await using store = runner.tempFolder();
  await using scratch = runner.tempFolder();
  const options = { ...optionsIn(store.path), rotation: "thinquant" as const };
  const request = { options, scratch: scratch.path };
  const quarot = await runner.runVerb("peers: quantizing with QuaRot", "gptq", {
    ...optionsIn(quarotStore.path),
    rotation: "quarot",
  });
  const thinquant = await runner.runVerb("peers: quantizing with ThinQuant", "gptq", options);
  const forward = {
    whole: await runner.runJob("peers: timing a forward pass", "timeForward", { ...request, head: true }),
    blocks: await runner.runJob("peers: timing the blocks alone", "timeForward", { ...request, head: false }),
  };
  const compressor = await runner.runPython<Timing>("peers: running llm-compressor", python.path, "quantize.py", [
    windows.model,
    windows.calibration,
    scratch.path,
  ]);
  const quantized = await runner.runJob("peers: scoring with thinquant", "timeScoring", request);
  const transformers = await runner.runPython<Scoring>("peers: scoring with transformers", python.path, "score.py", [
    windows.model,
    windows.texts[0].tokens,
  ]);
  const { result } = await runner.runVerb("peers: running the eval stage", "eval", options);
  const [densePart, quantizedPart] = result.stages.at(-1)!.parts!;
  const [scores] = Object.values(result.perplexity);
  const { peakMemoryBytes } = result;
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

/** Checks the ratios of time and memory against their targets, and checks that the perplexities agree. */
export function comparePeers({ processor, hidden, quantizing, scoring, forward }: PeerRuns): Check[] {
  const targets = TARGETS[processor][hidden < MIN_WIDE_HIDDEN ? "narrow" : "wide"];
  const { quarot, thinquant, "llm-compressor": peer } = quantizing;
  const { quantized, transformers, stage } = scoring;
  const relativeGap = (a: Scoring, b: Scoring): number => Math.abs(a.perplexity / b.perplexity - 1);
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
    check("dense perplexity: relative gap to transformers'", relativeGap(stage.dense, transformers), "<", 1e-4),
    check("timed perplexity: relative gap to the eval stage's", relativeGap(quantized, stage.quantized), "<", 1e-4),
  ];
}

/** Formats the comparison as paragraphs for the terminal. */
export function showPeers({ processor, protocol, quantizing, scoring, forward, rounds, checks }: Peers): string[] {
  const { model, samples, seqLen, evalWindows } = protocol;
  const scores = {
    "transformers, dense": scoring.transformers,
    "thinquant, W4A4KV4": scoring.quantized,
    "the eval stage, W4A4KV4 with KL and noise": scoring.stage.quantized,
    "the eval stage, dense": scoring.stage.dense,
  };
  const scoringRows = Object.entries(scores).map(([label, { seconds, perplexity, peakMemoryBytes }]) => [
    label,
    formatSeconds(seconds),
    `${(scoring.transformers.seconds / seconds).toFixed(2)}×`,
    perplexity.toFixed(4),
    formatBytes(peakMemoryBytes),
  ]);
  const paragraphs = [
    `Time from checkpoint to quantized weights for ${model}, with ${samples} × ${seqLen} calibration tokens`,
    timingTable(quantizing),
    table([
      [`scoring ${evalWindows} × ${seqLen} tokens`, "time", "speed", "perplexity", "peak memory"],
      ...scoringRows,
    ]),
    `A dense forward pass over capture's windows takes ${formatSeconds(forward.whole.seconds)} with the head, ` +
    `and ${formatSeconds(forward.blocks.seconds)} without it.`,
  ];
  if (rounds.length > 1) paragraphs.push("The times above are medians. The single rounds gave:", roundsTable(rounds));
  paragraphs.push(`The targets below are those for ${processor}.`, checkTable(checks));
  return paragraphs;
}

function roundsTable(rounds: readonly PeerRuns[]): string {
  const checks = rounds.map(comparePeers);
  return table([
    ["check", ...rounds.map((_, i) => `round ${i + 1}`)],
    ...checks[0].map(({ name }, row) => [name, ...checks.map((round) => formatCheckValue(round[row].value))]),
  ]);
}
