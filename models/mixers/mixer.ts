/**
 * What a kind of mixer must provide, and what it is given. A mixer is whatever lies between two rounds of linear layers
 * in a branch, such as attention between q, k, v and o. A block describes each of its mixers as plain JSON, and the
 * `MixerKind` that `registry.ts` lists under the description's `kind` knows what to do with it.
 */
import type { StoredForm } from "../../formats/stored_form.ts";
import type { Graph, Operand } from "../../kernels/graph.ts";
import type { Quantizer } from "../../kernels/operations.ts";

/** All that one kind of mixer knows. `Mixer` is its description, and `Part` the names of its unusual parts. */
export interface MixerKind<Mixer, Part extends string = never> {
  /** What a message calls it, such as "a delta net". */
  readonly noun: string;
  /** Whether a token's result depends on earlier tokens. A block has at most one such mixer. */
  readonly mixesTokens: boolean;
  /** How the description is stored. It goes into the key of every result, so a stored name must never change. */
  readonly form: StoredForm<Mixer>;
  /** Adds the forward pass to a graph. */
  run(graph: Graph, mixer: Mixer, context: MixerContext): MixerResult;
  /** The mixer's own tensors, which are never quantized. */
  tensors?(mixer: Mixer): MixerTensors;
  /** The features of this mixer that Llama lacks, worded for the message that refuses them. */
  unusualParts?(mixer: Mixer): Part[];
  /** The number of floats in one sequence's `RecurrentState`. Only a recurrent mixer has this method. */
  stateFloats?(mixer: Mixer): number;
  /** Estimates the floats for each token that the forward pass holds at its peak, if they are far more than its sites. */
  temporaryFloats?(mixer: Mixer): number;
  /** The layer to which llama.cpp's rules give the type of `attn_v`, if the mixer has one. */
  valueLayer?(mixer: Mixer): string | undefined;
}

/** The shapes of a mixer's tensors, by their names within the block. */
export interface MixerTensors {
  /** The width of each norm, whose tensor is `NAME.gain`. The layout's `norms` say which of them a family has. */
  readonly norms?: Record<string, number>;
  /** The shapes of all other tensors, by their complete names. The layout's `others` name them in a checkpoint. */
  readonly others?: Record<string, number[]>;
}

/** What a mixer's forward pass is given by the block that it lies in. */
export interface MixerContext extends EarlierTokens {
  /** The output `[tokens, outputs]` of a linear layer of any earlier site in the mixer's branch. */
  readonly project: (linear: string) => Operand;
  /** The block's tensors, as `BlockWeights` describes them. */
  readonly weights: Readonly<Record<string, Operand>>;
  /** The tables of RoPE and any mask, as `Positions` describes them. */
  readonly positions: Readonly<Record<string, Operand>>;
  /** Applies the model's kind of norm along the last axis, without a gain. */
  readonly bareNorm: (x: Operand) => Operand;
  /** Applies the block's norm of this name, with its gain and bias. */
  readonly namedNorm: (name: string, x: Operand) => Operand;
  /** Applies the run-time transform of a place, such as R3 at "key", if the block has one. */
  readonly transform: (place: string, x: Operand) => Operand;
  /** The quantizer of keys and values, if the scheme has one. */
  readonly kvQuantizer?: Quantizer;
  /** The keys and values, side by side, that the block `layer` shares with later blocks. */
  readonly sharedKv: (layer: number) => Operand;
}

/** How a block reaches the tokens of earlier steps of decoding. A pass over whole windows has none of these. */
export interface EarlierTokens {
  /**
   * The KV cache of one sequence. It takes the new tokens' keys and values, after any KV quantizer, and returns those
   * of all tokens so far, oldest first.
   */
  readonly cache?: (key: Operand, value: Operand) => { key: Operand; value: Operand; mask?: Operand };
  /**
   * Replaces softmax(q kᵀ) v in batched decoding, where each row is the newest token of another sequence. It takes
   * those tokens' queries, keys and values, and returns a result `[sequences, heads, headSize]`.
   */
  readonly attend?: (query: Operand, current: { key: Operand; value: Operand }) => Operand;
  /** The state that earlier tokens left in the block's recurrent mixer. */
  readonly recurrentState?: RecurrentState;
  /**
   * Whether each row is the newest token of another sequence, as in batched decoding. Without `attend` or a
   * `recurrentState`, each is the first token of its sequence.
   */
  readonly separateSequences?: boolean;
}

/** The tensors that a recurrent mixer carries from one step of decoding to the next, under names of its own choice. */
export type RecurrentState = Readonly<Record<string, Operand>>;

/** What a mixer's forward pass gives. */
export interface MixerResult {
  /** The activation `[tokens, width]` of the site that the mixer produces. */
  readonly output: Operand;
  /** The state of a recurrent mixer after these tokens. */
  readonly recurrentState?: RecurrentState;
  /** The intermediate values of attention. */
  readonly heads?: Heads;
}

/**
 * The intermediate values of attention, each `[tokens, heads or kvHeads, size]`. In latent attention, only the `stored`
 * keys are whole, and the other keys and the queries are the channels that `cachedKeys` describes.
 */
export interface Heads {
  /** The queries after RoPE and any run-time transform. */
  readonly query: Operand;
  /** The keys as the KV quantizer gets them: after RoPE and any run-time transform, and without their mean. */
  readonly key: Operand;
  /** The values as the KV quantizer gets them. */
  readonly value: Operand;
  readonly keyBeforeRope: Operand;
  /** The keys and values that attention uses and the cache holds, after any KV quantizer. */
  readonly stored: { readonly key: Operand; readonly value: Operand };
}
