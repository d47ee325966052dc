/** Lists the kinds of mixer. */
import { ATTENTION } from "./attention.ts";
import { DELTA_NET } from "./delta_net.ts";
import { LATENT } from "./latent.ts";
import { MAMBA2 } from "./mamba2.ts";
import type { MixerKind } from "./mixer.ts";
import { PRODUCT } from "./product.ts";
import { SHORT_CONVOLUTION } from "./short_convolution.ts";

/** Each kind, under the `kind` of its descriptions. That name is stored, and so must not change. */
const MIXERS = {
  attention: ATTENTION,
  latent: LATENT,
  product: PRODUCT,
  delta: DELTA_NET,
  mamba2: MAMBA2,
  shortConvolution: SHORT_CONVOLUTION,
};

type AnyKind = (typeof MIXERS)[keyof typeof MIXERS];

/** An operation that computes a site's activation from the outputs of earlier sites' layers, which it names. */
export type Mixer = ReturnType<AnyKind["form"]["load"]>;

/** The names that mixers give to their features that Llama lacks. */
export type MixerPart = ReturnType<NonNullable<AnyKind["unusualParts"]>>[number];

/** Returns the kind of mixer with this name, such as `mixerKind(mixer.kind)`. Its methods take only its own mixers. */
export function mixerKind(kind: Mixer["kind"]): MixerKind<Mixer, MixerPart> {
  return MIXERS[kind] as MixerKind<Mixer, MixerPart>;
}

/** Whether a mixer carries a state from token to token, in the place of a KV cache. */
export function isRecurrent({ kind }: Mixer): boolean {
  return mixerKind(kind).stateFloats !== undefined;
}
