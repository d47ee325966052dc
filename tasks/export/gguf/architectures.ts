/** The architecture of llama.cpp that runs each family. */
import { range } from "../../../base/array.ts";
import { LAYER_INPUT } from "../../../models/block_tensors.ts";
import { type Decoder, sitesByBlock } from "../../../models/decoder.ts";
import { SMALL_BLOCK } from "../../../models/grids/ggml/type.ts";
import { type Attention, attentionIn, expertsIn, sitesProducedBy } from "../../../models/sites.ts";
import type { Architecture } from "./architecture.ts";
import { type Metadata, typed } from "./file.ts";

const OUTPUTS = { attn_output: ["o"], ffn_down: ["down"] } as const;
const ATTENTION = { attn_q: ["q"], attn_k: ["k"], attn_v: ["v"], attn_output: ["o"] } as const;
const UNFUSED_MODULES = { ...ATTENTION, ffn_gate: ["gate"], ffn_up: ["up"], ...OUTPUTS } as const;
const ALL_LINEARS = Object.values(UNFUSED_MODULES).flat();
const QKV = ["q", "k", "v"] as const;
const EXPERTS = {
  ffn_gate_inp: ["router"],
  ffn_gate_exps: ["expertGate"],
  ffn_up_exps: ["expertUp"],
  ffn_down_exps: ["expertDown"],
};
const POST_NORMS = { afterAttention: "post_attention_norm", afterMlp: "post_ffw_norm" };
const LLAMA_LIKE = { modules: UNFUSED_MODULES, biases: [], activation: "silu" } as const;

/** Each block's attention, if it has one. */
const attentionsOf = (decoder: Decoder): (Attention | undefined)[] =>
  sitesByBlock(decoder).map((sites) => attentionIn(sites)?.producer);

/** Gives n if exactly the layers n, 2n, 3n… are marked, counting from 1, and undefined for any other pattern. */
function periodOf(marked: readonly boolean[]): number | undefined {
  const first = marked.indexOf(true);
  const period = first >= 0 ? first + 1 : marked.length + 1;
  const isPeriodic = marked.every((mark, layer) => mark === ((layer + 1) % period === 0));
  return isPeriodic ? period : undefined;
}

const LLAMA: Architecture = {
  ...LLAMA_LIKE,
  name: "llama",
  biases: ALL_LINEARS,
  anyHeadSize: true,
  interleaved: true,
  ropeFactors: true,
};

const SMOLLM3: Architecture = {
  ...LLAMA_LIKE,
  name: "smollm3",
  interleaved: true,
  theta: 2e6,
  *differences(decoder) {
    const lacksRope = attentionsOf(decoder).map((attention) => attention!.rope === "none");
    if (lacksRope.some((lacks, layer) => lacks !== (layer % 4 === 3))) yield "RoPE in all layers but every fourth";
  },
};

const GRANITE: Architecture = {
  ...LLAMA_LIKE,
  name: "granite",
  biases: ALL_LINEARS,
  interleaved: true,
  attentionScale: (decoder) => decoder.attentionScale,
  metadata: (decoder) => ({
    embedding_scale: typed.float(decoder.embeddingScale!),
    "attention.scale": typed.float(decoder.attentionScale),
    residual_scale: typed.float(sitesByBlock(decoder)[0].at(-1)!.ending!.scale!),
    logit_scale: typed.float(1 / decoder.logitScale!),
  }),
};

const globalAttentionPeriod = ({ windows }: Decoder): number | undefined =>
  periodOf(windows.map((window) => window === null));

const gemmaMetadata = ({ windows, logitCap }: Decoder): Metadata => ({
  "attention.sliding_window": typed.count(windows.find(Boolean) ?? 0),
  final_logit_softcapping: typed.float(logitCap ?? 0),
});

const GEMMA = {
  ...LLAMA_LIKE,
  norms: POST_NORMS,
  activation: "geluTanh",
  anyHeadSize: true,
  windows: true,
  theta: 1e6,
} as const;

