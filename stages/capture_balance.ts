import { range } from "../base/array.ts";
import { nonFinite } from "../base/errors.ts";
import { firstNonFinite } from "../formats/floats.ts";
import { fitFolded, fitOnline, ranksOf } from "../methods/balance/fit.ts";
import { BlockStatistics, WIDE } from "../methods/balance/statistics.ts";
import { loadBlock, loadPositions } from "../models/network.ts";
import type { Step } from "../workflow/graph.ts";
import { blockFile, writeArrays } from "./artifacts/arrays.ts";
import { checkActivations, Streams } from "./parts/streams.ts";
import type { Run, Text } from "./run.ts";

/**
 * The part of capture that `--balance` needs. It gathers the moments of each quantizer's input and stores only the
 * small factors that follow from them: one covariance of Llama-3-70B's would take 3 GB.
 */
export function balanceStep(run: Run, { tokens, hash }: Text): Step<null> {
  const { backend, model, model: { decoder }, options: { balance, balanceRank } } = run;
  const ranks = balance === "online" ? ranksOf(decoder, balanceRank) : undefined;
  return {
    stage: "capture",
    version: 1,
    options: { balance, ranks },
    needs: { model: run.modelHash, calibration: hash },
    async build(work): Promise<null> {
      const [first, windows] = [work.resumed?.state as number | undefined ?? 0, tokens.shape[0]];
      using progress = run.reporter.progress("capture for the balance", decoder.layers * windows, {
        done: first * windows,
      });
      using streams = await Streams.open(backend, model, tokens, work);
      using positions = loadPositions(backend, decoder, tokens.shape[1]);
      for (const layer of range(decoder.layers).slice(first)) {
        using weights = await loadBlock(backend, { model, scheme: {} }, layer);
        const block = { decoder, layer, weights, scheme: {}, positions };
        using statistics = new BlockStatistics(backend, block, ranks ? WIDE : []);
        for (const window of streams.windows) {
          using stream = await streams.get("stream", window);
          const next = await statistics.add(stream.tensor);
          await checkActivations(backend, next, `blocks.${layer}.output`);
          await streams.put("stream", window, next);
          progress.advance();
        }
        const arrays =
          await (ranks ? fitOnline(backend, block, statistics, ranks) : fitFolded(backend, block, statistics));
        for (const [name, { data }] of Object.entries(arrays)) {
          if (firstNonFinite(data) >= 0) throw nonFinite(`blocks.${layer}.${name.split(".")[0]}`);
        }
        await writeArrays(work, blockFile(layer), arrays);
        await work.checkpoint(layer + 1, streams.snapshot());
      }
      return null;
    },
  };
}
