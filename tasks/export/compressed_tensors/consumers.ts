/** Which checkpoints with packed integer weights (`pack-quantized`) each program can run. */

/** The features that a checkpoint uses. */
export interface Needs {
  readonly bits: number;
  readonly zeroPoints: boolean;
  /** The group sizes of its layers; null stands for a whole row. */
  readonly groups: readonly (number | null)[];
  readonly activations: boolean;
  readonly r4: boolean;
}

/** The weights that one of a program's matrix kernels takes. */
interface Kernel {
  readonly bits: readonly number[];
  readonly bitsWithZeroPoints: readonly number[];
  /** The group sizes that it takes. If this is absent, it takes all. */
  readonly groups?: readonly (number | null)[];
}

/** A program that loads the format. */
export interface Consumer {
  readonly name: string;
  readonly kernels: readonly Kernel[];
  /** Whether it quantizes activations asymmetrically, as eval does. */
  readonly activations: boolean;
  readonly r4: boolean;
}

const ALL_BITS = [2, 3, 4, 5, 6, 7, 8];

export const TRANSFORMERS: Consumer = {
  name: "transformers with compressed-tensors",
  kernels: [{ bits: ALL_BITS, bitsWithZeroPoints: ALL_BITS }],
  activations: true,
  r4: false,
};

/**
 * vLLM 0.33. Only those kernels count that need no further package, and that run in both 16-bit types on any NVIDIA GPU
 * from Turing on.
 */
export const VLLM: Consumer = {
  name: "vLLM",
  kernels: [
    // Marlin
    { bits: [4, 8], bitsWithZeroPoints: [4], groups: [32, 64, 128, null] },
    // Triton
    { bits: [4], bitsWithZeroPoints: [4], groups: [32, 64, 128, 256, null] },
  ],
  activations: false,
  r4: true,
};

/** Names each feature of a checkpoint that the program lacks. The list is empty if it can run the checkpoint. */
export function missingFeatures(consumer: Consumer, { bits, zeroPoints, groups, activations, r4 }: Needs): string[] {
  const kernels = consumer.kernels.filter((kernel) =>
    (zeroPoints ? kernel.bitsWithZeroPoints : kernel.bits).includes(bits)
  );
  const missingGroups = groups.filter((size) => !kernels.some((kernel) => kernel.groups?.includes(size) ?? true));
  const weights = `${bits}-bit weights${zeroPoints ? " with zero points" : ""}`;
  const missing: string[] = [];
  if (kernels.length === 0) missing.push(weights);
  else if (missingGroups.length > 0) missing.push(`${weights} in groups of ${missingGroups.join(" or ")}`);
  if (activations && !consumer.activations) missing.push("asymmetric activations");
  if (r4 && !consumer.r4) missing.push("R4");
  return missing;
}
