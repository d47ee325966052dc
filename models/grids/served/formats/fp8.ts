import { E4M3, F16_AND_BF16 } from "../../../../kernels/levels.ts";
import { floatTrialScales, roundToFloats } from "../../float_grid.ts";
import { linspace } from "../../level_grid.ts";
import { floatFormat } from "../compressed_tensors.ts";

const ROWS = { levels: E4M3, groupSize: null };

/** A consumer casts the weights' scales to the model's type. */
const SCALE_TYPE = F16_AND_BF16;

const ARGUMENTS = { num_bits: 8, type: "float", symmetric: true };

/** FP8 weights with a scale for each row, and FP8 activations with one for each token: the library's `FP8_DYNAMIC`. */
export const fp8 = floatFormat({
  name: "fp8",
  bits: "w8a8",
  weights: {
    ...ROWS,
    scaleBits: 16,
    // Doubling a scale leaves the relative precision of floats as it is, so the trials span one octave.
    trialFactors: linspace(1, 1.94, 16),
    trialScales: (graph, inputs) =>
      floatTrialScales(graph, inputs, { levels: E4M3, scaleType: SCALE_TYPE, minScale: SCALE_TYPE.least }),
  },
  activations: {
    round: (graph, x) => roundToFloats(graph, x, ROWS, (peaks) => graph.div(peaks, E4M3.largest)),
  },
  storage: {
    packing: "float-quantized",
    weightArguments: { ...ARGUMENTS, strategy: "channel", dynamic: false },
    activationArguments: { ...ARGUMENTS, strategy: "token", dynamic: true },
    scaleType: "model",
    expertsNeedActivations: true,
    capabilities: { weightsOnly: "7.5 (Turing)", withActivations: "8.9 (Ada)" },
  },
});
