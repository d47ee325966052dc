/** Applies a served format's quantizer of activations. A `Scheme` holds only the format's name, since it is stored. */
import type { Graph, Operand } from "../../kernels/graph.ts";
import { servedFormat } from "./served.ts";
import type { ActivationQuantizer } from "./served/format.ts";

/** Gives the quantizer of the format of this name, which must have one. */
export function activationQuantizerOf(formatName: string): ActivationQuantizer {
  return servedFormat(formatName)!.activations!;
}

/** Rounds `x` `[tokens, width]` as the consumers of a format do, with the layer's `inputScale` if it has one. */
export function roundActivations(graph: Graph, x: Operand, formatName: string, inputScale?: Operand): Operand {
  return activationQuantizerOf(formatName).round(graph, x, inputScale);
}
