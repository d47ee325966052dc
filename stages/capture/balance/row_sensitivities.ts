import { gradients } from "../../../kernels/gradients.ts";
import type { Graph, Operand } from "../../../kernels/graph.ts";
import { type Block, stackedWeight } from "../../../models/block.ts";
import type { BlockPass } from "../../../models/forward.ts";
import { linearsOf, type Product, type Site } from "../../../models/sites.ts";

/**
 * Measures how much each row of gate and up matters, as `[outputs, 1]` with the layers one after the other.
 *
 * A row's sensitivity is the energy that an error of 1 in its output adds to the residual stream. That is the squared
 * derivative of down's input with respect to the output, times the energy of down's column. It is averaged over the
 * tokens with the weights `tokenShares`. The sensitivities differ widely, because most units of an MLP are in the flat
 * part of the activation function for most tokens, and some for nearly all.
 */
export function rowSensitivities(
  graph: Graph,
  block: Block,
  { seen }: BlockPass,
  mlpSite: Site,
  downSite: Site<Product>,
  tokenShares: Operand,
): Operand {
  const linears = linearsOf(mlpSite);
  const downInput = seen.sites[downSite.name].bare;
  // The activation acts on each channel alone, so a backward pass from ones gives each channel's own derivative.
  const ones = graph.add(graph.mul(downInput, 0), 1);
  const linearOutputs = Object.fromEntries(linears.map((linear) => [linear, seen.outputs[linear]]));
  const derivatives = gradients(graph, [[downInput, ones]], linearOutputs);
  const downWeight = stackedWeight(graph, block, downSite);
  const columnEnergies = graph.reduce("sum", graph.mul(downWeight, downWeight), 0);
  const sensitivities = linears.map((linear) => {
    const squared = graph.mul(derivatives[linear], derivatives[linear]);
    return graph.mul(graph.matmul(tokenShares, squared, { transposeA: true }), columnEnergies);
  });
  return graph.reshape(graph.concat(sensitivities, 1), [-1, 1]);
}
