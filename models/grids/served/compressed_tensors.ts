/** What the float formats of the compressed-tensors library have in common. transformers and vLLM load them. */
import { sitesByBlock } from "../../decoder.ts";
import { withExpertSites } from "../../sites.ts";
import { FloatGrid, type FloatScaling } from "../float_grid.ts";
import {
  type ActivationQuantizer,
  CLIPPING_OPTIONS,
  INTEGER_GRID_OPTIONS,
  refusalOfWidths,
  SERVED_PRESET,
  type ServedFormat,
  type WriterSettings,
} from "./format.ts";

/** What the compressed-tensors writer must know of a format. */
export interface CompressedTensorsSettings extends WriterSettings {
  readonly name: "compressed-tensors";
  /** Absent for a format on an integer grid, whose grid tells the writer all that it needs. */
  readonly floats?: FloatStorage;
}

/** How the library describes and stores a float format. */
export interface FloatStorage {
  /** The library's name for the way in which the weights are packed. */
  readonly packing: string;
  /** The library's `QuantizationArgs` for weights and for activations. vLLM picks its kernels by them. */
  readonly weightArguments: { readonly group_size?: number; readonly [key: string]: unknown };
  readonly activationArguments: object;
  /** A scale is stored as E4M3 times the global scale, as a byte that holds its exponent, or in the model's type. */
  readonly scaleType: "e4m3" | "e8m0" | "model";
  /** Whether vLLM takes experts in this format only if their inputs are in it too. */
  readonly expertsNeedActivations?: true;
  /** The compute capability of the oldest NVIDIA GPUs on which vLLM serves the weights alone, and the activations too. */
  readonly capabilities: { readonly weightsOnly: string; readonly withActivations: string };
  /** A sentence for the model card of an export that leaves the activations unquantized. */
  readonly weightOnlyNote?: string;
}

/** Whether each layer has a global scale, which takes the scales of its groups into the range of their type. */
export function hasGlobalScale({ scaleType }: FloatStorage): boolean {
  return scaleType === "e4m3";
}

/** A float format for both weights and activations. */
interface FloatFormatDescription<Name extends string> {
  readonly name: Name;
  readonly bits: string;
  readonly weights: FloatScaling;
  readonly activations: ActivationQuantizer;
  readonly storage: FloatStorage;
}

/** With quantized activations, less damping than this only overfits the weights to the calibration text. */
const DAMPING = 0.4;

/** Makes the record of a float format. */
export function floatFormat<const Name extends string>(description: FloatFormatDescription<Name>): ServedFormat<Name> {
  const { name, bits, weights, activations, storage } = description;
  const writer: CompressedTensorsSettings = { name: "compressed-tensors", floats: storage };
  return {
    name,
    bits,
    preset: { ...SERVED_PRESET, damping: DAMPING },
    grid: new FloatGrid(name, weights),
    activations,
    fixedOptions: [...INTEGER_GRID_OPTIONS, ...CLIPPING_OPTIONS],
    refusalOf(decoder): string | undefined {
      const widths = withExpertSites(sitesByBlock(decoder).flat()).map(({ width }) => width);
      return refusalOfWidths(widths, weights.groupSize ?? 1);
    },
    writer,
  };
}
