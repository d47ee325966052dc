import { discard, type NdArray, range, rowsOf } from "../../base/array.ts";
import { Random } from "../../base/random.ts";
import { underPrefix, withPrefix } from "../../base/records.ts";
import { readSafetensors, writeSafetensors } from "../../formats/safetensors.ts";
import { TensorAverages } from "../../kernels/averages.ts";
import type { Graph, Operand } from "../../kernels/graph.ts";
import type { Tensors } from "../../kernels/tensor.ts";
import { compute, downloadAll, uploadAll } from "../../kernels/transfer.ts";
import type { Block } from "../../models/block.ts";
import { BlockPass } from "../../models/forward.ts";
import { loadPositions } from "../../models/network.ts";
import { initialRotation, r2, r2Site } from "../../models/rotations/names.ts";
import { type Attention, rangeWidth, type Site } from "../../models/sites.ts";
import { rotationTransform } from "../../models/transforms/rotation_transform.ts";
import type { Step } from "../../workflow/graph.ts";
import type { Workspace } from "../../workflow/store.ts";
import { loadDenseBlock } from "../arithmetic.ts";
import { blockFile, writeArrays } from "../arrays.ts";
import { roomFor } from "../footprint.ts";
import { captureKey } from "../keys.ts";
import { Overflows } from "../overflows.ts";
import type { Calibration, Run, Tokens } from "../run.ts";
import { labelFor, sharded, type Span } from "../shards.ts";
import { Streams } from "../streams.ts";
import { type CaptureSummary, R1_FILE, SAMPLE, shortlistSize } from "./artifact.ts";
import { DeviceSearch } from "./device_search.ts";
import { mergeCaptures, SUMS } from "./merge.ts";
import { normMeans, readerNorms } from "./norm_means.ts";
import { discardDirections } from "./probe.ts";
import { sampleOf, samplePlaces } from "./sample.ts";
import {
  measureRows,
  Search,
  type Searching,
  type SearchState,
  type SearchSummary,
  withoutCandidateIds,
} from "./search.ts";
import { openingWrites, streamWrites, writesOf } from "./stream_writes.ts";

/** Runs the dense model over the calibration text, and keeps a few activations and statistics of each block. */
export function captureStep(run: Run, calibration: Calibration): Step<CaptureSummary> {
  const whole: Step<CaptureSummary> = {
    ...captureKey(run, calibration),
    build: async (work, input) => await capture(run, await calibration.read(input), work),
  };
  return sharded<CaptureSummary, CaptureSummary>(run, calibration.windows, whole, {
    part: async (work, span, input) => await capture(run, await calibration.read(input), work, span),
    merge: (work, shards) => mergeCaptures(run, work, shards),
  });
}

/** Where capture stands after a block. */
type Progress = { layer: number; searches: Record<string, SearchSummary> };

