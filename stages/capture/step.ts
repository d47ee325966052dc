import { discard, range, rowsOf } from "../../base/array.ts";
import { withPrefix } from "../../base/records.ts";
import { readSafetensors, writeSafetensors } from "../../formats/safetensors.ts";
import { bundle } from "../../kernels/tensor.ts";
import { canJoinWindows, joinedPositions } from "../../models/joined_windows.ts";
import { r2 } from "../../models/rotations/names.ts";
import type { Step } from "../../workflow/graph.ts";
import type { Workspace } from "../../workflow/store.ts";
import { blockFile, writeArrays } from "../arrays.ts";
import { roomFor } from "../footprint.ts";
import { captureKey } from "../keys.ts";
import type { Calibration, Run, Tokens } from "../run.ts";
import { labelFor, sharded, type Span } from "../shards.ts";
import { Streams } from "../streams.ts";
import { type CaptureSummary, R1_FILE, R1_PREFIX } from "./artifact.ts";
import { BlockCapture, type CaptureContext } from "./block_capture.ts";
import { HostSearch } from "./host_search.ts";
import { mergeCaptures } from "./merge.ts";
import { r1ActivationIds, r1ActivationsOfFirstTokens } from "./r1_activations.ts";
import { rowMixingOf } from "./row_mixing.ts";
import { samplePositions } from "./sample.ts";
import { type Search, type SearchState, type SearchSummary, withoutCandidateIds } from "./search.ts";
import { SearchFactory } from "./search_factory.ts";

/**
 * The capture stage. It runs the dense model over the calibration text, and searches the activations for the few that
 * the rotations will be learned from. It stores those and some statistics of each block, and no other activation.
 */
export function captureStep(run: Run, calibration: Calibration): Step<CaptureSummary> {
  const unsharded: Step<CaptureSummary> = {
    ...captureKey(run, calibration),
    build: async (work, input) => await capture(run, await calibration.read(input), work),
  };
  return sharded<CaptureSummary, CaptureSummary>(run, calibration.windows, unsharded, {
    part: async (work, span, input) => await capture(run, await calibration.read(input), work, span),
    merge: (work, shards) => mergeCaptures(run, work, shards),
  });
}

/** The state in a checkpoint: the next block to run, and the summary of each rotation's search so far. */
type Checkpoint = { layer: number; searches: Record<string, SearchSummary> };

/**
 * Captures all windows of `text`, or only those of `shard`. Activation ids and random draws depend on a window's number
 * in the whole text, so that merging the shards gives the result of a single run.
 */
async function capture(run: Run, text: Tokens, work: Workspace<Checkpoint>, shard?: Span): Promise<CaptureSummary> {
  const { backend, model, recipe, reporter } = run;
  const { decoder } = model;
  const span: Span = shard ?? [0, text.tokens.shape[0]];
  const firstWindow = span[0];
  const tokens = rowsOf(text.tokens, ...span);
  const [windowCount, windowLength] = tokens.shape;
  const { layer: firstLayer, searches: summaries } = work.resumed?.state ?? { layer: 0, searches: {} };

  using searchFactory = new SearchFactory(run);
  using r1Search = searchFactory.forR1(await checkpointedR1Search(work));
  const firstR1Id = r1ActivationIds(decoder, text.tokens.shape[0], windowLength);
  using progress = reporter.progress(labelFor("capture", span, text), decoder.layers * windowCount, {
    done: firstLayer * windowCount,
  });
  if (firstLayer === 0 && r1Search instanceof HostSearch) {
    // A preview of the largest activations of all blocks lets the probe skip most rows in the early blocks too.
    for await (const { layer, name, rows } of r1ActivationsOfFirstTokens(backend, model, rowsOf(tokens, 0, 1).data)) {
      await r1Search.preview(rows, firstR1Id(layer, firstWindow, name));
    }
  }

  using streams = await Streams.open(backend, model, tokens, work, roomFor("capture", run));
  const { weightsAhead } = streams;
  const canJoinSome = range(decoder.layers).some((layer) => canJoinWindows(decoder, layer));
  const maxWindowsPerPass = canJoinSome ? streams.reserveJoinedPasses() : 1;
  using positions = await joinedPositions(backend, decoder, windowLength, maxWindowsPerPass);
  using sampleAt = recipe.thinquant.checksIterates ? backend.upload(samplePositions(windowLength)) : undefined;
  using initialR1 = searchFactory.uploadInitialRotation("r1");
  const isShard = shard !== undefined;
  const context: CaptureContext = {
    run,
    isShard,
    weightsAhead,
    windowLength,
    mixing: backend.capabilities.separateMemory ? rowMixingOf(text.tokens) : undefined,
    positions,
    sampleAt,
    searchFactory,
    r1Search,
    initialR1,
    firstR1Id,
  };

  await streams.through(range(decoder.layers).slice(firstLayer), async (layer) => {
    using loading = new DisposableStack();
    const block = loading.use(await BlockCapture.open(context, layer));
    const routed = loading.use(await streams.routeAhead(block.block));
    const resources = loading.move();
    const windowsPerPass = canJoinWindows(decoder, layer) ? maxWindowsPerPass : 1;
    return {
      windowsPerPass,
      async pass(window, earlier): Promise<void> {
        const windows = streams.windows.slice(window, window + windowsPerPass);
        const windowsInText = windows.map((window) => firstWindow + window);
        using stream = await streams.getJoined("stream", windows);
        const { next, ...outputs } = await block.forward(stream.tensor, windowsInText, routed(window));
        using activations = bundle(outputs);
        // The previous block's checkpoint may still be reading the streams, and searches need their rows in order.
        await earlier;
        await streams.putJoined("stream", windows, next);
        await block.record(activations, windowsInText);
        progress.advance(windows.length);
      },
      async close(): Promise<void> {
        const { arrays, r1Summary, r2State } = await block.finish();
        summaries.r1 = r1Summary;
        if (r2State) summaries[r2(layer)] = r2State.summary;
        await writeArrays(work, blockFile(layer), arrays, true);
        await work.checkpoint({ layer: layer + 1, searches: summaries }, {
          ...streams.snapshot(),
          [R1_FILE]: (path) => writeSearch(path, r1Search),
        });
        if (r2State) discard(r2State.arrays["probe.vectors"]);
      },
      [Symbol.dispose]: () => resources.dispose(),
    };
  });

  const { arrays } = await r1Search.state();
  await writeArrays(work, R1_FILE, withPrefix(R1_PREFIX, isShard ? arrays : withoutCandidateIds(arrays)));
  return { searches: summaries };
}

/**
 * Writes a search's state for a checkpoint. The state is large, so it is fetched only if the checkpoint is not skipped.
 */
async function writeSearch(path: string, search: Search): Promise<void> {
  const { arrays } = await search.state();
  await writeSafetensors(path, arrays);
  discard(arrays["probe.vectors"]);
}

/** Reads the state of R1's search from the checkpoint, if this run resumes one. */
async function checkpointedR1Search({ resumed }: Workspace<Checkpoint>): Promise<SearchState | undefined> {
  if (!resumed) return undefined;
  return { arrays: await readSafetensors(resumed.path(R1_FILE)), summary: resumed.state.searches.r1 };
}