const GEMMA3: Architecture = {
  ...GEMMA,
  name: "gemma3",
  gemmaTokenizer: "llama",
  // llama.cpp knows the 27B model by its depth.
  attentionScale: ({ layers, hidden, heads, headSize }) =>
    (layers === 62 ? Math.floor(hidden / heads) : headSize) ** -0.5,
  metadata: (decoder) => ({
    ...gemmaMetadata(decoder),
    "attention.sliding_window_pattern": typed.count(globalAttentionPeriod(decoder)!),
  }),
  *differences(decoder) {
    if (!globalAttentionPeriod(decoder)) yield "its global layers at even steps";
  },
};

/** Whether a layer takes its keys and values from an earlier layer. */
const usesSharedKv = (attention: Attention): boolean => attention.kvSourceLayer !== undefined;

const GEMMA4: Architecture = {
  ...GEMMA,
  name: "gemma4",
  gemmaTokenizer: "gemma4",
  modules: { ...UNFUSED_MODULES, ...EXPERTS, inp_gate: [LAYER_INPUT.gate], proj: [LAYER_INPUT.projection] },
  norms: {
    ...POST_NORMS,
    afterShared: "post_ffw_norm_1",
    expertNorm: "pre_ffw_norm_2",
    afterExperts: "post_ffw_norm_2",
    [LAYER_INPUT.norm]: "post_norm",
  },
  others: {
    streamScale: "layer_output_scale.weight",
    "router.gain": "ffn_gate_inp.scale",
    "router.scales": "ffn_down_exps.scale",
  },
  layerInputs: { table: "per_layer_token_embd", projection: "per_layer_model_proj", norm: "per_layer_proj_norm" },
  attentionScale: () => 1,
  ropeFactors: "always",
  metadata(decoder) {
    const attentions = attentionsOf(decoder) as Attention[];
    const global = attentions.at(-1)!;
    const local = attentions.find(({ window }) => window) ?? decoder;
    const mlpWidths = sitesByBlock(decoder).map((sites) => sitesProducedBy("product", sites)[0].width);
    return {
      ...gemmaMetadata(decoder),
      "attention.key_length": typed.count(global.headSize),
      "attention.key_length_swa": typed.count(local.headSize),
      "attention.value_length": typed.count(global.headSize),
      "attention.value_length_swa": typed.count(local.headSize),
      "attention.sliding_window_pattern": typed.list("BOOL", attentions.map(({ window }) => window !== null)),
      "attention.head_count_kv": typed.list("INT32", attentions.map(({ kvHeads }) => kvHeads)),
      "attention.shared_kv_layers": typed.count(attentions.filter(usesSharedKv).length),
      "rope.dimension_count_swa": typed.count(local.headSize),
      feed_forward_length: typed.list("INT32", mlpWidths),
      embedding_length_per_layer_input: typed.count(decoder.layerInputs?.width ?? 0),
    };
  },
  *differences(decoder) {
    const attentions = attentionsOf(decoder) as Attention[];
    const sharing = attentions.filter(usesSharedKv);
    const firstSharing = attentions.length - sharing.length;
    if (sharing.some((attention) => attention.kvSourceLayer !== firstSharing - (attention.window ? 2 : 1))) {
      yield "a local and then a global layer right before those that share their keys and values";
    }
    if (decoder.layerInputs && decoder.layerInputs.vocabulary !== decoder.vocabulary) {
      yield "two tables with the same words";
    }
  },
};

const QWEN3_MOE: Architecture = {
  ...LLAMA_LIKE,
  name: "qwen3moe",
  modules: { ...ATTENTION, ...EXPERTS },
  anyHeadSize: true,
  *differences(decoder) {
    const blocks = sitesByBlock(decoder);
    if (blocks.some((sites) => !expertsIn(sites))) yield "experts in every layer";
    if (expertsIn(blocks.flat())?.experts.normalized === false) yield "shares of the experts that sum to 1";
  },
};

const fullAttentionPeriod = (decoder: Decoder): number | undefined => periodOf(attentionsOf(decoder).map(Boolean));

