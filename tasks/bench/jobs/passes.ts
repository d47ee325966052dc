/** Times forward passes of a real model over the pipeline's windows, and writes those windows for the peers. */
import { dirname, resolve } from "node:path";
import { type NdArray, range, rowsOf } from "../../../base/array.ts";
import { InputError } from "../../../base/errors.ts";
import { silent } from "../../../base/reporter.ts";
import { writeNpy } from "../../../formats/npy.ts";
import { SELF } from "../../../formats/text/references.ts";
import type { Backend } from "../../../kernels/backend.ts";
import { evaluate } from "../../../kernels/transfer.ts";
import type { Decoder } from "../../../models/decoder.ts";
import { BlockPass } from "../../../models/forward.ts";
import { loadBlock } from "../../../models/load_block.ts";
import type { Network } from "../../../models/network.ts";
import { loadPositions } from "../../../models/positions.ts";
import { type ScoreRequest, scoreWindows } from "../../../stages/eval/window_scores.ts";
import { roomFor } from "../../../stages/footprint.ts";
import { openNetwork } from "../../../stages/gptq/artifact.ts";
import { Streams } from "../../../stages/streams.ts";
import { inOrder, type Inputs } from "../../../workflow/graph.ts";
import { peakMemory } from "../../../workflow/memory.ts";
import type { Options } from "../../options/schema.ts";
import { execute } from "../../pipeline/pipeline.ts";
import { prepare, type Prepared } from "../../pipeline/prepare.ts";
import { secondsSince } from "../timing.ts";

/** A run's options, and an empty folder to work in. */
interface Request {
  readonly options: Partial<Options>;
  readonly scratch: string;
}

/** How long a pass took, and the peak memory of its process. */
export interface PassTiming {
  readonly seconds: number;
  readonly peakMemoryBytes: number;
}

/** The timing of a pass that scored its windows, with the perplexity that it found. */
export interface Scoring extends PassTiming {
  readonly perplexity: number;
}

/** The paths of a model's folder and of its windows. Each text is written as token ids (.npy) and as plain text. */
export interface WindowFiles extends Pick<Decoder, "family" | "hidden" | "tied"> {
  readonly model: string;
  readonly calibrationName: string;
  readonly calibration: string;
  readonly plainCalibration: string;
  readonly texts: readonly Record<"name" | "tokens" | "plain", string>[];
}

/** Writes a run's windows for the peers. This also brings the model into the page cache. */
export async function writeWindows({ options, scratch }: Request): Promise<WindowFiles> {
  await using prepared = await prepare(options, "eval", silent);
  if (prepared.checkpoint.changes) {
    throw new InputError("The peers cannot read a LoRA adapter. Give --model a model with the adapter merged in.");
  }
  const { tokenizer } = prepared;
  const write = async (file: string, windows: NdArray<Int32Array>): Promise<Record<"tokens" | "plain", string>> => {
    const tokens = resolve(scratch, `${file}.npy`);
    const plain = resolve(scratch, `${file}.txt`);
    await writeNpy(tokens, windows);
    // A peer that tokenizes the text adds the BOS token itself.
    const specialTokenCount = tokenizer.encode("").length;
    const text = tokenizer.decode(windows.data.subarray(specialTokenCount));
    // It may also find fewer tokens in the text, so a second copy is appended to fill its last window.
    await Deno.writeTextFile(plain, text + text);
    return { tokens, plain };
  };
  const calibration = await write("calibration", await calibrationTokens(prepared));
  const texts = [];
  for (const [index, { text }] of prepared.scores.entries()) {
    const paths = await write(`eval-${index}`, text.tokens);
    texts.push({ name: text.name, ...paths });
  }
  const configPath = await prepared.repository.find("config.json");
  const { family, hidden, tied } = prepared.run.model.decoder;
  return {
    model: resolve(dirname(configPath!)),
    family,
    hidden,
    tied,
    calibrationName: prepared.calibration!.map((text) => "name" in text ? text.name : SELF).join(),
    calibration: calibration.tokens,
    plainCalibration: calibration.plain,
    texts,
  };
}

/** Times scoring the quantized model, after a warm-up on one window. The time includes reading its weights. */
export async function timeScoring({ options, scratch }: Request): Promise<Scoring> {
  await using prepared = await prepare(options, "eval", silent);
  const { run } = prepared;
  const { fold, gptq } = prepared.stages;
  const { tokens } = prepared.scores[0].text;
  const artifacts = await execute({ ...prepared, steps: prepared.steps.filter(({ stage }) => stage !== "eval") });
  using network = await openNetwork(run, artifacts.get(fold!), artifacts.get(gptq!));
  const request = { scratch, room: roomFor("eval", run) };
  await scoreWindows(run.backend, network, rowsOf(tokens, 0, 1), request);
  const startTime = performance.now();
  const scores = await scoreWindows(run.backend, network, tokens, request);
  const seconds = secondsSince(startTime);
  const losses = scores.losses.data;
  const perplexity = Math.exp(losses.reduce((sum, loss) => sum + loss, 0) / losses.length);
  return { seconds, perplexity, peakMemoryBytes: peakMemory() };
}

/** Times the dense model on as many windows as `capture` runs, with or without its head. Neither has a warm-up. */
export async function timeForward({ options, scratch, head }: Request & { head: boolean }): Promise<PassTiming> {
  await using prepared = await prepare(options, "capture", silent);
  const { backend, model, recipe } = prepared.run;
  const tokens = rowsOf(await calibrationTokens(prepared), 0, recipe.thinquant.windows ?? recipe.calibrationWindows);
  const forward = head ? scoreWindows : runBlocks;
  const startTime = performance.now();
  await forward(backend, { model, scheme: {} }, tokens, { scratch, room: roomFor("capture", prepared.run) });
  return { seconds: secondsSince(startTime), peakMemoryBytes: peakMemory() };
}

/** Returns the calibration windows. If the model generates some of them itself, that step is run first. */
async function calibrationTokens(prepared: Prepared): Promise<NdArray<Int32Array>> {
  const { writer, read } = prepared.mixture!;
  const artifacts = writer ? await execute({ ...prepared, steps: inOrder([writer]) }) : undefined;
  const inputs = ((step) => artifacts!.get(step)) as Inputs;
  const { tokens } = await read(inputs);
  return tokens;
}

/** Runs the windows through all blocks, but not through the head. */
async function runBlocks(
  backend: Backend,
  network: Network,
  tokens: NdArray<Int32Array>,
  { scratch, room }: ScoreRequest,
): Promise<void> {
  const { model, scheme } = network;
  const { decoder } = model;
  using streams = await Streams.open(backend, model, tokens, { scratch, resumed: undefined }, room);
  using positions = loadPositions(backend, decoder, tokens.shape[1]);
  await streams.through(range(decoder.layers), async (layer) => {
    const weights = await loadBlock(backend, network, layer);
    const block = { decoder, layer, weights, scheme, positions };
    const pass = async (window: number): Promise<void> => {
      using stream = await streams.get("stream", window);
      const next = await evaluate(backend, (graph) => new BlockPass(graph, block).run(stream.tensor));
      await streams.put("stream", window, next);
    };
    return { pass, [Symbol.dispose]: weights[Symbol.dispose] };
  });
}
