/** OmniQuant's weight quantizer: each group keeps sigmoid(upper) of its maximum and sigmoid(lower) of its minimum. */
import { type NdArray, sizeOf } from "../../../base/array.ts";
import { mapValues } from "../../../base/records.ts";
import type { Backend } from "../../../kernels/backend.ts";
import { padded } from "../../../kernels/gradients_shapes.ts";
import type { Graph, Node, Operand } from "../../../kernels/graph.ts";
import { compute } from "../../../kernels/transfer.ts";
import type { QuantizedWeight } from "../../../models/grids/grid.ts";
import type { IntegerGrid } from "../../../models/grids/integer.ts";

/** Both `[out · groups, 1]`. */
export type Clipping<Array = NdArray> = Record<"upper" | "lower", Array>;

/** sigmoid(4) keeps 98% of the range. */
const START = 4;
const SMALLEST_STEP = 1e-5;

/** Where the training of a weight `[out, in]` starts. */
export function initialClipping(weightShape: readonly number[], grid: IntegerGrid): Clipping {
  const shape = [weightShape[0] * grid.groupsOf(weightShape[1]).count, 1];
  const start = { data: new Float32Array(sizeOf(shape)).fill(START), shape };
  return { upper: start, lower: start };
}

/** The `values` of `weight` `[out, in]` on its clipped grid, and the grid's `zeros`, which get no gradient. */
export function clipAndRound(
  graph: Graph,
  weight: Operand,
  clipping: Clipping<Operand>,
  grid: IntegerGrid,
): { values: Operand; zeros: Operand } {
  const [[outputs, inputs], half] = [weight.shape, 2 ** (grid.bits - 1)];
  const { grouped, scales, zeros } = clippedGrid(graph, weight, clipping, grid);
  const [least, most] = [-half, half - 1].map((code) => (grid.options.symmetric ? code : graph.sub(code, zeros)));
  const steps = graph.binary("min", graph.binary("max", graph.unary("round", graph.div(grouped, scales)), least), most);
  const values = graph.reshape(graph.mul(steps, scales), [outputs, -1]);
  return { values: values.shape[1] > inputs ? graph.slice(values, 1, 0, inputs) : values, zeros };
}

/** The codes of `weight` on its clipped grid, with scales that it stores exactly. */
export async function clippedCodes(
  backend: Backend,
  weight: NdArray,
  clipping: Clipping,
  grid: IntegerGrid,
): Promise<QuantizedWeight> {
  using tensor = backend.upload(weight);
  const { scales, zeros } = await compute(backend, (graph, put) => {
    const { scales, zeros } = clippedGrid(graph, tensor, mapValues(clipping, put), grid);
    return mapValues({ scales, zeros }, (x) => graph.transpose(graph.reshape(x, [weight.shape[0], -1])));
  });
  return await grid.round(backend, tensor, { scales: grid.storable(scales), zeros });
}

/** The weight with one group in each row, and each row's scale and zero. Every range includes 0. */
function clippedGrid(
  graph: Graph,
  weight: Operand,
  { upper, lower }: Clipping<Operand>,
  grid: IntegerGrid,
): Record<"grouped" | "scales" | "zeros", Node> {
  const { size, count } = grid.groupsOf(weight.shape[1]);
  const grouped = graph.reshape(padded(graph, graph.node(weight), 1, 0, count * size), [-1, size]);
  const extreme = (side: "min" | "max", factor: Operand): Node =>
    graph.mul(graph.binary(side, graph.reduce(side, grouped), 0), graph.unary("sigmoid", factor));
  const [above, below] = [extreme("max", upper), graph.unary("neg", extreme("min", lower))];
  const half = 2 ** (grid.bits - 1);
  const step = grid.options.symmetric
    ? graph.div(graph.binary("max", above, below), half - 1)
    : graph.div(graph.add(above, below), 2 * half - 1);
  const scales = graph.binary("max", step, SMALLEST_STEP);
  const zeros = grid.options.symmetric
    ? graph.mul(scales, 0)
    : graph.sub(graph.unary("round", graph.div(below, scales)), half);
  return { grouped, scales, zeros };
}
