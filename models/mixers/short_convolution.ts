/** LFM2's gated short convolution, which mixes each channel over the last few tokens. */
import { underPrefix } from "../../base/records.ts";
import { objectForm, wordForm } from "../../formats/stored_form.ts";
import type { Graph } from "../../kernels/graph.ts";
import { type BranchOf, normOutput } from "./branch.ts";
import { causalConvolution } from "./convolution.ts";
import type { MixerContext, MixerKind, MixerResult } from "./mixer.ts";

/**
 * Computes C · convolution(B · x) for each channel, where B, C and x are the outputs of the layers `inputGate`,
 * `outputGate` and `value`. Its tensors are the kernel `NAME.taps` `[channels, 1, kernelSize]` and any
 * `NAME.convolutionBias`.
 */
export interface ShortConvolution {
  readonly kind: "shortConvolution";
  readonly name: string;
  readonly inputGate: string;
  readonly outputGate: string;
  readonly value: string;
  readonly channels: number;
  readonly kernelSize: number;
  readonly hasBias: boolean;
}

const FORM = objectForm<ShortConvolution>({
  kind: ["kind", wordForm({ shortConvolution: "shortConvolution" })],
  name: "name",
  inputGate: "inputGate",
  outputGate: "outputGate",
  value: "value",
  channels: "channels",
  kernelSize: "kernelSize",
  hasBias: "hasBias",
});

export const SHORT_CONVOLUTION: MixerKind<ShortConvolution, "short convolutions"> = {
  noun: "a short convolution",
  mixesTokens: true,
  form: FORM,
  run,
  tensors: ({ name, channels, kernelSize, hasBias }) => ({
    others: {
      [`${name}.taps`]: [channels, 1, kernelSize],
      ...hasBias && { [`${name}.convolutionBias`]: [channels] },
    },
  }),
  unusualParts: () => ["short convolutions"],
  stateFloats: ({ channels, kernelSize }) => channels * kernelSize,
  temporaryFloats: ({ channels }) => 6 * channels,
};

/** Describes a short convolution. Its sites are `convIn` and `convOut`, and its layers are named after B, C and x. */
export function shortConvolutionBranch(
  hidden: number,
  shape: Pick<ShortConvolution, "kernelSize" | "hasBias">,
): BranchOf<ShortConvolution> {
  const layers = { inputGate: "convB", outputGate: "convC", value: "convX" };
  return {
    sites: [
      {
        name: "convIn",
        ...normOutput("attentionNorm", hidden),
        linears: Object.values(layers).map((name) => ({ name, outputs: hidden })),
        feeds: "shortConvolution",
      },
      {
        name: "convOut",
        width: hidden,
        producer: { kind: "shortConvolution", name: "conv", ...layers, channels: hidden, ...shape },
        linears: [{ name: "convOut", outputs: hidden }],
        feeds: "stream",
        folds: { transform: "diagonal", into: layers.outputGate },
      },
    ],
  };
}

function run(graph: Graph, mixer: ShortConvolution, context: MixerContext): MixerResult {
  const { project, weights } = context;
  const { taps: kernel, convolutionBias: bias } = underPrefix(`${mixer.name}.`, weights);
  const gatedInput = graph.mul(project(mixer.inputGate), project(mixer.value));
  const { output, lastInputs } = causalConvolution(graph, gatedInput, { kernel, bias }, context);
  return { output: graph.mul(output, project(mixer.outputGate)), recurrentState: { lastInputs } };
}
