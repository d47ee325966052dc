/**
 * OmniQuant's learnable weight clipping. Each group of weights is rounded to a grid that spans from sigmoid(lower)
 * times the group's minimum to sigmoid(upper) times its maximum, where `lower` and `upper` are trained.
 */
import { type NdArray, sizeOf } from "../../../base/array.ts";
import { mapValues } from "../../../base/records.ts";
import type { Backend } from "../../../kernels/backend.ts";
import { padded } from "../../../kernels/gradients_shapes.ts";
import type { Graph, Node, Operand } from "../../../kernels/graph.ts";
import { compute } from "../../../kernels/transfer.ts";
import type { QuantizedWeight } from "../../../models/grids/grid.ts";
import type { IntegerGrid } from "../../../models/grids/integer.ts";
import type { QuantizedBlock } from "../../../models/network.ts";
import { linearsOf, type Site } from "../../../models/sites.ts";

/** The clipping of one weight matrix. Both arrays have one entry for each group, as `[out · groups per row, 1]`. */
export type Clipping<Values = NdArray> = Record<"upper" | "lower", Values>;

/** Training starts with almost no clipping, since sigmoid(4) is 0.98. */
const INITIAL_LOGIT = 4;
/** A group's scale is at least this, so that a group of zeros is not divided by zero. */
const MIN_GROUP_SCALE = 1e-5;

/** Returns the clipping from which the training of a weight `[out, in]` starts. */
export function initialClipping(weightShape: readonly number[], grid: IntegerGrid): Clipping {
  const [outputs, inputs] = weightShape;
  const shape = [outputs * grid.groupsOf(inputs).count, 1];
  const logits = { data: new Float32Array(sizeOf(shape)).fill(INITIAL_LOGIT), shape };
  return { upper: logits, lower: logits };
}

/** Picks one linear layer's clipping from the parameters of its block. */
export function clippingOf<Values>(linear: string, parameters: Readonly<Record<string, Values>>): Clipping<Values> {
  return { upper: parameters[`${linear}.upper`], lower: parameters[`${linear}.lower`] };
}

/**
 * Fake-quantizes a weight `[out, in]` in a graph, for training. Returns the dequantized `values`, and the zero points
 * `zeros`, so that the caller can keep gradients from flowing through them.
 */
export function clipAndRound(
  graph: Graph,
  weight: Operand,
  clipping: Clipping<Operand>,
  grid: IntegerGrid,
): { values: Operand; zeros: Operand } {
  const [outputs, inputs] = weight.shape;
  const { groups, scales, zeros } = clippedGrid(graph, weight, clipping, grid);
  // A level is a code minus its zero point, so a weight's value is its level times its scale.
  const levelOf = (code: number): Operand | number => (grid.options.symmetric ? code : graph.sub(code, zeros));
  const halfCodeCount = 2 ** (grid.bits - 1);
  const minLevel = levelOf(-halfCodeCount);
  const maxLevel = levelOf(halfCodeCount - 1);
  const unclampedLevels = graph.unary("round", graph.div(groups, scales));
  const levels = graph.binary("min", graph.binary("max", unclampedLevels, minLevel), maxLevel);
  const paddedValues = graph.reshape(graph.mul(levels, scales), [outputs, -1]);
  const values = paddedValues.shape[1] > inputs ? graph.slice(paddedValues, 1, 0, inputs) : paddedValues;
  return { values, zeros };
}

/** Quantizes a weight `[out, in]` for storage. Unlike in training, the scales are rounded to their stored type. */
export async function quantizeWeight(
  backend: Backend,
  weight: NdArray,
  clipping: Clipping,
  grid: IntegerGrid,
): Promise<QuantizedWeight> {
  using weightTensor = backend.upload(weight);
  const { scales, zeros } = await compute(backend, (graph, put) => {
    const clipped = clippedGrid(graph, weightTensor, mapValues(clipping, put), grid);
    // The grid takes its scales and zero points as `[groups per row, out]`.
    const inGridLayout = (x: Operand): Operand => graph.transpose(graph.reshape(x, [weight.shape[0], -1]));
    return { scales: inGridLayout(clipped.scales), zeros: inGridLayout(clipped.zeros) };
  });
  return await grid.round(backend, weightTensor, { scales: grid.storable(scales), zeros });
}

/** Quantizes the weights among a block's `tensors`, each with its clipping from the block's learned `parameters`. */
export async function quantizeBlock(
  backend: Backend,
  sites: readonly Site[],
  tensors: Record<string, NdArray>,
  parameters: Record<string, NdArray>,
  grid: IntegerGrid,
): Promise<QuantizedBlock> {
  const quantized: QuantizedBlock = {};
  for (const linear of linearsOf(...sites)) {
    const weight = tensors[`${linear}.weight`];
    quantized[linear] = await quantizeWeight(backend, weight, clippingOf(linear, parameters), grid);
  }
  return quantized;
}

/**
 * Reshapes a weight into `groups`, with one group in each row, and computes each group's scale and zero point. Every
 * range includes 0, so the zeros that pad a short last group do not change it.
 */
function clippedGrid(
  graph: Graph,
  weight: Operand,
  { upper, lower }: Clipping<Operand>,
  grid: IntegerGrid,
): Record<"groups" | "scales" | "zeros", Node> {
  const { size, count } = grid.groupsOf(weight.shape[1]);
  const paddedWeight = padded(graph, graph.node(weight), 1, 0, count * size);
  const groups = graph.reshape(paddedWeight, [-1, size]);
  const clippedExtreme = (side: "min" | "max", logit: Operand): Node => {
    const extreme = graph.binary(side, graph.reduce(side, groups), 0);
    return graph.mul(extreme, graph.unary("sigmoid", logit));
  };
  const rangeAboveZero = clippedExtreme("max", upper);
  const rangeBelowZero = graph.unary("neg", clippedExtreme("min", lower));
  const halfCodeCount = 2 ** (grid.bits - 1);

  if (grid.options.symmetric) {
    const maxMagnitude = graph.binary("max", rangeAboveZero, rangeBelowZero);
    const scales = graph.binary("max", graph.div(maxMagnitude, halfCodeCount - 1), MIN_GROUP_SCALE);
    return { groups, scales, zeros: graph.mul(scales, 0) };
  }
  const wholeRange = graph.add(rangeAboveZero, rangeBelowZero);
  const scales = graph.binary("max", graph.div(wholeRange, 2 * halfCodeCount - 1), MIN_GROUP_SCALE);
  const levelsBelowZero = graph.unary("round", graph.div(rangeBelowZero, scales));
  return { groups, scales, zeros: graph.sub(levelsBelowZero, halfCodeCount) };
}
