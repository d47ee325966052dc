/**
 * OmniQuant's learnable equivalent transform. It replaces the input x of a linear layer by (x − shift) / scale. The
 * norm or layer that computes x absorbs this, and the layers that read x absorb its inverse, so the unquantized block
 * computes the same function as before. A transform consists of these arrays, each of which may be absent:
 *
 * - `SITE.scale` and `SITE.shift` are `[hidden]` at the output of a norm, and `[kvHeads, headSize]` at the output of
 *   attention.
 * - `key.scale`, the query–key scale, multiplies the keys and divides the queries. It has the `queryKeyScaleShape`.
 */
import { underPrefix } from "../../../base/records.ts";
import { repeated } from "../../../kernels/gradients_shapes.ts";
import type { Graph, Operand } from "../../../kernels/graph.ts";
import type { Block } from "../../../models/block.ts";
import { type Decoder, sitesOf } from "../../../models/decoder.ts";
import { type Attention, attentionIn, linearsOf, sitesProducedBy } from "../../../models/sites.ts";

/** Scales are kept at or above this value, because activations are divided by them. */
export const MIN_SCALE = 1e-2;

/** The query–key scale has one entry for each pair of channels that RoPE rotates, and one for each other channel. */
export function queryKeyScaleShape(decoder: Decoder, { kvHeads, headSize }: Attention): number[] {
  return [kvHeads, headSize - ropePairCount(decoder)];
}

/** Returns all of the block's tensors, with the transform folded in. Other entries of `transform` are ignored. */
export function absorbTransform(
  graph: Graph,
  { decoder, layer, weights }: Block,
  transform: Readonly<Record<string, Operand>>,
): Record<string, Operand> {
  const block = new FoldingBlock(graph, weights);
  const sites = sitesOf(decoder, layer);

  for (const site of sitesProducedBy("norm", sites)) {
    const { scale, shift } = underPrefix(`${site.name}.`, transform);
    if (!scale) continue;
    block.transformNormOutput(site.producer.name, scale, shift);
    for (const linear of linearsOf(site)) block.undoAtInput(linear, scale, shift);
  }

  const attentionSite = attentionIn(sites);
  if (!attentionSite) return block.tensors;
  const attention = attentionSite.producer;
  const perKvChannel = (x: Operand): Operand => graph.reshape(x, [-1]);
  const perQueryChannel = (x: Operand): Operand => repeatForQueryHeads(graph, attention, x);

  // Attention's output is a weighted mean of the values, so a transform of the values is one of the output.
  const { scale, shift } = underPrefix(`${attentionSite.name}.`, transform);
  if (scale) {
    block.transformLinearOutput(attention.value, perKvChannel(scale), shift ? perKvChannel(shift) : undefined);
    for (const linear of linearsOf(attentionSite)) {
      block.undoAtInput(linear, perQueryChannel(scale), shift ? perQueryChannel(shift) : undefined);
    }
  }

  if (transform["key.scale"]) {
    const keyScale = repeatForRopePairs(graph, decoder, transform["key.scale"]);
    block.transformLinearOutput(attention.query, perQueryChannel(keyScale));
    block.transformLinearOutput(attention.key, graph.div(1, perKvChannel(keyScale)));
  }
  return block.tensors;
}

/** A block's tensors in a graph, into which scales and shifts are folded. Each scale or shift is a vector. */
class FoldingBlock {
  readonly tensors: Record<string, Operand>;
  readonly #graph: Graph;

  constructor(graph: Graph, weights: Block["weights"]) {
    this.#graph = graph;
    this.tensors = { ...weights };
  }

  /** Makes a norm output (y − shift) / scale instead of y. */
  transformNormOutput(norm: string, scale: Operand, shift?: Operand): void {
    const gain = this.tensors[`${norm}.gain`] ?? 1;
    this.tensors[`${norm}.gain`] = this.#graph.div(gain, scale);
    this.#transformBias(norm, scale, shift);
  }

  /** Makes a linear layer output (y − shift) / scale instead of y. */
  transformLinearOutput(linear: string, scale: Operand, shift?: Operand): void {
    const rowScales = this.#graph.reshape(scale, [-1, 1]);
    this.tensors[`${linear}.weight`] = this.#graph.div(this.tensors[`${linear}.weight`], rowScales);
    this.#transformBias(linear, scale, shift);
  }

  /** Makes a linear layer compute from (x − shift) / scale what it computed from x. */
  undoAtInput(linear: string, scale: Operand, shift?: Operand): void {
    const graph = this.#graph;
    const weight = this.tensors[`${linear}.weight`];
    this.tensors[`${linear}.weight`] = graph.mul(weight, scale);
    if (!shift) return;
    const projectedShift = graph.matmul(graph.reshape(shift, [1, -1]), weight, { transposeB: true });
    const bias = this.tensors[`${linear}.bias`] ?? 0;
    this.tensors[`${linear}.bias`] = graph.add(graph.reshape(projectedShift, [-1]), bias);
  }

  /** A norm or layer without a bias gets one only if there is a shift. */
  #transformBias(name: string, scale: Operand, shift?: Operand): void {
    const bias = this.tensors[`${name}.bias`];
    const shiftedBias = shift ? this.#graph.sub(bias ?? 0, shift) : bias;
    if (shiftedBias) this.tensors[`${name}.bias`] = this.#graph.div(shiftedBias, scale);
  }
}

/** Expands `[kvHeads, headSize]` to `[heads · headSize]`, in which each query head has the row of its KV head. */
function repeatForQueryHeads(graph: Graph, { heads, kvHeads, headSize }: Attention, x: Operand): Operand {
  const byQueryHead = repeated(graph, graph.reshape(x, [kvHeads, 1, headSize]), 1, heads / kvHeads);
  return graph.reshape(byQueryHead, [-1]);
}

/**
 * Expands the query–key scale to `[kvHeads, headSize]`. RoPE rotates channel i together with channel i + pairs, and
 * commutes with the scale only if both have the same one.
 */
function repeatForRopePairs(graph: Graph, decoder: Decoder, scale: Operand): Operand {
  const pairs = ropePairCount(decoder);
  if (pairs === 0) return scale;
  return graph.concat([graph.slice(scale, 1, 0, pairs), scale], 1);
}

function ropePairCount({ rope }: Decoder): number {
  return rope?.frequencies.length ?? 0;
}
