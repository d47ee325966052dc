import type { Backend } from "../../kernels/backend.ts";
import type { Tensor } from "../../kernels/tensor.ts";
import { evaluate } from "../../kernels/transfer.ts";
import { canRotateStream, type Decoder, sitesOf } from "../../models/decoder.ts";
import { readersOf, sitesProducedBy } from "../../models/sites.ts";

/**
 * Multiplies the gains of a block's norms into the f32 weights that read them, and removes the gains. That saves a pass
 * over each norm's output, and changes the block's results only by rounding. Capture does not miss the activations
 * after a gain, as long as R1 rotates the stream. A norm keeps its gain if it has a bias, or if it feeds experts.
 */
export async function foldGains(
  backend: Backend,
  decoder: Decoder,
  layer: number,
  weights: Record<string, Tensor>,
): Promise<void> {
  if (!canRotateStream(decoder)) return;
  const sitesByNorm = Map.groupBy(sitesProducedBy("norm", sitesOf(decoder, layer)), ({ producer }) => producer.name);
  for (const [norm, sites] of sitesByNorm) {
    if (!weights[`${norm}.gain`] || weights[`${norm}.bias`] || sites.some(({ experts }) => experts)) continue;
    using gain = weights[`${norm}.gain`];
    delete weights[`${norm}.gain`];
    for (const reader of sites.flatMap(readersOf)) {
      using weight = weights[`${reader}.weight`];
      weights[`${reader}.weight`] = await evaluate(backend, (graph) => graph.mul(weight, gain));
    }
  }
}
