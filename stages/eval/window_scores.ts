/** The forward pass of the eval stage, which computes the next-token loss at every position of some windows. */
import { gatherRows, type NdArray, range, rowsOf, stackRows } from "../../base/array.ts";
import type { Backend } from "../../kernels/backend.ts";
import type { Tensor } from "../../kernels/tensor.ts";
import { adoptAll } from "../../kernels/transfer.ts";
import type { Block } from "../../models/block.ts";
import { type Decoder, type Model, sitesOf } from "../../models/decoder.ts";
import { BlockPass } from "../../models/forward.ts";
import { finalNorm, logitsAt } from "../../models/head.ts";
import { loadBlock } from "../../models/load_block.ts";
import type { Network } from "../../models/network.ts";
import { loadPositions } from "../../models/positions.ts";
import { readGroup } from "../../models/read_tensors.ts";
import { type BlockNoise, measureNoise } from "../../models/noise.ts";
import { linearsOf } from "../../models/sites.ts";
import { activeWeights } from "../../models/sizes.ts";
import type { Spool, SpoolCapacity } from "../../workflow/spool.ts";
import { energyOf, Overflows } from "../overflows.ts";
import { Streams } from "../streams.ts";
import { type HeadInputs, logNormalizers } from "./log_normalizers.ts";

/** The options of `scoreWindows`. */
export interface ScoreRequest {
  /** Chooses the tokens whose hidden state after the last norm is returned. By default none is. */
  keepsHiddenState?(window: number, position: number): boolean;
  /** Whether to measure each block's quantization noise, which is done on the first window. */
  readonly measuresNoise?: boolean;
  /** A folder for the hidden states that do not fit in `room`. */
  readonly scratch: string;
  /** The bytes that the hidden states may take, and that one block's `experts` may keep on the device. */
  readonly room: SpoolCapacity & { readonly experts?: number };
  /** Is called with each share of the work that gets done. The shares sum to 1. */
  onProgress?(share: number): void;
}

/** The result of `scoreWindows`. */
export interface WindowScores {
  /** `[windows, length − 1]`: the negative log-probability of each token after the first. */
  readonly losses: NdArray;
  /** `[kept tokens, hidden]`: the hidden states that `keepsHiddenState` chose. */
  readonly hidden: NdArray;
  /** The quantization noise of each block. It is empty unless `measuresNoise` was set. */
  readonly noise: BlockNoise[];
}

/** Some windows that have been through all blocks and the last norm. Disposing it frees their hidden states. */
export interface ForwardPass extends Disposable {
  /** The head's input for each window. */
  readonly headInputs: HeadInputs;
  /** Holds those inputs within the request's `room`, and can hold other hidden states beside them. */
  readonly spool: Spool;
  /** For each window and position, the logit of the token that follows. */
  readonly targetLogits: readonly Float32Array[];
  readonly noise: BlockNoise[];
}

/** Scores `tokens` `[windows, length]`. All windows go through a block together, so its weights are read only once. */
export async function scoreWindows(
  backend: Backend,
  network: Network,
  tokens: NdArray<Int32Array>,
  request: ScoreRequest,
): Promise<WindowScores> {
  const { model } = network;
  const { keepsHiddenState, onProgress = () => {} } = request;
  const headShare = headShareOf(model.decoder);
  using pass = await runToHead(backend, network, tokens, {
    ...request,
    onProgress: (share) => onProgress((1 - headShare) * share),
  });
  const keptStates = keepsHiddenState ? await chosenRows(backend, pass.headInputs, keepsHiddenState) : [];
  const normalizers = await logNormalizers(backend, model, pass.headInputs, (share) => onProgress(headShare * share));
  return {
    losses: lossesOf(normalizers, pass.targetLogits),
    hidden: stackRows(keptStates, model.decoder.hidden),
    noise: pass.noise,
  };
}

/** The head's share of the work of a forward pass, which is its share of the weights that multiply each token. */
export function headShareOf(decoder: Decoder): number {
  return decoder.vocabulary / (decoder.vocabulary + activeWeights(decoder) / decoder.hidden);
}

/** Gives the losses `[windows, length − 1]` from each window's ln Σ exp(logits) and the logits of its next tokens. */
export function lossesOf(normalizers: readonly Float64Array[], targetLogits: readonly Float32Array[]): NdArray {
  const losses = normalizers.map((ofWindow, window) =>
    ofWindow.subarray(0, -1).map((normalizer, t) => normalizer - targetLogits[window][t])
  );
  return stackRows(losses, losses[0].length);
}

