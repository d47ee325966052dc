/** What each program loads of the `pack-quantized` format. */

/** What a checkpoint asks of a program. */
export interface Needs {
  readonly bits: number;
  readonly zeroPoints: boolean;
  /** The group sizes of its layers; null stands for a whole row. */
  readonly groups: readonly (number | null)[];
  readonly activations: boolean;
  readonly r4: boolean;
}

/** Weights that a program can multiply by. */
interface Kernel {
  readonly bits: readonly number[];
  readonly bitsWithZeroPoints: readonly number[];
  /** Any, if absent. */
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

/** vLLM 0.33 with the kernels that need no further package, and run in both 16-bit types on any NVIDIA GPU from Turing on. */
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

/** What keeps a program from loading a checkpoint; nothing if it does. */
export function lacksOf(consumer: Consumer, { bits, zeroPoints, groups, activations, r4 }: Needs): string[] {
  const fitting = consumer.kernels.filter((kernel) =>
    kernel[zeroPoints ? "bitsWithZeroPoints" : "bits"].includes(bits)
  );
  const odd = groups.filter((size) => !fitting.some((kernel) => kernel.groups?.includes(size) ?? true));
  const weights = `${bits}-bit weights${zeroPoints ? " with zero points" : ""}`;
  return [
    fitting.length === 0 ? weights : odd.length > 0 && `${weights} in groups of ${odd.join(" or ")}`,
    activations && !consumer.activations && "asymmetric activations",
    r4 && !consumer.r4 && "R4",
  ].filter((lack) => lack !== false);
}
