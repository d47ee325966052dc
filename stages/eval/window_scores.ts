import { gatherRows, type NdArray, range, rowsOf, stackRows } from "../../base/array.ts";
import type { Backend } from "../../kernels/backend.ts";
import { adoptAll } from "../../kernels/transfer.ts";
import { sitesOf } from "../../models/decoder.ts";
import { BlockPass } from "../../models/forward.ts";
import { finalNorm, logitsAt } from "../../models/head.ts";
import { loadBlock, loadPositions, type Network, readGroup } from "../../models/network.ts";
import { type BlockNoise, measureNoise } from "../../models/noise.ts";
import { linearsOf } from "../../models/sites.ts";
import { activeWeights } from "../../models/sizes.ts";
import type { Room } from "../../workflow/spool.ts";
import { energyOf, Overflows } from "../overflows.ts";
import { Streams } from "../streams.ts";
import { logNormalizers } from "./scoring.ts";

/** What one pass over some windows is asked for, besides their losses. */
export interface ScoreRequest {
  /** Whether to keep the last hidden state of a token, by its window and position. */
  keep?(window: number, position: number): boolean;
  /** Whether to measure each block's quantization noise, on the first window. */
  readonly noise?: boolean;
  /** A folder for the hidden states that do not fit in `room`. */
  readonly scratch: string;
  readonly room: Room & { readonly experts?: number };
  /** Called with each share of the pass that is done. */
  onProgress?(share: number): void;
}

/** What that pass found. */
export interface WindowScores {
  /** `[windows, length − 1]`: minus the log-probability of each token after the first. */
  readonly losses: NdArray;
  /** `[kept, hidden]`, after the last norm. */
  readonly hidden: NdArray;
  readonly noise: BlockNoise[];
}

/** Scores `tokens` `[windows, length]`, reading each block's weights once. */
export async function scoreWindows(
  backend: Backend,
  network: Network,
  tokens: NdArray<Int32Array>,
  { keep = () => false, noise: wantsNoise = false, scratch, room, onProgress = () => {} }: ScoreRequest,
): Promise<WindowScores> {
  const { model, model: { decoder }, scheme } = network;
  const [count, length] = tokens.shape;
  const headShare = decoder.vocabulary / (decoder.vocabulary + activeWeights(decoder) / decoder.hidden);
  using streams = await Streams.open(backend, model, tokens, { scratch, resumed: undefined }, room);
  using positions = loadPositions(backend, decoder, length);
  const noise: BlockNoise[] = [];
  await streams.through(range(decoder.layers), async (layer) => {
    const owned = new DisposableStack();
    const [weights, overflows] = [
      owned.use(await loadBlock(backend, network, layer, room.experts)),
      owned.use(new Overflows(backend)),
    ];
    const block = { decoder, layer, weights, scheme, positions };
    const pass = async (window: number): Promise<void> => {
      using stream = await streams.get("stream", window);
      if (wantsNoise && window === 0) {
        const linears = network.quantized ? linearsOf(...sitesOf(decoder, layer)) : [];
        const rounded = (name: string): boolean => linears.some((linear) => name === `${linear}.weight`);
        using originals = adoptAll(backend, await readGroup(model, `blocks.${layer}.`, rounded));
        noise.push(await measureNoise(backend, block, originals, stream.tensor));
      }
      const outputs = await backend.run((graph) => {
        const next = new BlockPass(graph, block).run(stream.tensor);
        return { next, energy: energyOf(graph, next) };
      });
      using energy = outputs.energy;
      await streams.put("stream", window, outputs.next);
      await overflows.watch({ [`blocks.${layer}.output`]: energy });
      onProgress((1 - headShare) / decoder.layers / count);
    };
    return { pass, close: () => overflows.check(), [Symbol.dispose]: () => owned.dispose() };
  });

  const kept: Float32Array[] = [];
  const targets: Float32Array[] = [];
  for (const window of streams.windows) {
    using stream = await streams.get("stream", window);
    const hidden = await finalNorm(backend, model, stream.tensor);
    const states = await backend.view(hidden);
    kept.push(...range(length).filter((t) => keep(window, t)).map((t) => gatherRows(states, [t]).data));
    // The last position has no next token; any word will do, since its loss is dropped.
    targets.push(await logitsAt(backend, model, hidden, [...rowsOf(tokens, window, window + 1).data.subarray(1), 0]));
    await streams.put("stream", window, hidden);
  }
  const batches = { count, get: (window: number) => streams.get("stream", window) };
  const normalizers = await logNormalizers(backend, model, batches, (share) => onProgress(headShare * share));
  const losses = normalizers.map((row, window) => row.subarray(0, -1).map((value, t) => value - targets[window][t]));
  return { losses: stackRows(losses, length - 1), hidden: stackRows(kept, decoder.hidden), noise };
}