const DELTA_NET = {
  attn_qkv: ["deltaQkv"],
  attn_gate: ["deltaGate"],
  ssm_beta: ["deltaStrength"],
  ssm_alpha: ["deltaStep"],
  ssm_out: ["deltaOut"],
};

const QWEN35: Architecture = {
  ...LLAMA_LIKE,
  name: "qwen35",
  modules: { ...UNFUSED_MODULES, ...DELTA_NET },
  norms: { mlpNorm: "post_attention_norm" },
  others: {
    "delta.taps": "ssm_conv1d.weight",
    "delta.logRate": "ssm_a",
    "delta.stepBias": "ssm_dt.bias",
    "delta.gain": "ssm_norm.weight",
  },
  anyHeadSize: true,
  metadata(decoder) {
    const [site] = sitesProducedBy("delta", sitesByBlock(decoder).flat());
    const delta = site.producer;
    // M-RoPE splits the pairs evenly among its three axes, unless the config has an `mrope_section`.
    const sections = range(3).map((axis) => Math.ceil((decoder.rope!.frequencies.length - axis) / 3));
    return {
      full_attention_interval: typed.count(fullAttentionPeriod(decoder)!),
      "rope.dimension_sections": typed.list("INT32", [...sections, 0]),
      "ssm.conv_kernel": typed.count(delta.kernelSize),
      "ssm.state_size": typed.count(delta.keySize),
      "ssm.group_count": typed.count(delta.keyHeads),
      "ssm.time_step_rank": typed.count(delta.heads),
      "ssm.inner_size": typed.count(site.width),
    };
  },
  *differences(decoder) {
    const delta = sitesProducedBy("delta", sitesByBlock(decoder).flat()).at(0)?.producer;
    if (!delta || !fullAttentionPeriod(decoder)) {
      yield "delta nets between full layers at even steps";
      return;
    }
    if (delta.keySize !== delta.headSize) yield "keys and values of one size in its delta nets";
    if (delta.headSize % SMALL_BLOCK !== 0) {
      yield `its delta nets' heads in another order, which takes whole blocks of ${SMALL_BLOCK}`;
    }
  },
};

const QWEN35_MOE: Architecture = {
  ...QWEN35,
  name: "qwen35moe",
  modules: {
    ...ATTENTION,
    ...DELTA_NET,
    ...EXPERTS,
    ffn_gate_shexp: ["gate"],
    ffn_up_shexp: ["up"],
    ffn_down_shexp: ["down"],
    ffn_gate_inp_shexp: ["sharedGate"],
  },
  metadata: (decoder) => (
    { ...QWEN35.metadata!(decoder), expert_shared_feed_forward_length: typed.count(decoder.intermediate) }
  ),
};

/** The architecture for each `model_type` that GGUF files are written for. */
export const ARCHITECTURES: Readonly<Record<string, Architecture | undefined>> = {
  llama: LLAMA,
  mistral: LLAMA,
  mixtral: { ...LLAMA, modules: { ...ATTENTION, ...EXPERTS }, theta: 1e6 },
  qwen2: { ...LLAMA_LIKE, name: "qwen2", biases: QKV },
  qwen3: { ...LLAMA_LIKE, name: "qwen3", biases: QKV, anyHeadSize: true, ranks: true },
  phi3: {
    ...LLAMA_LIKE,
    name: "phi3",
    modules: { attn_qkv: QKV, ffn_up: ["gate", "up"], ...OUTPUTS },
    ropeFactors: true,
  },
  gpt2: {
    name: "gpt2",
    modules: { attn_qkv: QKV, ffn_up: ["up"], ...OUTPUTS },
    biases: ALL_LINEARS,
    activation: "geluTanh",
  },
  smollm3: SMOLLM3,
  granite: GRANITE,
  olmo2: { ...LLAMA_LIKE, name: "olmo2", norms: POST_NORMS },
  gemma3_text: GEMMA3,
  gemma4_text: GEMMA4,
  qwen3_moe: QWEN3_MOE,
  qwen3_5_text: QWEN35,
  qwen3_5_moe_text: QWEN35_MOE,
};
