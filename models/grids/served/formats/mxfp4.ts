import { clamped } from "../../../../kernels/floats.ts";
import type { Graph, Operand } from "../../../../kernels/graph.ts";
import { E2M1 } from "../../../../kernels/levels.ts";
import { roundToFloats, TINY } from "../../float_grid.ts";
import { floatFormat } from "../compressed_tensors.ts";

const GROUPS = { levels: E2M1, groupSize: 32 };

const ARGUMENTS = {
  num_bits: 4,
  type: "float",
  symmetric: true,
  strategy: "group",
  group_size: GROUPS.groupSize,
  scale_dtype: "torch.uint8",
};

/**
 * FP4 weights and activations, with a power of two as the scale of every 32 values. Its preset has no Hadamard
 * transform, because transformers would ignore one.
 */
export const mxfp4 = floatFormat({
  name: "mxfp4",
  bits: "w4a4",
  weights: {
    ...GROUPS,
    scaleBits: 8,
    trialFactors: [1, 2, 0.5, 0.25],
    trialScales: (graph, { peaks, factors }) => graph.mul(powerOfTwoScales(graph, peaks), factors),
  },
  activations: {
    round: (graph, x) => roundToFloats(graph, x, GROUPS, (peaks) => powerOfTwoScales(graph, peaks)),
  },
  storage: {
    packing: "mxfp4-pack-quantized",
    weightArguments: { ...ARGUMENTS, dynamic: false },
    activationArguments: { ...ARGUMENTS, dynamic: true },
    scaleType: "e8m0",
    capabilities: { weightsOnly: "8.0 (Ampere)", withActivations: "10.0 (Blackwell)" },
    weightOnlyNote: "On a GPU with this float type, vLLM rounds the activations too, which the scores leave out.",
  },
});

/** For each peak, the power of two that takes it to between 3.5 and 7, which is the library's rule. */
function powerOfTwoScales(graph: Graph, peaks: Operand): Operand {
  const inRange = clamped(graph, peaks, TINY, 1 / TINY);
  // `binade` is the power of two at or below a number. Adding a quarter of it moves peaks from 1.75 times it to the
  // next.
  const raised = graph.add(inRange, graph.div(graph.unary("binade", inRange), 4));
  return graph.div(graph.unary("binade", raised), 4);
}
