import { toFloat } from "../../../../kernels/floats.ts";
import type { Graph, Operand } from "../../../../kernels/graph.ts";
import { E2M1, E4M3 } from "../../../../kernels/levels.ts";
import { floatTrialScales, roundToFloats, TINY } from "../../float_grid.ts";
import { linspace } from "../../level_grid.ts";
import { floatFormat } from "../compressed_tensors.ts";

const GROUPS = { levels: E2M1, groupSize: 16 };

/** The smallest normal E4M3. Not all of vLLM's kernels read a smaller scale of a weight. */
const MIN_WEIGHT_SCALE = 2 ** -6;

const ARGUMENTS = {
  num_bits: 4,
  type: "float",
  symmetric: true,
  strategy: "tensor_group",
  group_size: GROUPS.groupSize,
  scale_dtype: "torch.float8_e4m3fn",
};

/** FP4 weights and activations, with an FP8 scale for every 16 values and one global scale for each tensor. */
export const nvfp4 = floatFormat({
  name: "nvfp4",
  bits: "w4a4",
  weights: {
    ...GROUPS,
    scaleBits: 8,
    // A factor of 1.5 takes a group's peak to the level 4, below which the levels lie closer together.
    trialFactors: linspace(0.85, 1.55, 12),
    globalScaleFor,
    trialScales: (graph, inputs) =>
      floatTrialScales(graph, inputs, { levels: E2M1, scaleType: E4M3, minScale: MIN_WEIGHT_SCALE }),
  },
  activations: {
    round: (graph, x, inputScale) =>
      roundToFloats(graph, x, GROUPS, (peaks) => activationScales(graph, peaks, inputScale)),
    inputScaleFor: globalScaleFor,
  },
  storage: {
    packing: "nvfp4-pack-quantized",
    weightArguments: { ...ARGUMENTS, dynamic: false },
    activationArguments: { ...ARGUMENTS, dynamic: "local" },
    scaleType: "e4m3",
    capabilities: { weightsOnly: "7.5 (Turing)", withActivations: "10.0 (Blackwell)" },
  },
});

/**
 * The factor by which the scales of values up to `peak` are multiplied to fit E4M3. It is a power of two, so that a
 * dequantized weight is exact in bf16. The limit keeps it finite for a tensor of zeros.
 */
function globalScaleFor(peak: number): number {
  return 2 ** Math.min(Math.floor(Math.log2(E4M3.largest * E2M1.largest / peak)), 40);
}

function activationScales(graph: Graph, peaks: Operand, globalScale?: Operand): Operand {
  const exact = graph.div(peaks, E2M1.largest);
  // Until the global scale is calibrated, scales have the precision of E4M3 but not its limits.
  if (!globalScale) return toFloat(graph, exact, { ...E4M3, least: TINY, largest: 1 / TINY });
  const stored = toFloat(graph, graph.mul(exact, globalScale), E4M3);
  // The library replaces a scale that underflows by ⅛, which rounds its whole group to zero.
  const underflows = graph.binary("less", stored, E4M3.least);
  return graph.div(graph.add(stored, graph.mul(underflows, 0.125)), globalScale);
}
