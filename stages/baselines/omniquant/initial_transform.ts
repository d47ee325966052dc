/** Chooses which of OmniQuant's scales and shifts a block gets, and the values from which their training starts. */
import { type NdArray, sizeOf } from "../../../base/array.ts";
import { underPrefix } from "../../../base/records.ts";
import type { Backend } from "../../../kernels/backend.ts";
import type { Graph, Operand } from "../../../kernels/graph.ts";
import { compute } from "../../../kernels/transfer.ts";
import type { Block } from "../../../models/block.ts";
import { sitesOf } from "../../../models/decoder.ts";
import type { BlockPass } from "../../../models/forward.ts";
import { attentionIn, type Site, sitesProducedBy } from "../../../models/sites.ts";
import { outputPlace } from "../../../models/transforms/output_balance.ts";
import { MIN_SCALE, queryKeyScaleShape } from "./equivalent_transform.ts";

/**
 * Statistics of each channel of the sites' activations. `SITE.peak` is the largest magnitude in any window, and
 * `SITE.midpoint` is a moving average of (min + max) / 2 over the windows. Both are `[1, width]`.
 */
type ChannelRanges = Record<string, Operand>;

/** The weight of the latest window in the moving average of a channel's midpoint. */
const MIDPOINT_UPDATE_RATE = 0.01;
/** A peak counts as at least this, so that a channel of zeros gets a finite scale. */
const MIN_PEAK = 1e-5;

/**
 * Finds the scales that a block with these tensors cannot absorb. Returns the reason for each, in words for the user,
 * under the name of its site, or under `key` for the query–key scale.
 */
export function skippedScales(sites: readonly Site[], tensorNames: readonly string[]): Record<string, string> {
  const hasOnlineTransform = (prefix: string): boolean =>
    tensorNames.some((name) => name.startsWith(`online.${prefix}`));
  const reasons: Record<string, string> = {};
  for (const { name } of scaledSites(sites)) {
    if (hasOnlineTransform(`${name}.`)) reasons[name] = "a run-time transform stands between it and the weights";
  }
  const normalizesKeys = sitesProducedBy("attention", sites)
    .some(({ producer }) => tensorNames.includes(`${producer.keyNorm}.gain`));
  if (normalizesKeys) {
    reasons.key = "the model normalizes queries and keys after their projections";
  } else if (hasOnlineTransform(outputPlace(""))) {
    reasons.key = "a run-time transform follows the projections";
  }
  return reasons;
}

/** Extends the `earlier` ranges, which are empty at the first window, by the window that `pass` has just run. */
export function updateChannelRanges(graph: Graph, pass: BlockPass, earlier: ChannelRanges): ChannelRanges {
  const ranges: ChannelRanges = {};
  for (const { name } of scaledSites(pass.sites)) {
    const { input } = pass.seen.sites[name];
    const min = graph.reduce("min", input, 0);
    const max = graph.reduce("max", input, 0);
    let peak = graph.binary("max", max, graph.unary("neg", min));
    let midpoint = graph.mul(graph.add(min, max), 0.5);
    const previous = underPrefix(`${name}.`, earlier);
    if (previous.peak) {
      peak = graph.binary("max", previous.peak, peak);
      const change = graph.sub(midpoint, previous.midpoint);
      midpoint = graph.add(previous.midpoint, graph.mul(change, MIDPOINT_UPDATE_RATE));
    }
    ranges[`${name}.peak`] = peak;
    ranges[`${name}.midpoint`] = midpoint;
  }
  return ranges;
}

/** Returns the initial value of every scale that the block can absorb and, if `withShifts`, of every shift. */
export async function initialTransform(
  backend: Backend,
  block: Block,
  ranges: ChannelRanges,
  withShifts: boolean,
): Promise<Record<string, NdArray>> {
  const sites = sitesOf(block.decoder, block.layer);
  const skipped = skippedScales(sites, Object.keys(block.weights));
  const transform: Record<string, NdArray> = {};
  for (const site of scaledSites(sites)) {
    if (skipped[site.name]) continue;
    const { peak, midpoint } = underPrefix(`${site.name}.`, ranges);
    const weight = block.weights[`${referenceLinear(site)}.weight`];
    const siteTransform = await compute(backend, (graph) => {
      const results = { [`${site.name}.scale`]: smoothQuantScale(graph, site, peak, weight) };
      if (withShifts) results[`${site.name}.shift`] = inTransformShape(graph, site, midpoint);
      return results;
    });
    Object.assign(transform, siteTransform);
  }
  const attention = attentionIn(sites)?.producer;
  // The query–key scale multiplies whole rows of weights, which the weight quantizer does not notice. So it has an
  // effect only if the keys are quantized.
  if (attention && block.scheme.kv && !skipped.key) {
    const shape = queryKeyScaleShape(block.decoder, attention);
    transform["key.scale"] = { data: new Float32Array(sizeOf(shape)).fill(1), shape };
  }
  return transform;
}

/** As in the authors' code, every site gets a scale but the input of the MLP's down projection. */
function scaledSites(sites: readonly Site[]): Site[] {
  return sites.filter(({ producer }) => producer.kind !== "product");
}

/** Names the layer whose weight sets a site's initial scale. As in the authors' code, that is q, o or up. */
function referenceLinear({ feeds, linears }: Site): string {
  return linears.at(feeds === "product" ? -1 : 0)!.name;
}

/** SmoothQuant's scale with α = 0.5, which is √(max |x| / max |W|) for each input channel. */
function smoothQuantScale(graph: Graph, site: Site, inputPeaks: Operand, weight: Operand): Operand {
  const weightPeaks = graph.reduce("max", graph.unary("abs", weight), 0);
  const numerator = graph.binary("max", inTransformShape(graph, site, inputPeaks), MIN_PEAK);
  const denominator = graph.binary("max", inTransformShape(graph, site, weightPeaks), MIN_PEAK);
  const scale = graph.unary("sqrt", graph.div(numerator, denominator));
  return graph.binary("max", scale, MIN_SCALE);
}

/**
 * Brings a statistic `[1, width]` to the shape of the site's scale. At attention's output, the query heads that use one
 * KV head must share their scale and shift, so they take the maximum of their statistics.
 */
function inTransformShape(graph: Graph, { producer }: Site, statistic: Operand): Operand {
  if (producer.kind !== "attention") return graph.reshape(statistic, [-1]);
  const { kvHeads, headSize } = producer;
  const byKvHead = graph.reshape(statistic, [kvHeads, -1, headSize]);
  return graph.reshape(graph.reduce("max", byKvHead, 1), [kvHeads, headSize]);
}
