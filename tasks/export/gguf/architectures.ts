/** The architecture of llama.cpp that runs each family. */
import { range } from "../../../base/array.ts";
import { LAYER_INPUT } from "../../../models/block_tensors.ts";
import { type Decoder, sitesByBlock } from "../../../models/decoder.ts";
import { type Attention, attentionIn, expertsIn, madeBy } from "../../../models/sites.ts";
import type { Architecture } from "./architecture.ts";
import { BLOCK, type Metadata, typed } from "./file.ts";

const OUTPUTS = { attn_output: ["o"], ffn_down: ["down"] } as const;
const ATTENTION = { attn_q: ["q"], attn_k: ["k"], attn_v: ["v"], attn_output: ["o"] } as const;
const APART = { ...ATTENTION, ffn_gate: ["gate"], ffn_up: ["up"], ...OUTPUTS } as const;
const ALL = Object.values(APART).flat();
const QKV = ["q", "k", "v"] as const;
const EXPERTS = {
  ffn_gate_inp: ["router"],
  ffn_gate_exps: ["expertGate"],
  ffn_up_exps: ["expertUp"],
  ffn_down_exps: ["expertDown"],
};
const AFTER = { afterAttention: "post_attention_norm", afterMlp: "post_ffw_norm" };
const PLAIN = { modules: APART, biases: [], activation: "silu" } as const;

/** Each block's attention, if it has one. */
const attentionsOf = (decoder: Decoder): (Attention | undefined)[] =>
  sitesByBlock(decoder).map((sites) => attentionIn(sites)?.producer);

/** The n for which every nth layer is marked and no other, if there is one. */
function periodOf(marked: readonly boolean[]): number | undefined {
  const period = marked.indexOf(true) + 1 || marked.length + 1;
  return marked.every((mark, layer) => mark === ((layer + 1) % period === 0)) ? period : undefined;
}

const LLAMA: Architecture = {
  ...PLAIN,
  name: "llama",
  biases: ALL,
  anyHeadSize: true,
  interleaved: true,
  ropeFactors: true,
};

const SMOLLM3: Architecture = {
  ...PLAIN,
  name: "smollm3",
  interleaved: true,
  theta: 2e6,
  differences: (decoder) => [
    attentionsOf(decoder).some((own, layer) => (own!.rope === "none") !== (layer % 4 === 3)) &&
    "RoPE in all layers but every fourth",
  ],
};

const GRANITE: Architecture = {
  ...PLAIN,
  name: "granite",
  biases: ALL,
  interleaved: true,
  attentionScale: (decoder) => decoder.attentionScale,
  metadata: (decoder) => ({
    embedding_scale: typed.float(decoder.embeddingScale!),
    "attention.scale": typed.float(decoder.attentionScale),
    residual_scale: typed.float(sitesByBlock(decoder)[0].at(-1)!.ending!.scale!),
    logit_scale: typed.float(1 / decoder.logitScale!),
  }),
};

const globalPeriod = ({ windows }: Decoder): number | undefined => periodOf(windows.map((window) => window === null));

const gemmaMetadata = ({ windows, logitCap }: Decoder): Metadata => ({
  "attention.sliding_window": typed.count(windows.find(Boolean) ?? 0),
  final_logit_softcapping: typed.float(logitCap ?? 0),
});

const GEMMA = { ...PLAIN, norms: AFTER, activation: "geluTanh", anyHeadSize: true, windows: true, theta: 1e6 } as const;

const GEMMA3: Architecture = {
  ...GEMMA,
  name: "gemma3",
  // llama.cpp knows the 27B model by its depth.
  attentionScale: ({ layers, hidden, heads, headSize }) =>
    (layers === 62 ? Math.floor(hidden / heads) : headSize) ** -0.5,
  metadata: (decoder) => ({
    ...gemmaMetadata(decoder),
    "attention.sliding_window_pattern": typed.count(globalPeriod(decoder)!),
  }),
  differences: (decoder) => [!globalPeriod(decoder) && "its global layers at even steps"],
};

const GEMMA4: Architecture = {
  ...GEMMA,
  name: "gemma4",
  modules: { ...APART, ...EXPERTS, inp_gate: [LAYER_INPUT.gate], proj: [LAYER_INPUT.projection] },
  norms: {
    ...AFTER,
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
    const all = attentionsOf(decoder) as Attention[];
    const [global, local] = [all.at(-1)!, all.find(({ window }) => window) ?? decoder];
    const sizes = ["key", "value"].flatMap((part) => [
      [`attention.${part}_length`, typed.count(global.headSize)],
      [`attention.${part}_length_swa`, typed.count(local.headSize)],
    ]);
    return {
      ...gemmaMetadata(decoder),
      ...Object.fromEntries(sizes),
      "attention.sliding_window_pattern": typed.list("BOOL", all.map(({ window }) => window !== null)),
      "attention.head_count_kv": typed.list("INT32", all.map(({ kvHeads }) => kvHeads)),
      "attention.shared_kv_layers": typed.count(all.filter(({ borrows }) => borrows !== undefined).length),
      "rope.dimension_count_swa": typed.count(local.headSize),
      feed_forward_length: typed.list("INT32", sitesByBlock(decoder).map((sites) => madeBy("product", sites)[0].width)),
      embedding_length_per_layer_input: typed.count(decoder.layerInputs?.width ?? 0),
    };
  },
  differences(decoder) {
    const all = attentionsOf(decoder) as Attention[];
    const own = all.filter(({ borrows }) => borrows === undefined).length;
    return [
      all.some(({ borrows, window }) => borrows !== undefined && borrows !== own - (window ? 2 : 1)) &&
      "a local and then a global layer right before those that share their keys and values",
      (decoder.layerInputs?.words ?? decoder.vocabulary) !== decoder.vocabulary && "two tables with the same words",
    ];
  },
};

