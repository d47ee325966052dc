import { gatherRows, range, sumOf } from "../../../base/array.ts";
import { Random } from "../../../base/random.ts";
import { SafetensorsWriter } from "../../../formats/safetensors.ts";
import { sitesByBlock, sitesOf } from "../../../models/decoder.ts";
import { BlockPass } from "../../../models/forward.ts";
import { loadBlock, loadPositions } from "../../../models/network.ts";
import { attentionOf, r2Site, rotationNames } from "../../../models/rotations/names.ts";
import { madeBy } from "../../../models/sites.ts";
import { normCount } from "../../../models/sizes.ts";
import type { Step } from "../../../workflow/graph.ts";
import type { Workspace } from "../../../workflow/store.ts";
import { blockFile } from "../../arrays.ts";
import { roomFor } from "../../footprint.ts";
import { dartCaptureKey } from "../../keys.ts";
import { Overflows } from "../../overflows.ts";
import type { Calibration, Run, Tokens } from "../../run.ts";
import { Streams } from "../../streams.ts";

/** How many activations DartQuant stored, for R1 and for all R2. */
export interface DartCaptureSummary {
  readonly vectors: { readonly r1: number; readonly r2: number };
}

/**
 * Stores DartQuant's sample in bf16. A block's file has `r1` `[n, length, hidden]`, the whole windows of its norms
 * that were drawn, and `r2` `[windows, m, heads · headSize]`, some tokens of attention's output from every window.
 */
export function dartCaptureStep(run: Run, calibration: Calibration): Step<DartCaptureSummary> {
  return {
    ...dartCaptureKey(run, calibration),
    build: async (work, input) => await capture(run, await calibration.read(input), work),
  };
}

async function capture(run: Run, { tokens }: Tokens, work: Workspace<number>): Promise<DartCaptureSummary> {
  const { backend, model, model: { decoder }, recipe: { dartquant, learned, seed } } = run;
  const [windows, length] = tokens.shape;
  const share = (name: "r1" | "r2", total: number): number =>
    learned[name] ? Math.max(1, Math.floor(dartquant.sampleShare * total)) : 0;
  const total = windows * normCount(decoder);
  const drawn = new Set(new Random(seed, "dartquant r1").sample(total, share("r1", total)));
  const kept = share("r2", length);

  const first = work.resumed?.state ?? 0;
  using progress = run.reporter.progress("capture", decoder.layers * windows, { done: first * windows });
  using streams = await Streams.open(backend, model, tokens, work, roomFor("capture", run));
  using positions = loadPositions(backend, decoder, length);
  for (const layer of range(decoder.layers).slice(first)) {
    using weights = await loadBlock(backend, { model, scheme: {} }, layer);
    const [normed, heads] = [madeBy("norm", sitesOf(decoder, layer)), kept > 0 && r2Site(decoder, layer)];
    const before = windows * madeBy("norm", sitesByBlock(decoder).slice(0, layer).flat()).length;
    const count = range(windows * normed.length).filter((i) => drawn.has(before + i)).length;
    await work.write(blockFile(layer), async (path) => {
      await using writer = await SafetensorsWriter.create(path, {
        ...(count > 0 && { r1: { dtype: "BF16", shape: [count, length, decoder.hidden] } }),
        ...(heads && { r2: { dtype: "BF16", shape: [windows, kept, heads.width] } }),
      });
      using overflows = new Overflows(backend);
      for (const window of streams.windows) {
        using stream = await streams.get("stream", window);
        const { next, ...inputs } = await backend.run<string>((graph) => {
          const pass = new BlockPass(graph, { decoder, layer, weights, scheme: {}, positions });
          const next = pass.run(stream.tensor);
          const bare = [...normed, ...(heads ? [heads] : [])].map(({ name }) => [name, pass.seen.sites[name].bare]);
          return { next, ...Object.fromEntries(bare) };
        });
        using held = new DisposableStack();
        Object.values(inputs).forEach((tensor) => held.use(tensor));
        await overflows.watchActivations(`blocks.${layer}.output`, next);
        await streams.put("stream", window, next);
        for (const { name } of normed.filter((_, i) => drawn.has(before + window * normed.length + i))) {
          const { data, shape } = await backend.view(inputs[name]);
          await writer.append("r1", { data, shape: [1, ...shape] });
        }
        if (heads) {
          const rows = new Random(seed, `dartquant r2 ${layer} ${window}`).sample(length, kept);
          const { data, shape } = gatherRows(await backend.view(inputs[heads.name]), rows);
          await writer.append("r2", { data, shape: [1, ...shape] });
        }
        progress.advance();
      }
      await overflows.check();
      await writer.finish();
    });
    await work.checkpoint(layer + 1, streams.snapshot());
  }
  const allHeads = sumOf(rotationNames(decoder), (name) => attentionOf(name, decoder)?.heads ?? 0);
  return { vectors: { r1: drawn.size * length, r2: windows * kept * allHeads } };
}
