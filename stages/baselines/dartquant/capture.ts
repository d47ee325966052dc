/** DartQuant's capture stage, which runs the dense model and stores a random sample of its activations. */
import { gatherRows, type NdArray, range, sumOf } from "../../../base/array.ts";
import { SafetensorsWriter } from "../../../formats/safetensors.ts";
import type { Backend } from "../../../kernels/backend.ts";
import type { Operand } from "../../../kernels/graph.ts";
import { bundle, type Tensor } from "../../../kernels/tensor.ts";
import type { Block } from "../../../models/block.ts";
import { BlockPass } from "../../../models/forward.ts";
import { loadBlock } from "../../../models/load_block.ts";
import { loadPositions } from "../../../models/positions.ts";
import { attentionOf, rotationNames } from "../../../models/rotations/names.ts";
import type { Site } from "../../../models/sites.ts";
import type { Step } from "../../../workflow/graph.ts";
import type { Workspace } from "../../../workflow/store.ts";
import { blockFile } from "../../arrays.ts";
import { roomFor } from "../../footprint.ts";
import { dartCaptureKey } from "../../keys.ts";
import { Overflows } from "../../overflows.ts";
import type { Calibration, Run, Tokens } from "../../run.ts";
import { Streams } from "../../streams.ts";
import { type BlockSample, Sample } from "./sample.ts";

/** The summary of DartQuant's capture stage. */
export interface DartCaptureSummary {
  /** The number of activations that were stored for R1, and for all R2 together. Each head counts as one for R2. */
  readonly vectors: { readonly r1: number; readonly r2: number };
}

/**
 * Writes one file for each block, with up to two arrays in bf16. `r1` `[drawn, length, hidden]` has whole windows of
 * the outputs of the block's norms, before their gains. `r2` `[windows, tokens, heads · headSize]` has attention's
 * output at some tokens of every window.
 */
export function dartCaptureStep(run: Run, calibration: Calibration): Step<DartCaptureSummary> {
  return {
    ...dartCaptureKey(run, calibration),
    build: async (work, input) => await capture(run, await calibration.read(input), work),
  };
}

/** A checkpoint holds the number of finished blocks, and the hidden states after them. */
async function capture(run: Run, { tokens }: Tokens, work: Workspace<number>): Promise<DartCaptureSummary> {
  const { backend, model, reporter } = run;
  const { decoder } = model;
  const [windowCount, windowLength] = tokens.shape;
  const sample = new Sample(run, windowCount, windowLength);

  const finishedBlocks = work.resumed?.state ?? 0;
  using progress = reporter.progress("capture", decoder.layers * windowCount, { done: finishedBlocks * windowCount });
  using streams = await Streams.open(backend, model, tokens, work, roomFor("capture", run));
  using positions = loadPositions(backend, decoder, windowLength);
  for (const layer of range(decoder.layers).slice(finishedBlocks)) {
    using weights = await loadBlock(backend, { model, scheme: {} }, layer);
    const block = { decoder, layer, weights, scheme: {}, positions };
    await work.write(
      blockFile(layer),
      (path) => captureBlock(backend, block, streams, sample.ofBlock(layer), path, () => progress.advance()),
    );
    await work.checkpoint(layer + 1, streams.snapshot());
  }
  const headCount = sumOf(rotationNames(decoder), (name) => attentionOf(name, decoder)?.heads ?? 0);
  return { vectors: { r1: sample.r1WindowCount * windowLength, r2: windowCount * sample.r2TokenCount * headCount } };
}

/** Takes every window through a block, and writes the block's part of the sample to `path`. */
async function captureBlock(
  backend: Backend,
  block: Block,
  streams: Streams,
  sample: BlockSample,
  path: string,
  onWindow: () => void,
): Promise<void> {
  const { normSites, attentionSite } = sample;
  const sites = attentionSite ? [...normSites, attentionSite] : normSites;
  await using writer = await SafetensorsWriter.create(path, sample.layout);
  const appendWindow = (name: string, { data, shape }: NdArray): Promise<void> =>
    writer.append(name, { data, shape: [1, ...shape] });
  using overflows = new Overflows(backend);
  for (const window of streams.windows) {
    using input = await streams.get("stream", window);
    const { output, ...siteTensors } = await runBlock(backend, block, input.tensor, sites);
    using activations = bundle(siteTensors);
    await overflows.watchActivations(`blocks.${block.layer}.output`, output);
    await streams.put("stream", window, output);
    for (const { name } of sample.r1Sites(window)) await appendWindow("r1", await backend.view(activations[name]));
    if (attentionSite) {
      const attentionOutput = await backend.view(activations[attentionSite.name]);
      await appendWindow("r2", gatherRows(attentionOutput, sample.r2Positions(window)));
    }
    onWindow();
  }
  await overflows.check();
  await writer.finish();
}

/** Returns the block's `output` and, under the name of each of `sites`, its activation before any gain. */
function runBlock(
  backend: Backend,
  block: Block,
  input: Tensor,
  sites: readonly Site[],
): Promise<Record<string, Tensor>> {
  return backend.run<string>((graph) => {
    const pass = new BlockPass(graph, block);
    const results: Record<string, Operand> = { output: pass.run(input) };
    for (const { name } of sites) results[name] = pass.seen.sites[name].bare;
    return results;
  });
}
