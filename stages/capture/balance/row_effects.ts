import { gradients } from "../../../kernels/gradients.ts";
import type { Graph, Operand } from "../../../kernels/graph.ts";
import { type Block, stackedWeight } from "../../../models/block.ts";
import type { BlockPass } from "../../../models/forward.ts";
import { linearsOf, type Product, type Site } from "../../../models/sites.ts";

/**
 * For each output of an MLP's first layers, the energy that an error of 1 in it adds to the stream, as `[outputs, 1]`: the
 * product's squared slope times the energy of down's column, averaged over tokens by their `shares`. Most units of an
 * MLP are flat for most tokens, and some for nearly all.
 */
export function rowEffects(
  graph: Graph,
  block: Block,
  { seen: { outputs, sites } }: BlockPass,
  [reader, product]: readonly [Site, Site<Product>],
  shares: Operand,
): Operand {
  const linears = linearsOf(reader);
  const { bare } = sites[product.name];
  const ones = graph.add(graph.mul(bare, 0), 1);
  const slopes = gradients(graph, [[bare, ones]], Object.fromEntries(linears.map((name) => [name, outputs[name]])));
  const writer = stackedWeight(graph, block, product);
  const energies = graph.reduce("sum", graph.mul(writer, writer), 0);
  const effects = linears.map((name) =>
    graph.mul(graph.matmul(shares, graph.mul(slopes[name], slopes[name]), { transposeA: true }), energies)
  );
  return graph.reshape(graph.concat(effects, 1), [-1, 1]);
}
