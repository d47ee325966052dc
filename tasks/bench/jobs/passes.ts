/** Passes of a real model over the very windows that the pipeline takes. */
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
import { loadBlock, loadPositions, type Network } from "../../../models/network.ts";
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
export interface Pass {
  readonly seconds: number;
  readonly peakMemoryBytes: number;
}

/** A pass that scored its windows. */
export interface Scoring extends Pass {
  readonly perplexity: number;
}

/** A model's folder, and its windows as .npy files of tokens and as plain text. */
export interface Written extends Pick<Decoder, "family" | "hidden" | "tied"> {
  readonly model: string;
  readonly calibrationName: string;
  readonly calibration: string;
  readonly plainCalibration: string;
  readonly texts: readonly Record<"name" | "tokens" | "plain", string>[];
}

/** Writes a run's windows for the peers. This also brings the model into the page cache. */
export async function writeWindows({ options, scratch }: Request): Promise<Written> {
  await using prepared = await prepare(options, "eval", silent);
  if (prepared.checkpoint.changes) throw new InputError("The peers take no adapter. Give --model a merged model.");
  const { tokenizer, scores, run: { model: { decoder: { family, hidden, tied } } } } = prepared;
  const write = async (file: string, windows: NdArray<Int32Array>): Promise<Record<"tokens" | "plain", string>> => {
    const [tokens, plain] = ["npy", "txt"].map((extension) => resolve(scratch, `${file}.${extension}`));
    await writeNpy(tokens, windows);
    // A peer adds its own first token, and may find fewer tokens in the text, so a second copy makes up its last window.
    const text = tokenizer.decode(windows.data.subarray(tokenizer.encode("").length));
    await Deno.writeTextFile(plain, text + text);
    return { tokens, plain };
  };
  const { tokens: calibration, plain: plainCalibration } = await write(
    "calibration",
    await calibrationTokens(prepared),
  );
  const texts = await Array.fromAsync(
    scores,
    async ({ text: { name, tokens } }, i) => ({ name, ...await write(`eval-${i}`, tokens) }),
  );
  const model = resolve(dirname((await prepared.repository.find("config.json"))!));
  const calibrationName = prepared.calibration!.map((text) => "name" in text ? text.name : SELF).join();
  return { model, family, hidden, tied, calibrationName, calibration, plainCalibration, texts };
}

/** Scores the quantized model in the store, after one window as a warm-up. Reading its weights counts. */
export async function timeScoring({ options, scratch }: Request): Promise<Scoring> {
  await using prepared = await prepare(options, "eval", silent);
  const { run, stages: { fold, gptq }, scores: [{ text: { tokens } }] } = prepared;
  const artifacts = await execute({ ...prepared, steps: prepared.steps.filter(({ stage }) => stage !== "eval") });
  using network = await openNetwork(run, artifacts.get(fold!), artifacts.get(gptq!));
  const request = { scratch, room: roomFor("eval", run) };
  await scoreWindows(run.backend, network, rowsOf(tokens, 0, 1), request);
  const started = performance.now();
  const { data: losses } = (await scoreWindows(run.backend, network, tokens, request)).losses;
  const seconds = secondsSince(started);
  const perplexity = Math.exp(losses.reduce((sum, loss) => sum + loss, 0) / losses.length);
  return { seconds, perplexity, peakMemoryBytes: peakMemory() };
}

/** The dense model over the calibration windows, with or without its head. Like capture, it gets no warm-up. */
export async function timeForward({ options, scratch, head }: Request & { head: boolean }): Promise<Pass> {
  await using prepared = await prepare(options, "capture", silent);
  const [{ backend, model }, tokens] = [prepared.run, await calibrationTokens(prepared)];
  const started = performance.now();
  await (head ? scoreWindows : runBlocks)(backend, { model, scheme: {} }, tokens, {
    scratch,
    room: roomFor("capture", prepared.run),
  });
  return { seconds: secondsSince(started), peakMemoryBytes: peakMemory() };
}

async function calibrationTokens(prepared: Prepared): Promise<NdArray<Int32Array>> {
  const { writer, read } = prepared.mixture!;
  const artifacts = writer && await execute({ ...prepared, steps: inOrder([writer]) });
  return (await read(((step) => artifacts!.get(step)) as Inputs)).tokens;
}

async function runBlocks(
  backend: Backend,
  network: Network,
  tokens: NdArray<Int32Array>,
  { scratch, room }: ScoreRequest,
): Promise<void> {
  const { model, model: { decoder }, scheme } = network;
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
