/** Measures the outliers of activations, which determine the step size of a quantizer with one scale per token. */
import { type NdArray, range } from "../../base/array.ts";
import { mapValues } from "../../base/records.ts";
import type { Backend } from "../../kernels/backend.ts";
import type { Operand } from "../../kernels/graph.ts";
import { compute } from "../../kernels/transfer.ts";
import type { Model } from "../../models/decoder.ts";
import { BlockPass } from "../../models/forward.ts";
import { embed } from "../../models/embedding.ts";
import { loadBlock } from "../../models/load_block.ts";
import { loadPositions } from "../../models/positions.ts";
import { type Site, valuesPerScale } from "../../models/sites.ts";

/** Statistics of a set of vectors, after each vector is divided by its root mean square (RMS). */
export interface Outliers {
  /** The mean crest factor, which is a vector's largest magnitude. It is 1 if flat, and √width if one-hot. */
  readonly crest: number;
  /** The largest magnitude in each channel. */
  readonly channels: Float64Array;
}

/** Measures the rows of a `[vectors, width]` matrix. A row of zeros counts as flat. */
export function outliersOf(rows: NdArray<Float32Array | Float64Array>): Outliers {
  const [count, width] = rows.shape;
  const channels = new Float64Array(width);
  let crest = 0;
  for (const row of range(count)) {
    const magnitudes = Float64Array.from(rows.data.subarray(row * width, (row + 1) * width), Math.abs);
    const rms = Math.sqrt(magnitudes.reduce((sum, value) => sum + value * value, 0) / width);
    const normalized = magnitudes.map((value) => (rms === 0 ? 1 : value / rms));
    for (const [channel, value] of normalized.entries()) channels[channel] = Math.max(channels[channel], value);
    crest += normalized.reduce((a, b) => Math.max(a, b)) / count;
  }
  return { crest, channels };
}

/** Runs `tokens` through the unquantized model, and returns the outliers of each site's input in each block. */
export async function outliersByBlock(
  backend: Backend,
  model: Model,
  tokens: Int32Array,
): Promise<Record<string, Outliers>[]> {
  const { decoder } = model;
  using positions = loadPositions(backend, decoder, tokens.length);
  using embedded = await embed(backend, model, tokens);
  let hiddenStates = await backend.download(embedded);
  const blocks: Record<string, Outliers>[] = [];
  for (const layer of range(decoder.layers)) {
    using weights = await loadBlock(backend, { model, scheme: {} }, layer);
    using stream = backend.upload(hiddenStates);
    const { next, ...siteInputs } = await compute<string>(backend, (graph) => {
      const pass = new BlockPass(graph, { decoder, layer, weights, scheme: {}, positions });
      const next = pass.run(stream);
      // Each row holds the values that share one scale in the site's quantizer.
      const vectorsAt = (site: Site): Operand =>
        graph.reshape(pass.seen.sites[site.name].input, [-1, valuesPerScale(site)]);
      return { next, ...Object.fromEntries(pass.sites.map((site) => [site.name, vectorsAt(site)])) };
    });
    blocks.push(mapValues(siteInputs, outliersOf));
    hiddenStates = next;
  }
  return blocks;
}
