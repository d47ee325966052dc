/** The weights' side of the balance: parts of G = WᵀW, which says how much an error in x changes the output Wx. */
import { type Matrix, type NdArray, range, rowsOf, toF64 } from "../../../base/array.ts";
import type { Backend } from "../../../kernels/backend.ts";
import type { Graph, Operand } from "../../../kernels/graph.ts";
import type { Tensor } from "../../../kernels/tensor.ts";
import { compute } from "../../../kernels/transfer.ts";
import { type Block, stackedWeightWithGain } from "../../../models/block.ts";
import type { Attention, Site } from "../../../models/sites.ts";

/**
 * This share of the mean sensitivity is added to each row's, because a row that does not matter on the calibration text
 * may matter on other text.
 */
const SENSITIVITY_FLOOR = 0.1;

/** Gives the diagonal of WᵀW, which is the sum of squares of each column. */
export async function columnEnergies(backend: Backend, weight: Tensor): Promise<Float32Array> {
  const { sums } = await compute(backend, (graph) => ({ sums: graph.reduce("sum", graph.mul(weight, weight), 0) }));
  return sums.data;
}

/** Gives WᵀW `[headSize, headSize]` of the columns of o that read each query head, with any weights on its rows. */
export async function headGrams(
  backend: Backend,
  block: Block,
  oSite: Site<Attention>,
  sensitivities?: NdArray,
): Promise<Matrix[]> {
  const { heads, headSize } = oSite.producer;
  const { grams } = await compute(backend, (graph, put) => {
    const unweighted = stackedWeightWithGain(graph, block, oSite);
    const weight = scaleRowsBySensitivity(graph, unweighted, sensitivities && put(sensitivities));
    const byHead = graph.transpose(graph.reshape(weight, [-1, heads, headSize]), [1, 0, 2]);
    return { grams: graph.matmul(byHead, byHead, { transposeA: true }) };
  });
  return range(heads).map((head) => ({ data: toF64(rowsOf(grams, head, head + 1)).data, shape: [headSize, headSize] }));
}

/** Scales a weight's rows so that each counts in WᵀW by its relative sensitivity. Without any, it changes nothing. */
export function scaleRowsBySensitivity(graph: Graph, weight: Operand, sensitivities?: Operand): Operand {
  if (!sensitivities) return weight;
  const mean = graph.div(graph.reduce("sum", sensitivities, 0), sensitivities.shape[0]);
  const relative = graph.div(sensitivities, graph.add(mean, 1e-30));
  return graph.mul(weight, graph.unary("sqrt", graph.add(relative, SENSITIVITY_FLOOR)));
}
