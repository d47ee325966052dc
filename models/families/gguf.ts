/** The terms in which a family gives its form in GGUF files, and the names that many families share there. */
import { type Metadata, typed } from "../../formats/gguf_metadata.ts";
import type { Config } from "../config.ts";
import type { Decoder } from "../decoder.ts";
import type { RoutingRule, Site } from "../sites.ts";
import type { Layout } from "./layout.ts";

/** How llama.cpp builds a family. The GGUF export writes a file from this, and `compare` reads one back with it. */
export interface GgufArchitecture extends Pick<Layout, "others" | "layerInputs"> {
  readonly name: string;
  /** Gives the name under which llama.cpp has this model, if that is another, such as for a model with experts. */
  readonly otherName?: (decoder: Decoder) => string | undefined;
  /**
   * For each of llama.cpp's modules in a block, our layers that it holds. A name in `_exps` is a stack of experts,
   * and `attn_k_b` and `attn_v_b` have a matrix for each head.
   */
  readonly modules: Readonly<Record<string, readonly string[]>>;
  /** llama.cpp's names for the norms that Llama lacks or names otherwise. */
  readonly norms?: Layout["norms"];
  /** Its name for the norm before the head, if that is not `output_norm`. */
  readonly finalNorm?: string;
  /** The layers whose bias llama.cpp adds. It would ignore the bias of any other. */
  readonly biases: readonly string[];
  /** Those of them without whose bias it does not load a file. */
  readonly requiredBiases?: readonly string[];
  readonly activation: Decoder["activation"];
  /** Whether heads × head size may differ from the hidden size. */
  readonly anyHeadSize?: boolean;
  /** The factor on q · k, if it is not 1 / √headSize. Where q has a norm, its gain can make up for another factor. */
  readonly attentionScale?: (decoder: Decoder) => number;
  /** Whether it has sliding windows. */
  readonly windows?: boolean;
  /** Whether RoPE pairs neighbouring channels, rather than channel i with i + size / 2. */
  readonly interleaved?: boolean;
  /** Whether it reads a factor for each of RoPE's frequencies from a tensor, and whether it `always` wants one. */
  readonly ropeFactors?: boolean | "always";
  /** Whether its sliding layers have the base of the others' RoPE, and nothing of its scaling or its amplitude. */
  readonly hasUnscaledLocalRope?: boolean;
  /** The types of RoPE scaling that it has, if not all that llama.cpp knows by name. */
  readonly ropeScalings?: readonly ("linear" | "yarn")[];
  /** Metadata that overrides what is usual for YaRN with this `factor`. The keys lack the architecture's name. */
  readonly yarnMetadata?: (decoder: Decoder, factor: number) => Metadata;
  /**
   * Whether YaRN with `truncate: false` is written although llama.cpp always truncates. It suits a family whose
   * published models all have that setting. The export then says that llama.cpp differs.
   */
  readonly acceptsUntruncatedYarn?: true;
  /** The `rope_theta` of a config that gives none, if not 10,000. */
  readonly theta?: number;
  /** llama.cpp's tokenizer for Gemma's vocabulary, in an architecture whose prompts must start with BOS. */
  readonly gemmaTokenizer?: "llama" | "gemma4";
  /** Whether it can have a head that scores a document after the last token. */
  readonly ranks?: boolean;
  /** Further metadata, which overrides `sizeMetadata`. The keys lack the architecture's name as a prefix. */
  readonly metadata?: (decoder: Decoder) => Metadata;
  /** What it must know of the towers, whose file lies beside the model's. It takes the whole multimodal config. */
  readonly towerMetadata?: (config: Config) => Metadata;
  /** How it changes a tensor of a block, beyond what `interleaved` and `attentionScale` imply. */
  readonly arrange?: (tensor: BlockTensor) => Arrangement | undefined;
  /** Yields each further assumption of llama.cpp's that this model breaks, as the end of "llama.cpp's NAME has …". */
  readonly differences?: (decoder: Decoder) => Iterable<string>;
}

/** A tensor of one block of a `Model`. */
export interface BlockTensor {
  /** Its name within the block, such as `q` or `delta.taps`. A layer's weight and bias both have the layer's name. */
  readonly name: string;
  /** The sites of its block. */
  readonly sites: readonly Site[];
  readonly decoder: Decoder;
}

/** How a tensor of a `Model` changes on its way into a file. A reader undoes each of these. */
export interface Arrangement {
  /** Takes the number of rows, and gives for each row in the file the model's row that it holds. */
  readonly rowOrder?: (rows: number) => number[];
  /** Cuts each row into equal runs, and gives for each run in the file the model's run that it holds. */
  readonly columnOrder?: readonly number[];
  /** The shape in the file, if the same numbers have another one there. The slowest axis comes first. */
  readonly shape?: readonly number[];
  /** Changes each number. Only tensors that are never quantized may have this. */
  readonly value?: (original: number) => number;
  /** The inverse of `value`. */
  readonly original?: (stored: number) => number;
}

export const ATTENTION_MODULES = { attn_q: ["q"], attn_k: ["k"], attn_v: ["v"], attn_output: ["o"] } as const;
export const MLP_MODULES = { ffn_gate: ["gate"], ffn_up: ["up"], ffn_down: ["down"] } as const;
export const EXPERT_MODULES = {
  ffn_gate_inp: ["router"],
  ffn_gate_exps: ["expertGate"],
  ffn_up_exps: ["expertUp"],
  ffn_down_exps: ["expertDown"],
} as const;

/** The layers of `withSharedExpert`. */
export const SHARED_EXPERT_MODULES = {
  ffn_gate_shexp: ["gateShared"],
  ffn_up_shexp: ["upShared"],
  ffn_down_shexp: ["downShared"],
} as const;

/** The entry of `others` for a router's selection bias. */
export const SELECTION_BIAS = { "router.selectionBias": "exp_probs_b.bias" } as const;

/** llama.cpp's number for sigmoid scores, among its gating functions. */
const SIGMOID_GATING = 2;

/** The norms that follow attention and the MLP. */
export const POST_NORMS = { afterAttention: "post_attention_norm", afterMlp: "post_ffw_norm" } as const;

/** What most architectures have: Llama's modules without biases, and SiLU. */
export const LLAMA_LIKE = {
  modules: { ...ATTENTION_MODULES, ...MLP_MODULES },
  biases: [],
  activation: "silu",
} as const;

/** The `biases` of an architecture that takes one on each of Llama's layers. */
export const ALL_BIASES: readonly string[] = Object.values(LLAMA_LIKE.modules).flat();

/** transformers stores a rate of decay as `A_log`, and llama.cpp stores −exp(A_log). */
export const DECAY_RATE: Arrangement = { value: (log) => -Math.exp(log), original: (rate) => Math.log(-rate) };

/** The factor by which q must be multiplied so that llama.cpp's attention scale gives the model's scores. */
export function queryFactor({ attentionScale }: GgufArchitecture, decoder: Decoder): number {
  return decoder.attentionScale / (attentionScale?.(decoder) ?? decoder.headSize ** -0.5);
}

/** The metadata of a router with sigmoid scores. */
export function sigmoidRoutingMetadata({ groups, normalized, scale = 1 }: RoutingRule): Metadata {
  return {
    expert_gating_func: typed.count(SIGMOID_GATING),
    expert_group_count: typed.count(groups?.count ?? 1),
    expert_group_used_count: typed.count(groups?.active ?? 1),
    expert_weights_norm: typed.flag(normalized),
    expert_weights_scale: typed.float(scale),
  };
}
