/**
 * OmniQuant's scales and shifts, x′ = (x − shift) / scale, which a block absorbs without a change to its function.
 * They are named `SITE.scale` and `SITE.shift`: `[hidden]` after a norm, and `[kvHeads, headSize]` after attention.
 * `key.scale` multiplies K and divides the queries; it is `[kvHeads, headSize − pairs]`, since a RoPE pair must share its scale.
 */
import { type NdArray, sizeOf } from "../../../base/array.ts";
import { underPrefix } from "../../../base/records.ts";
import type { Backend } from "../../../kernels/backend.ts";
import { repeated } from "../../../kernels/gradients_shapes.ts";
import type { Graph, Operand } from "../../../kernels/graph.ts";
import { compute } from "../../../kernels/transfer.ts";
import type { Block, BlockWeights } from "../../../models/block.ts";
import { type Decoder, sitesOf } from "../../../models/decoder.ts";
import type { BlockPass } from "../../../models/forward.ts";
import { attentionIn, linearsOf, madeBy, type Site } from "../../../models/sites.ts";
import { outputPlace } from "../../../models/transforms/output_balance.ts";

/** The sites that get a scale. */
function smoothed(sites: readonly Site[]): Site[] {
  return sites.filter(({ producer }) => producer.kind !== "product");
}

/** The layer whose weights set the start of a site's scale: as in OmniQuant's code, q and up among several. */
function leadOf({ feeds, linears }: Site): string {
  return linears.at(feeds === "product" ? -1 : 0)!.name;
}

/** No scale is smaller. */
export const SMALLEST_FACTOR = 1e-2;
/** The share that each further window has in a channel's midpoint. */
const WINDOW_SHARE = 0.01;

/** Why a block with these tensors cannot absorb a transform, for each one that it cannot. */
export function obstacles(sites: readonly Site[], names: readonly string[]): Record<string, string> {
  const found: Record<string, string> = {};
  for (const { name: site } of smoothed(sites)) {
    if (!names.some((name) => name.startsWith(`online.${site}.`))) continue;
    found[site] = "a run-time transform stands between it and the weights";
  }
  if (madeBy("attention", sites).some(({ producer }) => names.includes(`${producer.keyNorm}.gain`))) {
    found.key = "the model normalizes queries and keys after their projections";
  }
  if (names.some((name) => name.startsWith(`online.${outputPlace("")}`))) {
    found.key ??= "a run-time transform follows the projections";
  }
  return found;
}

/** `SITE.peak`, each channel's largest magnitude, and `SITE.middle`, its running midpoint, after one more window. */
export function channelRanges(graph: Graph, pass: BlockPass, earlier: BlockWeights): Record<string, Operand> {
  return Object.fromEntries(
    smoothed(pass.sites).flatMap(({ name: site }) => {
      const [low, high] = (["min", "max"] as const).map((side) => graph.reduce(side, pass.seen.sites[site].input, 0));
      const peak = graph.binary("max", high, graph.unary("neg", low));
      const middle = graph.mul(graph.add(low, high), 0.5);
      const old = underPrefix(`${site}.`, earlier);
      return [
        [`${site}.peak`, old.peak ? graph.binary("max", old.peak, peak) : peak],
        [
          `${site}.middle`,
          old.middle ? graph.add(old.middle, graph.mul(graph.sub(middle, old.middle), WINDOW_SHARE)) : middle,
        ],
      ];
    }),
  );
}

