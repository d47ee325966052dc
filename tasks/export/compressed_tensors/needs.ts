/** What a run's checkpoint asks of the program that serves it. */
import { sitesByBlock } from "../../../models/decoder.ts";
import type { Layout } from "../../../models/families/layout.ts";
import { servedFormat } from "../../../models/grids/served.ts";
import type { CompressedTensorsSettings, FloatStorage } from "../../../models/grids/served/compressed_tensors.ts";
import { writerSettings } from "../../../models/grids/served/format.ts";
import { expertsIn } from "../../../models/sites.ts";
import { integerFormatOf, type PlannedRun } from "../format.ts";
import { rotatesStream } from "../towers.ts";
import { groupSizes } from "./modules.ts";

/** The features that a checkpoint uses. */
export interface Needs {
  readonly family: string;
  /** Whether the head is the table of embeddings. */
  readonly isTied: boolean;
  readonly weights: IntegerWeights | FloatWeights;
  /** Absent if the activations are not quantized. */
  readonly activations?: Activations;
  /** Whether Hadamard transforms run at inference. */
  readonly hadamards: boolean;
  /** Present if the model has routed experts. */
  readonly experts?: {
    readonly quantizesInputs: boolean;
    /** Whether transformers knows the family's experts only as stacks, which the library cannot pack. */
    readonly wereStacked: boolean;
  };
}

/** Weights on an integer grid. */
export interface IntegerWeights {
  readonly type: "int";
  readonly bits: number;
  readonly zeroPoints: boolean;
  /** The group sizes of its layers; null stands for a whole row. */
  readonly groups: readonly (number | null)[];
}

/** Weights in a float format. */
export interface FloatWeights {
  readonly type: "float";
  /** The format's name, such as NVFP4. */
  readonly name: string;
  readonly storage: FloatStorage;
}

/** The quantizer of activations. With weights in a float format, they are in that format too. */
export interface Activations {
  readonly bits: number;
  readonly symmetric: boolean;
  /** The number of a token's values that share a scale, if not all do. */
  readonly groupSize?: number;
}

/** How the run's float format is stored, if it has one. */
export function floatStorageOf({ run }: PlannedRun): FloatStorage | undefined {
  return writerSettings<CompressedTensorsSettings>(servedFormat(run.options.grid), "compressed-tensors")?.floats;
}

/** The needs of a run whose weights are quantized. Refuses a grid that the library has no type for. */
export function needsOf(planned: PlannedRun, layout: Layout): Needs {
  const { decoder } = planned.checkpoint;
  const { scheme, onlineHadamards } = planned.run.recipe;
  const hasExperts = sitesByBlock(decoder).some(expertsIn);
  const activations = scheme.activations && {
    bits: scheme.activations.bits,
    symmetric: scheme.activations.symmetric ?? scheme.floats !== undefined,
    groupSize: scheme.groupSize,
  };
  const experts = {
    quantizesInputs: activations !== undefined && !scheme.skipsRoutedExperts,
    wereStacked: layout.unstacked !== undefined,
  };
  return {
    family: decoder.family,
    isTied: decoder.tied && !rotatesStream(planned),
    weights: weightsOf(planned, layout),
    activations,
    hadamards: onlineHadamards.r4 || onlineHadamards.blockSize !== undefined,
    experts: hasExperts ? experts : undefined,
  };
}

function weightsOf(planned: PlannedRun, layout: Layout): Needs["weights"] {
  const storage = floatStorageOf(planned);
  if (storage) return { type: "float", name: planned.run.options.grid!.toUpperCase(), storage };
  const format = integerFormatOf(planned, "compressed-tensors")!;
  const groups = [...new Set(groupSizes(planned.checkpoint.decoder, layout, format).values())];
  return { type: "int", bits: format.bits, zeroPoints: !format.symmetric, groups };
}

/** Whether a checkpoint is vLLM's W8A8. Its weights have a byte each, whereas all other integers are packed. */
export function isPlainInt8({ weights, activations }: Needs): boolean {
  if (weights.type !== "int" || weights.bits !== 8 || weights.zeroPoints) return false;
  const isByToken = activations?.bits === 8 && activations.symmetric && activations.groupSize === undefined;
  return isByToken && weights.groups.every((size) => size === null);
}

/** Names the kind of a checkpoint, as in "W4A16 with zero points". Programs treat the files of one kind alike. */
export function kindOf({ weights, activations, hadamards, experts }: Needs): string {
  const isInteger = weights.type === "int";
  const name = isInteger
    ? `W${weights.bits}A${activations?.bits ?? 16}`
    : `${weights.name}${activations ? "" : " (weights only)"}`;
  const features = {
    "zero points": isInteger && weights.zeroPoints,
    "asymmetric activations": activations?.symmetric === false,
    "Hadamard transforms": hadamards,
    "experts": experts,
  };
  const present = Object.entries(features).filter(([, isPresent]) => isPresent).map(([feature]) => feature);
  return present.length > 0 ? `${name} with ${present.join(" and ")}` : name;
}
