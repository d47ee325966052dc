/** How llama.cpp builds a family: its names for the tensors, its metadata, and what it takes for granted. */
import { type Decoder, type Model, sitesByBlock } from "../../../models/decoder.ts";
import type { Layout } from "../../../models/families/layout.ts";
import { expertsIn, linearsOf } from "../../../models/sites.ts";
import type { Obstacle } from "../format.ts";
import { type Metadata, typed } from "./file.ts";

/** One of llama.cpp's architectures. */
export interface Architecture extends Pick<Layout, "others" | "layerInputs"> {
  readonly name: string;
  /** For each of llama.cpp's modules in a block, our layers that it holds. A name in `_exps` is a stack of experts. */
  readonly modules: Readonly<Record<string, readonly string[]>>;
  /** llama.cpp's names for the norms that Llama lacks or names otherwise. */
  readonly norms?: Layout["norms"];
  /** The layers whose bias llama.cpp adds. It would ignore the bias of any other. */
  readonly biases: readonly string[];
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
  /** The `rope_theta` of a config that gives none, if not 10,000. */
  readonly theta?: number;
  /** llama.cpp's tokenizer for Gemma's vocabulary, in an architecture whose prompts must start with BOS. */
  readonly gemmaTokenizer?: "llama" | "gemma4";
  /** Whether it can have a head that scores a document after the last token. */
  readonly ranks?: boolean;
  /** Further metadata, which overrides `sizeMetadata`. The keys lack the architecture's name as a prefix. */
  readonly metadata?: (decoder: Decoder) => Metadata;
  /** Yields each further assumption of llama.cpp's that this model breaks, as the end of "llama.cpp's NAME has …". */
  readonly differences?: (decoder: Decoder) => Iterable<string>;
}

type ModelShapes = Pick<Model, "decoder" | "shapes">;

/** The names that a GGUF file has for the model's tensors. */
export function layoutOf({ modules, norms, others, layerInputs }: Architecture, model: ModelShapes): Layout {
  const headNorms: Layout["norms"] = inSomeBlock(model, "qNorm.gain")
    ? { qNorm: "attn_q_norm", kNorm: "attn_k_norm" }
    : {};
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

function inSomeBlock({ decoder, shapes }: ModelShapes, name: string): boolean {
  return decoder.windows.some((_, layer) => shapes.has(`blocks.${layer}.${name}`));
}

/** The factor by which q must be multiplied so that llama.cpp's attention scale gives the model's scores. */
export function queryFactor({ attentionScale }: Architecture, decoder: Decoder): number {
  return decoder.attentionScale / (attentionScale?.(decoder) ?? decoder.headSize ** -0.5);
}

/** An obstacle for each way in which llama.cpp would compute something other than the model's config says. */
export function architectureObstacles(architecture: Architecture, model: Model): Obstacle[] {
  return Array.from(
    differencesOf(architecture, model),
    (difference) => ({ cause: `llama.cpp's ${architecture.name} has ${difference}` }),
  );
}

function* differencesOf(architecture: Architecture, model: Model): Generator<string> {
  const { decoder } = model;
  const linears = linearsOf(...sitesByBlock(decoder).flat());
  const biased = linears.find((linear) =>
    !architecture.biases.includes(linear) && inSomeBlock(model, `${linear}.bias`)
  );
  if (biased) yield `no bias on ${biased}`;
  if (decoder.activation !== architecture.activation) {
    yield `the activation ${architecture.activation}, not ${decoder.activation}`;
  }
  if (queryFactor(architecture, decoder) !== 1 && !inSomeBlock(model, "qNorm.gain")) yield "a fixed scale of attention";
  if (decoder.heads * decoder.headSize !== decoder.hidden && !architecture.anyHeadSize) {
    yield "heads that add up to the hidden size";
  }
  yield* architecture.differences?.(decoder) ?? [];
}

/** The longest sequence that llama.cpp computes correctly. Most of its architectures have no sliding window. */
export function contextOf(architecture: Architecture, { context, windows }: Decoder): number {
  return architecture.windows ? context : Math.min(context, ...windows.filter((window) => window !== null));
}

/** The sizes of a decoder, under keys that lack the architecture's name. */
export function sizeMetadata(architecture: Architecture, decoder: Decoder): Metadata {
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
    ...expertMetadata(decoder),
    ...architecture.metadata?.(decoder),
  };
}

function expertMetadata(decoder: Decoder): Metadata {
  const experts = expertsIn(sitesByBlock(decoder).flat())?.experts;
  if (!experts) return {};
  return {
    expert_count: typed.count(experts.count),
    expert_used_count: typed.count(experts.active),
    expert_feed_forward_length: typed.count(experts.product.width),
  };
}
