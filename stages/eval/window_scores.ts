/** The forward pass of the eval stage, which computes the next-token loss at every position of some windows. */
import { gatherRows, type NdArray, range, rowsOf, stackRows } from "../../base/array.ts";
import type { Backend } from "../../kernels/backend.ts";
import type { Tensor } from "../../kernels/tensor.ts";
import { adoptAll } from "../../kernels/transfer.ts";
import type { Block } from "../../models/block.ts";
import { type Model, sitesOf } from "../../models/decoder.ts";
import { BlockPass } from "../../models/forward.ts";
import { finalNorm, logitsAt } from "../../models/head.ts";
import { loadBlock } from "../../models/load_block.ts";
import type { Network } from "../../models/network.ts";
import { loadPositions } from "../../models/positions.ts";
import { readGroup } from "../../models/read_tensors.ts";
import { type BlockNoise, measureNoise } from "../../models/noise.ts";
import { linearsOf } from "../../models/sites.ts";
import { activeWeights } from "../../models/sizes.ts";
import type { SpoolCapacity } from "../../workflow/spool.ts";
import { energyOf, Overflows } from "../overflows.ts";
import { Streams } from "../streams.ts";
import { logNormalizers } from "./log_normalizers.ts";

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

/** Scores `tokens` `[windows, length]`. All windows go through a block together, so its weights are read only once. */
export async function scoreWindows(
  backend: Backend,
  network: Network,
  tokens: NdArray<Int32Array>,
  request: ScoreRequest,
): Promise<WindowScores> {
  const { model } = network;
  const { decoder } = model;
  const { scratch, room, onProgress = () => {} } = request;
  // The head's share of the work is its share of the weights that multiply each token.
  const headShare = decoder.vocabulary / (decoder.vocabulary + activeWeights(decoder) / decoder.hidden);
  using streams = await Streams.open(backend, model, tokens, { scratch, resumed: undefined }, room);
  const noise = await runBlocks(backend, network, streams, tokens.shape[1], {
    ...request,
    onProgress: (share) => onProgress((1 - headShare) * share),
  });
  const { losses, hidden } = await runHead(backend, model, streams, tokens, {
    ...request,
    onProgress: (share) => onProgress(headShare * share),
  });
  return { losses, hidden, noise };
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
  const noise: BlockNoise[] = [];
  await streams.through(range(decoder.layers), async (layer) => {
    const resources = new DisposableStack();
    const weights = resources.use(await loadBlock(backend, network, layer, room.experts));
    const overflows = resources.use(new Overflows(backend));
    const block = { decoder, layer, weights, scheme: network.scheme, positions };
    const pass = async (window: number): Promise<void> => {
      using input = await streams.get("stream", window);
      if (measuresNoise && window === 0) noise.push(await blockNoise(backend, network, block, input.tensor));
      const results = await backend.run((graph) => {
        const output = new BlockPass(graph, block).run(input.tensor);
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

/** Takes the last block's outputs in `streams` through the last norm and the head. */
async function runHead(
  backend: Backend,
  model: Model,
  streams: Streams,
  tokens: NdArray<Int32Array>,
  { keepsHiddenState, onProgress }: ScoreRequest,
): Promise<Pick<WindowScores, "losses" | "hidden">> {
  const [windowCount, windowLength] = tokens.shape;
  const keptStates: Float32Array[] = [];
  const targetLogits: Float32Array[] = [];
  for (const window of streams.windows) {
    using stream = await streams.get("stream", window);
    const normed = await finalNorm(backend, model, stream.tensor);
    const normedRows = await backend.view(normed);
    for (const position of range(windowLength)) {
      if (keepsHiddenState?.(window, position)) keptStates.push(gatherRows(normedRows, [position]).data);
    }
    // The last position has no next token. It gets the token id 0, and its loss is dropped below.
    const nextTokenIds = [...rowsOf(tokens, window, window + 1).data.subarray(1), 0];
    targetLogits.push(await logitsAt(backend, model, normed, nextTokenIds));
    await streams.put("stream", window, normed);
  }
  const headInputs = { count: windowCount, get: (window: number) => streams.get("stream", window) };
  const normalizers = await logNormalizers(backend, model, headInputs, onProgress);
  const losses = streams.windows.map((window) =>
    normalizers[window].subarray(0, -1).map((normalizer, t) => normalizer - targetLogits[window][t])
  );
  return { losses: stackRows(losses, windowLength - 1), hidden: stackRows(keptStates, model.decoder.hidden) };
}