/** SmoothQuant's scales, √(peak of x / peak of W), and if `shifted` the midpoints, for all that the block can absorb. */
export async function initialTransform(
  backend: Backend,
  { decoder, layer, weights, scheme }: Block,
  ranges: BlockWeights,
  shifted: boolean,
): Promise<Record<string, NdArray>> {
  const sites = sitesOf(decoder, layer);
  const barred = obstacles(sites, Object.keys(weights));
  const transform: Record<string, NdArray> = {};
  for (const site of smoothed(sites).filter(({ name }) => !barred[name])) {
    const { name, producer } = site;
    const start = await compute(backend, (graph) => {
      // The query heads of a group read one V, and share its scale and shift.
      const pooled = (x: Operand): Operand => {
        if (producer.kind !== "attention") return graph.reshape(x, [-1]);
        const { kvHeads, headSize } = producer;
        return graph.reshape(graph.reduce("max", graph.reshape(x, [kvHeads, -1, headSize]), 1), [kvHeads, headSize]);
      };
      const columns = graph.reduce("max", graph.unary("abs", weights[`${leadOf(site)}.weight`]), 0);
      const [x, w] = [ranges[`${name}.peak`], columns].map((peak) => graph.binary("max", pooled(peak), 1e-5));
      return {
        [`${name}.scale`]: graph.binary("max", graph.unary("sqrt", graph.div(x, w)), SMALLEST_FACTOR),
        ...(shifted && { [`${name}.shift`]: pooled(ranges[`${name}.middle`]) }),
      };
    });
    Object.assign(transform, start);
  }
  const attention = attentionIn(sites)?.producer;
  // It scales whole rows of weights, so only the quantizer of K can tell it from no scale.
  if (attention && scheme.kv && !barred.key) {
    const shape = [attention.kvHeads, attention.headSize - pairsOf(decoder)];
    transform["key.scale"] = { data: new Float32Array(sizeOf(shape)).fill(1), shape };
  }
  return transform;
}

/** The block's tensors with the transform folded in. */
export function absorbTransform(
  graph: Graph,
  { decoder, layer, weights }: Block,
  transform: BlockWeights,
): Record<string, Operand> {
  const tensors = { ...weights };
  const sites = sitesOf(decoder, layer);
  const flat = (x: Operand): Operand => graph.reshape(x, [-1]);
  const moveBias = (name: string, scale: Operand, shift?: Operand): void => {
    const moved = shift ? graph.sub(tensors[`${name}.bias`] ?? 0, shift) : tensors[`${name}.bias`];
    if (moved) tensors[`${name}.bias`] = graph.div(moved, scale);
  };
  const applyIn = (linear: string, scale: Operand, shift?: Operand): void => {
    tensors[`${linear}.weight`] = graph.div(tensors[`${linear}.weight`], graph.reshape(scale, [-1, 1]));
    moveBias(linear, scale, shift);
  };
  const undoIn = (linear: string, scale: Operand, shift?: Operand): void => {
    const [weight, bias] = [tensors[`${linear}.weight`], tensors[`${linear}.bias`]];
    tensors[`${linear}.weight`] = graph.mul(weight, scale);
    if (!shift) return;
    const moved = flat(graph.matmul(graph.reshape(shift, [1, -1]), weight, { transposeB: true }));
    tensors[`${linear}.bias`] = graph.add(moved, bias ?? 0);
  };

  for (const site of madeBy("norm", sites)) {
    const [norm, { scale, shift }] = [site.producer.name, underPrefix(`${site.name}.`, transform)];
    if (!scale) continue;
    tensors[`${norm}.gain`] = graph.div(tensors[`${norm}.gain`] ?? 1, scale);
    moveBias(norm, scale, shift);
    for (const linear of linearsOf(site)) undoIn(linear, scale, shift);
  }
  const site = attentionIn(sites);
  if (!site) return tensors;
  const { heads, kvHeads, headSize, query, key, value } = site.producer;
  const perHead = (x: Operand): Operand =>
    flat(repeated(graph, graph.reshape(x, [kvHeads, 1, headSize]), 1, heads / kvHeads));
  const { scale, shift } = underPrefix(`${site.name}.`, transform);
  if (scale) {
    applyIn(value, flat(scale), shift && flat(shift));
    for (const linear of linearsOf(site)) undoIn(linear, perHead(scale), shift && perHead(shift));
  }
  const [ofPairs, pairs] = [transform["key.scale"], pairsOf(decoder)];
  if (ofPairs) {
    const ofChannels = pairs > 0 ? graph.concat([graph.slice(ofPairs, 1, 0, pairs), ofPairs], 1) : ofPairs;
    applyIn(query, perHead(ofChannels));
    applyIn(key, graph.div(1, flat(ofChannels)));
  }
  return tensors;
}

function pairsOf({ rope }: Decoder): number {
  return rope?.frequencies.length ?? 0;
}
