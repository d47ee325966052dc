/** What the families with Mamba-2 layers have in common: their names in each kind of file, and checks of their sizes. */
import { z } from "zod";
import { type Metadata, typed } from "../../formats/gguf_metadata.ts";
import { type Config, ConfigError, parseConfig } from "../config.ts";
import { type Decoder, sitesByBlock } from "../decoder.ts";
import type { Mamba2, Mamba2Shape } from "../mixers/mamba2.ts";
import { sitesProducedBy } from "../sites.ts";
import { type Arrangement, type BlockTensor, DECAY_RATE } from "./gguf.ts";
import type { Layout } from "./layout.ts";

/** transformers 5 writes infinity as an object, since JSON has no such number. */
const UNBOUNDED = z.union([z.literal(Infinity), z.object({ __float__: z.literal("Infinity") })]);
const STEP_LIMITS = z.object({
  time_step_limit: z.tuple([z.number().nonnegative(), z.union([z.number().positive(), UNBOUNDED])]).nullish(),
});

/**
 * Bounds that clamp no time step. An export writes these for 0 and infinity, since transformers refuses a whole number
 * here, and not every reader takes an infinity.
 */
const NO_LIMITS = { min: 1e-30, max: 1e30 };

/** Reads the bounds of a time step. One that clamps nothing is left out. */
export function stepLimits(config: Config): Pick<Mamba2, "minStep" | "maxStep"> {
  const [minStep, maxStep] = parseConfig(STEP_LIMITS, config).time_step_limit ?? [0, Infinity];
  const hasMax = typeof maxStep === "number" && maxStep < NO_LIMITS.max;
  return { ...minStep > NO_LIMITS.min && { minStep }, ...hasMax && { maxStep } };
}

/** Refuses a number of groups that does not divide the heads. `keys` are the config's names for the two numbers. */
export function checkGroups({ heads, groups }: Mamba2Shape, keys: { heads: string; groups: string }): void {
  if (heads % groups === 0) return;
  throw new ConfigError(`${keys.heads} (${heads}) is not a multiple of ${keys.groups} (${groups}).`);
}

/** Adds a Mamba-2 layer in the block's `module` to a layout. `bias` says whether its two projections have biases. */
export function withMamba2(layout: Layout, module: string, bias: boolean): Layout {
  return {
    ...layout,
    linears: [
      ...layout.linears,
      { name: `${module}.in_proj`, holds: ["mambaIn"], bias },
      { name: `${module}.out_proj`, holds: ["mambaOut"], bias },
    ],
    others: {
      ...layout.others,
      "mamba.taps": `${module}.conv1d.weight`,
      "mamba.convolutionBias": `${module}.conv1d.bias`,
      "mamba.stepBias": `${module}.dt_bias`,
      "mamba.logRate": `${module}.A_log`,
      "mamba.skip": `${module}.D`,
      "mamba.gain": `${module}.norm.weight`,
    },
  };
}

/** The first Mamba-2 layer of a model. All of them are alike. */
export function mamba2Of(decoder: Decoder): Mamba2 | undefined {
  return sitesProducedBy("mamba2", sitesByBlock(decoder).flat()).at(0)?.producer;
}

/** llama.cpp's names for the two projections. */
export const MAMBA2_MODULES = { ssm_in: ["mambaIn"], ssm_out: ["mambaOut"] } as const;

/** llama.cpp's names for the other tensors. */
export const MAMBA2_TENSORS = {
  "mamba.taps": "ssm_conv1d.weight",
  "mamba.convolutionBias": "ssm_conv1d.bias",
  "mamba.stepBias": "ssm_dt.bias",
  "mamba.logRate": "ssm_a",
  "mamba.skip": "ssm_d",
  "mamba.gain": "ssm_norm.weight",
} as const;

/** llama.cpp gives A and D a row for each head, and the norm's gain a row for each group. */
export function arrangeMamba2({ name, decoder }: BlockTensor): Arrangement | undefined {
  const mamba = mamba2Of(decoder);
  if (!mamba) return undefined;
  const { heads, headSize, groups } = mamba;
  if (name === "mamba.logRate") return { ...DECAY_RATE, shape: [heads, 1] };
  if (name === "mamba.skip") return { shape: [heads, 1] };
  return name === "mamba.gain" ? { shape: [groups, heads * headSize / groups] } : undefined;
}

/** The sizes of a Mamba-2 layer in a GGUF file. */
export function mamba2Metadata({ heads, headSize, stateSize, groups, kernelSize }: Mamba2): Metadata {
  return {
    "ssm.conv_kernel": typed.count(kernelSize),
    "ssm.state_size": typed.count(stateSize),
    "ssm.group_count": typed.count(groups),
    "ssm.inner_size": typed.count(heads * headSize),
    "ssm.time_step_rank": typed.count(heads),
  };
}

/** Yields what llama.cpp assumes of a Mamba-2 layer and this one breaks. */
export function* mamba2Differences(mamba: Mamba2): Generator<string> {
  if (mamba.activation !== "silu") yield "SiLU after Mamba's convolution";
  if (!mamba.hasConvolutionBias) yield "a bias in Mamba's convolution";
  if (mamba.minStep !== undefined || mamba.maxStep !== undefined) yield "no time_step_limit";
}

/** mlx-lm's `time_step_limit`, whose default differs between its families. */
export function mlxStepLimits(mamba: Mamba2 | undefined): number[] {
  return [mamba?.minStep ?? NO_LIMITS.min, mamba?.maxStep ?? NO_LIMITS.max];
}
