import type { Graph, Operand } from "../../../kernels/graph.ts";
import type { Block } from "../../../models/block.ts";
import { BlockPass } from "../../../models/forward.ts";
import { attentionIn, HEAD_PLACES, perTokenSites, type Site, sitesProducedBy } from "../../../models/sites.ts";
import { shorterStream, tokenWeights } from "../../../models/token_weights.ts";
import type { BalanceTuning } from "../../tuning.ts";
import { rowSensitivities } from "./row_sensitivities.ts";

/**
 * Builds the graph that runs one window through a block and computes the moments that the balance needs. Tokens are
 * weighted according to `marks`, which are the window's `tokenMarks`. Shards store the outputs under these names:
 *
 * - `next` is the residual stream after the block.
 * - `PLACE.mean` is the mean at each site, and of the `query`, `key` and `value` heads.
 * - `PLACE.moment` is the mean of xxᵀ for each head, at those three places and at the input of o.
 * - `SITE.square` is each channel's mean square at the other sites. With `forCovariances` they have `SITE` instead,
 *   which is the weighted activations X themselves, so that the caller can sum XᵀX.
 * - `SITE.fourth` is each channel's mean fourth power, under a `grouped` tuning without `medians`.
 * - `SITE.effects` is the `rowSensitivities` of gate and up, if the tuning weighs rows.
 * - `cached.mean` and `cached.square` describe the keys in the KV cache, which the balance of q's outputs needs.
 */
export function windowMoments(
  graph: Graph,
  block: Block,
  stream: Operand,
  marks: Operand,
  tuning: BalanceTuning,
  forCovariances: boolean,
): Record<string, Operand> {
  const pass = new BlockPass(graph, block);
  const outputs: Record<string, Operand> = { next: pass.run(stream) };
  const tokenCount = stream.shape[0];

  const tokenSharesAt = ({ name, feeds }: Site): Operand => {
    const before = pass.seen.sites[name].stream;
    if (feeds !== "stream" || !tuning.byShorterStream) return tokenWeights(graph, feeds, marks, before);
    const after = graph.add(before, pass.seen.written[name] ?? 0);
    return tokenWeights(graph, feeds, marks, shorterStream(graph, before, after));
  };
  const sumOfSquares = (rows: Operand): Operand => graph.reduce("sum", graph.mul(rows, rows), 0);
  /** Adds `PLACE.mean`. Returns each token's vector times the root of its share, so that XᵀX is the weighted moment. */
  const addMean = (place: string, activations: Operand, shares: Operand, meanShape: number[]): Operand => {
    const rows = graph.reshape(activations, [tokenCount, -1]);
    outputs[`${place}.mean`] = graph.reshape(graph.matmul(shares, rows, { transposeA: true }), meanShape);
    return graph.mul(rows, graph.unary("sqrt", shares));
  };
  const addHeadMoments = (place: string, activations: Operand, shares: Operand, headSize: number): void => {
    const weighted = addMean(place, activations, shares, [-1, headSize]);
    const byHead = graph.transpose(graph.reshape(weighted, [tokenCount, -1, headSize]), [1, 0, 2]);
    outputs[`${place}.moment`] = graph.matmul(byHead, byHead, { transposeA: true });
  };

  for (const site of perTokenSites(pass.sites)) {
    // A norm's output is measured before its gain, because the fold stage moves the gain into the weights.
    const { bare: beforeGain, input: afterGain } = pass.seen.sites[site.name];
    const shares = tokenSharesAt(site);
    const weighted = addMean(site.name, beforeGain, shares, [-1]);
    if (forCovariances) outputs[site.name] = weighted;
    else outputs[`${site.name}.square`] = sumOfSquares(weighted);
    if (tuning.grouped && tuning.medians === undefined) {
      const squares = graph.mul(afterGain, afterGain);
      outputs[`${site.name}.fourth`] = graph.matmul(shares, graph.mul(squares, squares), { transposeA: true });
    }
  }

  if (tuning.weighsRows) {
    for (const downSite of sitesProducedBy("product", pass.sites)) {
      const mlpSite = pass.sites[pass.sites.indexOf(downSite) - 1];
      const shares = tokenWeights(graph, "stream", marks, pass.seen.sites[downSite.name].stream);
      outputs[`${mlpSite.name}.effects`] = rowSensitivities(graph, block, pass, mlpSite, downSite, shares);
    }
  }

  const oSite = attentionIn(pass.sites);
  if (oSite) {
    const { headSize } = oSite.producer;
    const heads = pass.seen.heads!;
    for (const place of HEAD_PLACES) {
      const shares = tokenWeights(graph, place === "query" ? "query" : "attention", marks, stream);
      addHeadMoments(place, heads[place], shares, heads[place].shape[2]);
    }
    if (tuning.weighsRows && forCovariances) {
      const shares = tokenWeights(graph, "attention", marks, stream);
      const weightedKeys = addMean("cached", heads.stored.key, shares, [-1]);
      outputs["cached.square"] = sumOfSquares(weightedKeys);
    }
    addHeadMoments(oSite.name, pass.seen.sites[oSite.name].bare, tokenSharesAt(oSite), headSize);
  }
  return outputs;
}
