/** The statistics of a block's norms that `--norm-means` and `--select anchors` learn R1 from. */
import type { Graph, Operand } from "../../kernels/graph.ts";
import { type Block, EXPERT_ROWS } from "../../models/block.ts";
import { canRotateStream, sitesOf } from "../../models/decoder.ts";
import type { BlockPass } from "../../models/forward.ts";
import { linearsOf, sitesProducedBy } from "../../models/sites.ts";

/**
 * Gives `SITE.mean` `[windows · hidden]` for each site after a norm: each window's mean of the activations that R1
 * rotates, for a pass over so many `windows`.
 */
export function normMeans(graph: Graph, pass: BlockPass, windows: number): Record<string, Operand> {
  const means: Record<string, Operand> = {};
  for (const site of sitesProducedBy("norm", pass.sites)) {
    const rows = pass.rotatedInput(site);
    const byWindow = windows > 1 ? graph.reshape(rows, [windows, -1, site.width]) : rows;
    const sums = graph.reduce("sum", byWindow, -2);
    means[`${site.name}.mean`] = graph.reshape(graph.div(sums, rows.shape[0] / windows), [-1]);
  }
  return means;
}

/** Gives `SITE.readerNorm` `[1]` for each site after a norm: the Frobenius norm of all weights that read the site. */
export function readerNorms(graph: Graph, block: Block): Record<string, Operand> {
  const norms: Record<string, Operand> = {};
  for (const site of sitesProducedBy("norm", sitesOf(block.decoder, block.layer))) {
    // If R1 rotates the stream, it acts before the norm's gain, which then counts as a part of the weight.
    const gain = canRotateStream(block.decoder) ? block.weights[`${site.producer.name}.gain`] : undefined;
    const names = site.experts ? [EXPERT_ROWS] : linearsOf(site).map((linear) => `${linear}.weight`);
    // Joining the weights would copy them, so only the energies of their rows are joined.
    const energies = names.map((name) => {
      const weight = gain ? graph.mul(block.weights[name], gain) : block.weights[name];
      return graph.reduce("sum", graph.mul(weight, weight));
    });
    const rowEnergies = graph.reshape(graph.concat(energies, 0), [-1]);
    norms[`${site.name}.readerNorm`] = graph.unary("sqrt", graph.reduce("sum", rowEnergies));
  }
  return norms;
}
