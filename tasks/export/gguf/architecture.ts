/** What follows from a family's `GgufArchitecture`: the names in a file, its sizes, and the models that it cannot hold. */
import { type Metadata, typed } from "../../../formats/gguf_metadata.ts";
import { type Decoder, type Model, sitesByBlock } from "../../../models/decoder.ts";
import { type GgufArchitecture, queryFactor } from "../../../models/families/gguf.ts";
import type { Layout, LinearModule } from "../../../models/families/layout.ts";
import { expertPrefix, expertsIn, linearsOf } from "../../../models/sites.ts";
import type { Obstacle } from "../format.ts";

type ModelShapes = Pick<Model, "decoder" | "shapes">;

/** llama.cpp holds the layers that read the latent of latent attention as a matrix for each head. */
const MODULES_BY_HEAD: Readonly<Record<string, Partial<LinearModule>>> = {
  attn_k_b: { splitByHead: true, transposed: true },
  attn_v_b: { splitByHead: true },
};

/** The names that a GGUF file has for the model's tensors. */
export function layoutOf(architecture: GgufArchitecture, model: ModelShapes): Layout {
  const { modules, norms, others, layerInputs } = architecture;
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
        ? {
          name: `${name}.weight`,
          holds,
          bias: inSomeBlock(model, `${expertPrefix(0)}${holds[0]}.bias`),
          stacked: true,
        }
        : { name, holds, bias: inSomeBlock(model, `${holds[0]}.bias`), ...MODULES_BY_HEAD[name] }
    ),
    others,
    layerInputs,
    norm: architecture.finalNorm ?? "output_norm",
    head: "output",
    buffers: /$^/,
  };
}

function inSomeBlock({ decoder, shapes }: ModelShapes, name: string): boolean {
  return decoder.windows.some((_, layer) => shapes.has(`blocks.${layer}.${name}`));
}

/** An obstacle for each way in which llama.cpp would compute something other than the model's config says. */
export function architectureObstacles(architecture: GgufArchitecture, model: Model): Obstacle[] {
  return Array.from(
    differencesOf(architecture, model),
    (difference) => ({ cause: `llama.cpp's ${architecture.name} has ${difference}` }),
  );
}

function* differencesOf(architecture: GgufArchitecture, model: Model): Generator<string> {
  const { decoder } = model;
  const linears = linearsOf(...sitesByBlock(decoder).flat());
  const biased = linears.find((linear) =>
    !architecture.biases.includes(linear) && inSomeBlock(model, `${linear}.bias`)
  );
  if (biased) yield `no bias on ${biased}`;
  const unbiased = architecture.requiredBiases?.find((linear) => !inSomeBlock(model, `${linear}.bias`));
  if (unbiased) yield `a bias on ${unbiased}`;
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
export function contextOf(architecture: GgufArchitecture, { context, windows }: Decoder): number {
  return architecture.windows ? context : Math.min(context, ...windows.filter((window) => window !== null));
}

/** The sizes of a decoder, under keys that lack the architecture's name. */
export function sizeMetadata(architecture: GgufArchitecture, decoder: Decoder): Metadata {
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
