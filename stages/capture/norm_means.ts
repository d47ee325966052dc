/** What `--select anchors` needs to know of the norms. */
import type { Graph, Operand } from "../../kernels/graph.ts";
import { type Block, readingWeight, stackedWeight } from "../../models/block.ts";
import { canRotateStream, sitesOf } from "../../models/decoder.ts";
import type { BlockPass } from "../../models/forward.ts";
import { madeBy } from "../../models/sites.ts";

/** One window's `SITE.mean` `[hidden]` for each norm: the mean of what R1 turns there. */
export function normMeans(graph: Graph, pass: BlockPass): Record<string, Operand> {
  const mean = (x: Operand): Operand => graph.reshape(graph.div(graph.reduce("sum", x, 0), x.shape[0]), [-1]);
  return Object.fromEntries(
    madeBy("norm", pass.sites).map((site) => [`${site.name}.mean`, mean(pass.rotatedInput(site))]),
  );
}

/** `SITE.readerNorm` `[1]` for each norm: ‖W‖_F of all the weights that read that. */
export function readerNorms(graph: Graph, block: Block): Record<string, Operand> {
  return Object.fromEntries(
    madeBy("norm", sitesOf(block.decoder, block.layer)).map((site) => {
      const weight = (canRotateStream(block.decoder) ? readingWeight : stackedWeight)(graph, block, site);
      const rows = graph.reshape(graph.reduce("sum", graph.mul(weight, weight)), [-1]);
      return [`${site.name}.readerNorm`, graph.unary("sqrt", graph.reduce("sum", rows))];
    }),
  );
}