/** Of a `shard`, it also keeps what merging needs. Ids and random draws go by a window's number in the whole text. */
async function capture(run: Run, text: Tokens, work: Workspace<Progress>, shard?: Span): Promise<CaptureSummary> {
  const { backend, model, model: { decoder }, recipe: { seed, thinquant } } = run;
  const { layer: first, searches } = work.resumed?.state ?? { layer: 0, searches: {} };
  const gaussians = (width: number, label: string): NdArray => ({
    data: new Random(seed, label).normals(thinquant.directions * width),
    shape: [thinquant.directions, width],
  });
  const earlier = work.resumed && { arrays: await readSafetensors(work.resumed.path(R1_FILE)), summary: searches.r1 };
  const streamDirections = gaussians(decoder.hidden, "r1 directions");
  const search = (directions: NdArray, size: number, from?: SearchState): Searching =>
    new (backend.capabilities.slowReadBacks ? DeviceSearch : Search)(backend, directions, size, from);
  using residual = search(streamDirections, shortlistSize(decoder), earlier);
  const headDirections = new Map<number, NdArray>();
  const headSearch = ({ headSize, heads }: Attention): Searching =>
    search(
      headDirections.getOrInsertComputed(headSize, () => gaussians(headSize, "r2 directions")),
      heads,
    );
  const uploadInitial = (name: string): Tensors =>
    uploadAll<string>(
      backend,
      thinquant.ranksAfterHadamard ? { ...rotationTransform(initialRotation(name, decoder, seed)) } : {},
    );

  const stored = ({ arrays }: SearchState): SearchState["arrays"] => (shard ? arrays : withoutCandidateIds(arrays));

  const [start, end] = shard ?? [0, text.tokens.shape[0]];
  const [tokens, windows] = [rowsOf(text.tokens, start, end), end - start];
  using progress = run.reporter.progress(labelFor("capture", [start, end], text), decoder.layers * windows, {
    done: first * windows,
  });
  const writes = range(decoder.layers).map((layer) => writesOf(decoder, layer));
  /** Where the rows that a window writes stand in R1's stream. */
  const firstIdOf = (layer: number, window: number, name: string): number => {
    const before = writes.slice(0, layer).flat().length * text.tokens.shape[0];
    return (before + writes[layer].length * window + writes[layer].indexOf(name)) * tokens.shape[1];
  };
  if (first === 0 && residual instanceof Search) {
    for await (const { layer, name, rows } of openingWrites(backend, model, rowsOf(tokens, 0, 1).data)) {
      await residual.expect(rows, firstIdOf(layer, start, name));
    }
  }
  using streams = await Streams.open(backend, model, tokens, work, roomFor("capture", run));
  using positions = loadPositions(backend, decoder, tokens.shape[1]);
  using places = thinquant.checksIterates ? backend.upload(samplePlaces(tokens.shape[1])) : undefined;
  using initialR1 = uploadInitial("r1");
  await streams.through(range(decoder.layers).slice(first), async (layer) => {
    const owned = new DisposableStack();
    const weights = owned.use(await loadDenseBlock(run, layer));
    const block = { decoder, layer, weights, scheme: {}, positions };
    const site = r2Site(decoder, layer);
    const heads = site &&
      { site, initial: owned.use(uploadInitial(r2(layer))), search: owned.use(headSearch(site.producer)) };
    const [running, overflows] = [owned.use(new TensorAverages(backend)), owned.use(new Overflows(backend))];
    const sample: Record<string, NdArray> = {};
    const pass = async (window: number, earlier: Promise<void>): Promise<void> => {
      using stream = await streams.get("stream", window);
      const { next, ...outputs } = await backend.run((graph) =>
        observe(graph, block, stream.tensor, initialR1, heads, start + window === 0 ? places : undefined)
      );
      using held = new DisposableStack();
      Object.values(outputs).forEach((tensor) => held.use(tensor));
      // The last block's checkpoint reads the streams.
      await earlier;
      await streams.put("stream", window, next);
      const number = start + window;
      const random = new Random(seed, `sample ${layer} ${number}`);
      const batches = [
        ...heads ? [[`${site.name}.input`, heads.search, number * tokens.shape[1] * site.producer.heads] as const] : [],
        ...writes[layer].map((name) => [name, residual, firstIdOf(layer, number, name)] as const),
      ];
      await overflows.watch(
        Object.fromEntries(batches.map(([name]) => [`blocks.${layer}.${name}`, outputs[`${name}.measures`]])),
      );
      for (const [name, search, firstId] of batches) {
        await search.observe(outputs[name], outputs[`${name}.measures`], random, firstId);
      }
      Object.assign(sample, await downloadAll(backend, underPrefix(SAMPLE, outputs)));
      await running.add(underPrefix("moments.", outputs));
      progress.advance();
    };
    const close = async (): Promise<void> => {
      await overflows.check();
      const moments = await running.settle();
      const readers = await compute(backend, (graph) => readerNorms(graph, block));
      const [local, global] = [await heads?.search.state(), await residual.state()];
      Object.assign(searches, { r1: global.summary }, local && { [r2(layer)]: local.summary });
      await writeArrays(work, blockFile(layer), {
        ...(local && withPrefix("r2.", stored(local))),
        ...withPrefix(SAMPLE, sample),
        ...(shard && withPrefix(SUMS, moments.sums())),
        ...withPrefix("moments.", { ...(!shard && moments.means()), ...readers }),
      });
      await work.checkpoint({ layer: layer + 1, searches }, {
        ...streams.snapshot(),
        [R1_FILE]: (path) => writeSafetensors(path, global.arrays),
      });
      [local, global].forEach((state) => state && discard(state.arrays["probe.vectors"]));
    };
    return { pass, close, [Symbol.dispose]: () => owned.dispose() };
  });
  await writeArrays(work, R1_FILE, withPrefix("r1.", stored(await residual.state())));
  [streamDirections, ...headDirections.values()].forEach(discardDirections);
  return { searches };
}

/** One window through a block: the next stream, the activations that rotations are learned from, moments, and the sample at `places`. */
function observe(
  graph: Graph,
  block: Block,
  stream: Operand,
  r1: Tensors,
  heads?: { site: Site; initial: Tensors },
  places?: Operand,
): Record<string, Operand> {
  const { decoder } = block;
  const pass = new BlockPass(graph, block);
  const outputs: Record<string, Operand> = { next: pass.run(stream) };
  const add = (name: string, rows: Operand, initial: Record<string, Operand>): void => {
    outputs[name] = rows;
    outputs[`${name}.measures`] = measureRows(graph, rows, initial);
  };
  if (heads) {
    const { site, initial } = heads;
    add(`${site.name}.input`, graph.reshape(pass.seen.sites[site.name].input, [-1, rangeWidth(site)]), initial);
  }
  for (const [name, rows] of Object.entries(streamWrites(graph, decoder, pass))) add(name, rows, r1);
  const sample = places ? sampleOf(graph, pass, places, heads?.site) : {};
  return { ...outputs, ...withPrefix(SAMPLE, sample), ...withPrefix("moments.", normMeans(graph, pass)) };
}
