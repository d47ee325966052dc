/**
 * How much an error matters in each row of a layer that writes to the residual stream, such as o. The next norm's gain
 * can be many times larger in a few channels, and the same rows of o then tend to be the hardest to round. R1 would
 * spread their errors over all channels, but the online balance has no R1.
 */
import type { NdArray } from "../../../base/array.ts";
import type { Backend } from "../../../kernels/backend.ts";
import { compute } from "../../../kernels/transfer.ts";
import { type Block, stackedWeightWithGain } from "../../../models/block.ts";
import { sitesOf } from "../../../models/decoder.ts";
import { addsOutputAsItIs, type Site } from "../../../models/sites.ts";

/** Later blocks read the stream too. They count as reading all channels alike, at this share of the next branch. */
const LATER_BLOCKS_SHARE = 0.5;

/** The site that reads the stream right after the layer of `site` has added to it, if the same block has that site. */
export function nextReaderOf(site: Site, sites: readonly Site[]): Site | undefined {
  if (!addsOutputAsItIs(site)) return undefined;
  return sites.at(sites.findIndex(({ name }) => name === site.name) + 1);
}

/**
 * Gives the sensitivities `[hidden, 1]` of the rows of a site's layer, if the site has a `nextReaderOf`. Each is the
 * energy of the weights that read the row's channel there, with the norm's gain.
 */
export async function streamSensitivities(backend: Backend, block: Block, site: Site): Promise<NdArray | undefined> {
  const reader = nextReaderOf(site, sitesOf(block.decoder, block.layer));
  if (!reader) return undefined;
  const { sensitivities } = await compute(backend, (graph) => {
    const weight = stackedWeightWithGain(graph, block, reader);
    const energies = graph.reshape(graph.reduce("sum", graph.mul(weight, weight), 0), [-1, 1]);
    const mean = graph.div(graph.reduce("sum", energies, 0), reader.width);
    return { sensitivities: graph.add(graph.div(energies, graph.add(mean, 1e-30)), LATER_BLOCKS_SHARE) };
  });
  return sensitivities;
}
