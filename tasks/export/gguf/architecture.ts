/** How llama.cpp builds a family: its names for the tensors, its metadata, and what it takes for granted. */
import { type Decoder, type Model, sitesByBlock } from "../../../models/decoder.ts";
import type { Layout } from "../../../models/families/layout.ts";
import { unusualParts } from "../../../models/parts.ts";
import { expertsIn, linearsOf } from "../../../models/sites.ts";
import { type Obstacle, USE_ONNX } from "../format.ts";
import { type Metadata, typed } from "./file.ts";

/** One of llama.cpp's architectures. */
export interface Architecture extends Pick<Layout, "others" | "layerInputs"> {
  readonly name: string;
  /** The layers of each of a block's modules. One whose name ends in `_exps` is a stack of experts. */
  readonly modules: Readonly<Record<string, readonly string[]>>;
  /** The modules of the norms that Llama lacks or names otherwise. */
  readonly norms?: Layout["norms"];
  /** The layers whose bias it adds. */
  readonly biases: readonly string[];
  readonly activation: Decoder["activation"];
  /** Whether the heads may be wider or narrower than the stream. */
  readonly anyHeadSize?: boolean;
  /** What multiplies q · k, if not 1 / √headSize. Where q has a norm, its gain makes up for a model's other scale. */
  readonly attentionScale?: (decoder: Decoder) => number;
  /** Whether it has sliding windows. */
  readonly windows?: boolean;
  /** Whether RoPE pairs neighbouring channels, rather than channel i with i + size / 2. */
  readonly interleaved?: boolean;
  /** Whether it reads a factor for each of RoPE's frequencies from a tensor, and whether it `always` wants one. */
  readonly ropeFactors?: boolean | "always";
  /** The `rope_theta` of a config that gives none, if not 10,000. */
  readonly theta?: number;
  /** Its own keys, which lack its name and override `sizeMetadata`. */
  readonly metadata?: (decoder: Decoder) => Metadata;
  /** What else it has that this model does not, each to follow "llama.cpp's NAME has". */
  readonly differences?: (decoder: Decoder) => (string | false)[];
}

/** The names that a GGUF file has for the model's tensors. */
export function layoutOf({ modules, norms, others, layerInputs }: Architecture, model: Model): Layout {
  const headNorms = inSomeBlock(model, "qNorm.gain") && { qNorm: "attn_q_norm", kNorm: "attn_k_norm" };
  return {
    prefix: "",
    embedding: "token_embd",
    positions: model.shapes.has("positions") ? "position_embd" : undefined,
    blocks: "blk",
    norms: { attentionNorm: "attn_norm", mlpNorm: "ffn_norm", ...headNorms, ...norms },
    linears: Object.entries(modules).map(([name, holds]) =>
      name.endsWith("_exps")
        ? { name: `${name}.weight`, holds, bias: false, stacked: true }
        : { name, holds, bias: inSomeBlock(model, `${holds[0]}.bias`) }
    ),
    others,
    layerInputs,
    norm: "output_norm",
    head: "output",
    buffers: /$^/,
  };
}

function inSomeBlock({ decoder, shapes }: Model, name: string): boolean {
  return decoder.windows.some((_, layer) => shapes.has(`blocks.${layer}.${name}`));
}

/** The factor that q must take in for llama.cpp's scale of attention to give the model's. */
export function queryFactor({ attentionScale }: Architecture, decoder: Decoder): number {
  return decoder.attentionScale / (attentionScale?.(decoder) ?? decoder.headSize ** -0.5);
}

/** Where llama.cpp would compute something else than the model's config says. */
export function architectureObstacles(architecture: Architecture, model: Model): Obstacle[] {
  const { decoder, decoder: { activation, heads, headSize, hidden } } = model;
  const biased = [...new Set(linearsOf(...sitesByBlock(decoder).flat()))].find((linear) =>
    inSomeBlock(model, `${linear}.bias`) && !architecture.biases.includes(linear)
  );
  const fix = unusualParts(decoder).length > 0 ? "--format compressed-tensors" : USE_ONNX;
  return [
    biased && `no bias on ${biased}`,
    activation !== architecture.activation && `the activation ${architecture.activation}, not ${activation}`,
    queryFactor(architecture, decoder) !== 1 && !inSomeBlock(model, "qNorm.gain") && "a fixed scale of attention",
    heads * headSize !== hidden && !architecture.anyHeadSize && "heads that add up to the hidden size",
    ...architecture.differences?.(decoder) ?? [],
  ].map((what) => typeof what === "string" && { cause: `llama.cpp's ${architecture.name} has ${what}`, fix });
}

/** The longest sequence that llama.cpp computes rightly: most of its architectures have no sliding window. */
export function contextOf(architecture: Architecture, { context, windows }: Decoder): number {
  return architecture.windows ? context : Math.min(context, ...windows.filter((window) => window !== null));
}

/** The sizes of a decoder, under keys that lack the architecture's name. */
export function sizeMetadata(architecture: Architecture, decoder: Decoder): Metadata {
  const experts = expertsIn(sitesByBlock(decoder).flat())?.experts;
  return {
    vocab_size: typed.count(decoder.vocabulary),
    context_length: typed.count(contextOf(architecture, decoder)),
    embedding_length: typed.count(decoder.hidden),
    feed_forward_length: typed.count(decoder.intermediate),
    block_count: typed.count(decoder.layers),
    "attention.head_count": typed.count(decoder.heads),
    "attention.head_count_kv": typed.count(decoder.kvHeads),
    "attention.key_length": typed.count(decoder.headSize),
    "attention.value_length": typed.count(decoder.headSize),
    [`attention.layer_norm_${decoder.norm === "rms" ? "rms_" : ""}epsilon`]: typed.float(decoder.epsilon),
    ...(experts && {
      expert_count: typed.count(experts.count),
      expert_used_count: typed.count(experts.active),
      expert_feed_forward_length: typed.count(experts.product.width),
    }),
    ...architecture.metadata?.(decoder),
  };
}