const QWEN3_MOE: Architecture = {
  ...PLAIN,
  name: "qwen3moe",
  modules: { ...ATTENTION, ...EXPERTS },
  anyHeadSize: true,
  differences: (decoder) => [
    sitesByBlock(decoder).some((sites) => !expertsIn(sites)) && "experts in every layer",
    expertsIn(sitesByBlock(decoder).flat())?.experts.normalized === false && "shares of the experts that sum to 1",
  ],
};

const fullPeriod = (decoder: Decoder): number | undefined => periodOf(attentionsOf(decoder).map(Boolean));

const DELTA = {
  attn_qkv: ["deltaQkv"],
  attn_gate: ["deltaGate"],
  ssm_beta: ["deltaStrength"],
  ssm_alpha: ["deltaStep"],
  ssm_out: ["deltaOut"],
};

const QWEN35: Architecture = {
  ...PLAIN,
  name: "qwen35",
  modules: { ...APART, ...DELTA },
  norms: { mlpNorm: "post_attention_norm" },
  others: {
    "delta.taps": "ssm_conv1d.weight",
    "delta.logRate": "ssm_a",
    "delta.stepBias": "ssm_dt.bias",
    "delta.gain": "ssm_norm.weight",
  },
  anyHeadSize: true,
  metadata(decoder) {
    const [{ width, producer: delta }] = madeBy("delta", sitesByBlock(decoder).flat());
    // On text the three axes agree, so any sharing of the pairs among them gives the same.
    const sections = range(3).map((axis) => Math.ceil((decoder.rope!.frequencies.length - axis) / 3));
    return {
      full_attention_interval: typed.count(fullPeriod(decoder)!),
      "rope.dimension_sections": typed.list("INT32", [...sections, 0]),
      "ssm.conv_kernel": typed.count(delta.taps),
      "ssm.state_size": typed.count(delta.keySize),
      "ssm.group_count": typed.count(delta.keyHeads),
      "ssm.time_step_rank": typed.count(delta.heads),
      "ssm.inner_size": typed.count(width),
    };
  },
  differences(decoder) {
    const delta = madeBy("delta", sitesByBlock(decoder).flat()).at(0)?.producer;
    if (!delta || !fullPeriod(decoder)) return ["delta nets between full layers at even steps"];
    return [
      delta.keySize !== delta.headSize && "keys and values of one size in its delta nets",
      delta.headSize % BLOCK !== 0 && `its delta nets' heads in another order, which takes whole blocks of ${BLOCK}`,
    ];
  },
};

const QWEN35_MOE: Architecture = {
  ...QWEN35,
  name: "qwen35moe",
  modules: {
    ...{ ...ATTENTION, ...DELTA, ...EXPERTS },
    ...{ ffn_gate_shexp: ["gate"], ffn_up_shexp: ["up"], ffn_down_shexp: ["down"], ffn_gate_inp_shexp: ["sharedGate"] },
  },
  metadata: (decoder) => (
    { ...QWEN35.metadata!(decoder), expert_shared_feed_forward_length: typed.count(decoder.intermediate) }
  ),
};

/** By `model_type`. */
export const ARCHITECTURES: Readonly<Record<string, Architecture | undefined>> = {
  llama: LLAMA,
  mistral: LLAMA,
  mixtral: { ...LLAMA, modules: { ...ATTENTION, ...EXPERTS }, theta: 1e6 },
  qwen2: { ...PLAIN, name: "qwen2", biases: QKV },
  qwen3: { ...PLAIN, name: "qwen3", biases: QKV, anyHeadSize: true },
  phi3: { ...PLAIN, name: "phi3", modules: { attn_qkv: QKV, ffn_up: ["gate", "up"], ...OUTPUTS }, ropeFactors: true },
  gpt2: { name: "gpt2", modules: { attn_qkv: QKV, ffn_up: ["up"], ...OUTPUTS }, biases: ALL, activation: "geluTanh" },
  smollm3: SMOLLM3,
  granite: GRANITE,
  olmo2: { ...PLAIN, name: "olmo2", norms: AFTER },
  gemma3_text: GEMMA3,
  gemma4_text: GEMMA4,
  qwen3_moe: QWEN3_MOE,
  qwen3_5_text: QWEN35,
  qwen3_5_moe_text: QWEN35_MOE,
};