/** Takes `tokens` `[windows, length]` through all of a network but its head. */
export async function runToHead(
  backend: Backend,
  network: Network,
  tokens: NdArray<Int32Array>,
  request: ScoreRequest,
): Promise<ForwardPass> {
  const { model } = network;
  const { scratch, room } = request;
  using opened = new DisposableStack();
  const streams = opened.use(await Streams.open(backend, model, tokens, { scratch, resumed: undefined }, room));
  const noise = await runBlocks(backend, network, streams, tokens.shape[1], request);
  const targetLogits = await runLastNorm(backend, model, streams, tokens);
  const resources = opened.move();
  return {
    headInputs: { count: tokens.shape[0], get: (window) => streams.get("stream", window) },
    spool: streams,
    targetLogits,
    noise,
    [Symbol.dispose]: () => resources.dispose(),
  };
}

/** Takes the hidden states in `streams` through all blocks. Returns each block's noise, if the request asks for it. */
async function runBlocks(
  backend: Backend,
  network: Network,
  streams: Streams,
  windowLength: number,
  { measuresNoise, room, onProgress }: ScoreRequest,
): Promise<BlockNoise[]> {
  const { decoder } = network.model;
  using positions = loadPositions(backend, decoder, windowLength);
  const { weightsAhead } = streams;
  const noise: BlockNoise[] = [];
  await streams.through(range(decoder.layers), async (layer) => {
    const resources = new DisposableStack();
    const weights = resources.use(await loadBlock(backend, { ...network, weightsAhead }, layer, room.experts));
    const overflows = resources.use(new Overflows(backend));
    const block = { decoder, layer, weights, scheme: network.scheme, positions };
    const routed = resources.use(await streams.routeAhead(block));
    const pass = async (window: number): Promise<void> => {
      using input = await streams.get("stream", window);
      if (measuresNoise && window === 0) noise.push(await blockNoise(backend, network, block, input.tensor));
      const results = await backend.run((graph) => {
        const output = new BlockPass(graph, routed(window)).run(input.tensor);
        return { output, sumOfSquares: energyOf(graph, output) };
      });
      using sumOfSquares = results.sumOfSquares;
      await streams.put("stream", window, results.output);
      await overflows.watch({ [`blocks.${layer}.output`]: sumOfSquares });
      onProgress?.(1 / decoder.layers / streams.windows.length);
    };
    return { pass, close: () => overflows.check(), [Symbol.dispose]: () => resources.dispose() };
  });
  return noise;
}

/** Measures a block's quantization noise on one window. For each quantized weight, it reads the unquantized one too. */
async function blockNoise(backend: Backend, network: Network, block: Block, input: Tensor): Promise<BlockNoise> {
  const quantizedLinears = network.quantized ? linearsOf(...sitesOf(block.decoder, block.layer)) : [];
  const isQuantized = (name: string): boolean => quantizedLinears.some((linear) => name === `${linear}.weight`);
  using unquantized = adoptAll(backend, await readGroup(network.model, `blocks.${block.layer}.`, isQuantized));
  return await measureNoise(backend, block, unquantized, input);
}

/** Applies the last norm to the hidden states in `streams`. Returns the logit of the next token at each position. */
async function runLastNorm(
  backend: Backend,
  model: Model,
  streams: Streams,
  tokens: NdArray<Int32Array>,
): Promise<Float32Array[]> {
  const targetLogits: Float32Array[] = [];
  for (const window of streams.windows) {
    using stream = await streams.get("stream", window);
    const normed = await finalNorm(backend, model, stream.tensor);
    // The last position has no next token. It gets the token id 0, and `lossesOf` drops its loss.
    const nextTokenIds = [...rowsOf(tokens, window, window + 1).data.subarray(1), 0];
    targetLogits.push(await logitsAt(backend, model, normed, nextTokenIds));
    await streams.put("stream", window, normed);
  }
  return targetLogits;
}

/** Copies the head's input at each token that `isChosen` picks. */
async function chosenRows(
  backend: Backend,
  headInputs: HeadInputs,
  isChosen: (window: number, position: number) => boolean,
): Promise<Float32Array[]> {
  const chosen: Float32Array[] = [];
  for (const window of range(headInputs.count)) {
    using input = await headInputs.get(window);
    const rows = await backend.view(input.tensor);
    for (const position of range(rows.shape[0])) {
      if (isChosen(window, position)) chosen.push(gatherRows(rows, [position]).data);
    }
  }
  return chosen;
}
