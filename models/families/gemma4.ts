import { z } from "zod";
import { isRecord } from "../../base/records.ts";
import { typed } from "../../formats/gguf_metadata.ts";
import { LAYER_INPUT } from "../block_tensors.ts";
import { expertsBranch, withEnding } from "../branches.ts";
import { type Config, ConfigError, COUNT, parseConfig, SIZE } from "../config.ts";
import { type Decoder, sitesByBlock } from "../decoder.ts";
import type { Attention, AttentionShape } from "../mixers/attention.ts";
import { mlpBranch } from "../mixers/product.ts";
import { type Branch, type Ending, sitesProducedBy } from "../sites.ts";
import { expertCounts, separateExperts, stackedExperts } from "./experts.ts";
import type { Family } from "./family.ts";
import {
  GEMMA_LIKE,
  GEMMA_NORMS,
  gemmaDecoder,
  gemmaMetadata,
  ROPE_BY_TYPE,
  ropeSection,
  withRopes,
} from "./gemma3.ts";
import { EXPERT_MODULES, type GgufArchitecture, LLAMA_LIKE, POST_NORMS } from "./gguf.ts";
import type { Layout } from "./layout.ts";
import { normedLayout, withBlocks } from "./llama.ts";
import { DEFAULT_THETA, missingOf, type MlxArchitecture, ROPE_SCALING, sizeKeys } from "./mlx.ts";
import { mlxRope } from "./mlx_rope.ts";
import { attentionsOf, layerTypes, slidingWindow } from "./patterns.ts";

const DEFAULTS = { vocab_size: 262144, num_hidden_layers: 30, sliding_window: 512 };

const DEFAULT_ROPES = {
  sliding_attention: { rope_type: "default", rope_theta: 10_000 },
  full_attention: { rope_type: "proportional", partial_rotary_factor: 0.25, rope_theta: 1_000_000 },
};

const CONFIG = z.object({
  use_bidirectional_attention: z.literal("vision", "Bidirectional attention is not supported").nullish(),
  rope_parameters: ROPE_BY_TYPE.nullish(),
  global_head_dim: COUNT.default(512),
  num_global_key_value_heads: COUNT.nullish(),
  per_layer_config: z.record(
    z.string().regex(/^\d+$/),
    z.strictObject({ head_dim: COUNT.optional(), num_key_value_heads: COUNT.optional() }),
  ).nullish(),
  attention_k_eq_v: z.boolean().default(false),
  num_kv_shared_layers: z.int().min(0).default(0),
  kv_sharing_modes: z.array(z.string().nullable()).nullish(),
  use_double_wide_mlp: z.boolean().default(false),
  vocab_size_per_layer_input: SIZE.default(262144),
  hidden_size_per_layer_input: z.int().min(0).max(2 ** 16).nullable().default(256),
  enable_moe_block: z.boolean().default(false),
});

const EXPERTS = z.object({ num_experts: COUNT, top_k_experts: COUNT, moe_intermediate_size: SIZE });

type Settings = z.infer<typeof CONFIG>;
type Heads = Pick<AttentionShape, "kvHeads" | "headSize">;

/** Reads the KV heads and the head size of the layers of `full` attention, and of the `sliding`-window layers. */
function headsByType(decoder: Decoder, config: Settings): { full: Heads; sliding: Heads } {
  const { windows, heads, kvHeads, headSize } = decoder;
  const perLayer = new Map(Object.entries(config.per_layer_config ?? {}).map(([layer, keys]) => [Number(layer), keys]));
  // A config without per_layer_config has separate keys for the layers of full attention.
  const fullAttentionKeys = {
    head_dim: config.global_head_dim,
    num_key_value_heads: config.attention_k_eq_v ? config.num_global_key_value_heads : null,
  };
  const byLayer = windows.map((window, layer) => {
    const keys = config.per_layer_config === undefined && !window ? fullAttentionKeys : perLayer.get(layer);
    return { kvHeads: keys?.num_key_value_heads ?? kvHeads, headSize: keys?.head_dim ?? headSize };
  });
  const full = byLayer.at(-1)!;
  const sliding = byLayer.find((_, layer) => windows[layer]) ?? { kvHeads, headSize };
  for (const [layer, actual] of byLayer.entries()) {
    const expected = windows[layer] ? sliding : full;
    if (actual.kvHeads !== expected.kvHeads || actual.headSize !== expected.headSize) {
      throw new ConfigError("per_layer_config differs between layers of one type, which is not supported.");
    }
  }
  for (const type of [full, sliding]) {
    if (heads % type.kvHeads !== 0) {
      throw new ConfigError(`num_attention_heads (${heads}) is not a multiple of a layer's ${type.kvHeads} KV heads.`);
    }
  }
  return { full, sliding };
}

/**
 * The last `num_kv_shared_layers` layers compute no keys and values. This maps each of them to the layer whose keys and
 * values it reuses, which is the last layer of its type that does compute them.
 */
function kvSourcesOf({ windows, layers }: Decoder, config: Settings): Map<number, number> {
  const sharedLayers = config.num_kv_shared_layers;
  const firstShared = Math.max(0, layers - sharedLayers);
  const unsharedWindows = windows.slice(0, firstShared);
  const kvSources = new Map<number, number>();
  for (let layer = firstShared; layer < layers; layer++) {
    const source = unsharedWindows.lastIndexOf(windows[layer]);
    if (source < 0) {
      throw new ConfigError(
        `num_kv_shared_layers (${sharedLayers}) leaves a layer with none of its type to share with.`,
      );
    }
    kvSources.set(layer, source);
  }
  if (config.kv_sharing_modes?.some((mode, layer) => (mode === "reuse") !== kvSources.has(layer))) {
    throw new ConfigError("kv_sharing_modes differs from num_kv_shared_layers, which is not supported.");
  }
  return kvSources;
}

/** Builds a block's MLP and, under `enable_moe_block`, the experts in parallel with it. `blockEnding` follows them. */
function feedForward(decoder: Decoder, raw: Config, intermediate: number, blockEnding: Ending): Branch[] {
  const { hidden, activation } = decoder;
  const mlp = mlpBranch(hidden, { ...decoder, intermediate });
  if (!raw.enable_moe_block) return [withEnding({ norm: "afterMlp", ...blockEnding }, mlp)];
  const config = parseConfig(EXPERTS, raw);
  const counts = expertCounts({}, { count: config.num_experts, active: config.top_k_experts });
  const shape = { intermediate: config.moe_intermediate_size, activation, gated: true };
  const experts = expertsBranch(hidden, shape, { ...counts, normalized: true, routerHasNorm: true }, "expertNorm");
  return [
    withEnding({ norm: "afterShared", parallelWithNext: true }, mlp),
    withEnding({ norm: "afterExperts", addsParallel: { norm: "afterMlp" }, ...blockEnding }, experts),
  ];
}

function layoutOf(config: Config, sharedKvLayers: readonly number[]): Layout {
  const layout = normedLayout(config, {
    ...GEMMA_NORMS,
    afterShared: "post_feedforward_layernorm_1",
    expertNorm: "pre_feedforward_layernorm_2",
    afterExperts: "post_feedforward_layernorm_2",
    [LAYER_INPUT.norm]: "post_per_layer_input_norm",
  });
  const unquantized = {
    router: "router.proj",
    [LAYER_INPUT.gate]: "per_layer_input_gate",
    [LAYER_INPUT.projection]: "per_layer_projection",
  };
  // The published checkpoints store k and v even in the layers that reuse another layer's keys and values.
  const unusedKv = `layers\\.(${sharedKvLayers.join("|")})\\.self_attn\\.[kv]_(proj|norm)\\.`;
  return {
    ...layout,
    linears: [
      ...layout.linears,
      ...Object.entries(unquantized).map(([linear, name]) => ({ name, holds: [linear], bias: false })),
      ...stackedExperts("experts"),
    ],
    unstacked: separateExperts("experts"),
    others: { streamScale: "layer_scalar", "router.gain": "router.scale", "router.scales": "router.per_expert_scale" },
    layerInputs: {
      table: "embed_tokens_per_layer",
      projection: "per_layer_model_projection",
      norm: "per_layer_projection_norm",
    },
    buffers: new RegExp(`${layout.buffers.source}|${unusedKv}`),
  };
}

/** Whether a layer takes its keys and values from an earlier layer. */
const usesSharedKv = (attention: Attention): boolean => attention.kvSourceLayer !== undefined;

const GGUF: GgufArchitecture = {
  ...GEMMA_LIKE,
  name: "gemma4",
  gemmaTokenizer: "gemma4",
  modules: { ...LLAMA_LIKE.modules, ...EXPERT_MODULES, inp_gate: [LAYER_INPUT.gate], proj: [LAYER_INPUT.projection] },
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

const MLX: MlxArchitecture = {
  activation: "geluTanh",
  lacksAttentionBias: true,
  hasWindows: true,
  experts: "experts.switch_glu",
  eightBitTensors: /\.router\.weight$/,
  translate(decoder, config) {
    const ropeKeys = (rope: Decoder["rope"], layerType: string): Config | undefined => {
      const settings = { rope_theta: DEFAULT_THETA, ...ropeSection(config, layerType) };
      const found = mlxRope({ rope: rope!, settings, context: decoder.context });
      return found && { ...found.scaling, rope_theta: found.theta };
    };
    // Without `rope_parameters`, mlx-lm has the same RoPEs as transformers.
    const ropes = isRecord(config.rope_parameters)
      ? {
        full_attention: ropeKeys(decoder.rope, "full_attention"),
        sliding_attention: ropeKeys(decoder.localRope!, "sliding_attention"),
      }
      : undefined;
    const attentions = attentionsOf(decoder);
    const full = attentions.at(-1)!;
    const sliding = attentions.find((attention) => attention!.window) ?? full;
    const keysAreValues = full.value === full.key;
    return {
      keys: {
        ...sizeKeys(decoder),
        head_dim: sliding.headSize,
        num_key_value_heads: sliding.kvHeads,
        global_head_dim: full.headSize,
        num_global_key_value_heads: keysAreValues ? full.kvHeads : undefined,
        // The four keys above say the same, and mlx-lm reads only those.
        per_layer_config: undefined,
        rope_parameters: ropes,
        layer_types: layerTypes(decoder),
        sliding_window: slidingWindow(decoder) ?? config.sliding_window,
        num_kv_shared_layers: config.num_kv_shared_layers ?? 0,
        use_double_wide_mlp: config.use_double_wide_mlp ?? false,
        hidden_size_per_layer_input: decoder.layerInputs?.width ?? 0,
        final_logit_softcapping: decoder.logitCap ?? null,
      },
      missing: missingOf({
        [ROPE_SCALING]: Object.values(ropes ?? {}).includes(undefined),
        "KV heads that differ between layers without attention_k_eq_v": !keysAreValues &&
          full.kvHeads !== sliding.kvHeads,
      }),
    };
  },
};

/**
 * Gemma 4 is Gemma 3 with larger heads in the layers of full attention, and a norm on the values. Depending on its
 * size, it also has shared KV, per-layer inputs or experts.
 */
export const gemma4: Family = {
  type: "gemma4_text",
  hasExperts: true,
  hasLayerConfig: true,
  describe(raw) {
    const config = parseConfig(CONFIG, raw);
    const gemma = gemmaDecoder(this.type, { ...DEFAULTS, ...raw, sliding_window_pattern: 6 });
    const inputVocabulary = config.vocab_size_per_layer_input;
    const inputWidth = config.hidden_size_per_layer_input;
    if (inputWidth && inputVocabulary < gemma.vocabulary) {
      throw new ConfigError(
        `vocab_size_per_layer_input (${inputVocabulary}) is below vocab_size (${gemma.vocabulary}).`,
      );
    }
    // transformers gives the last layer full attention, whatever the config says.
    let base: Decoder = { ...gemma, windows: gemma.windows.with(-1, null), attentionScale: 1 };
    if (inputWidth) base = { ...base, layerInputs: { vocabulary: inputVocabulary, width: inputWidth } };
    const heads = headsByType(base, config);
    const ropes = config.rope_parameters ?? DEFAULT_ROPES;
    base = withRopes(
      base,
      { config: { rope_parameters: ropes.full_attention }, headSize: heads.full.headSize },
      { config: { rope_parameters: ropes.sliding_attention }, headSize: heads.sliding.headSize },
    );
    const kvSources = kvSourcesOf(base, config);
    const slidingShape: Partial<AttentionShape> = { ...heads.sliding, rope: "local" };
    const fullShape: Partial<AttentionShape> = config.attention_k_eq_v ? { ...heads.full, value: "k" } : heads.full;
    const blockEnding: Ending = { ...(inputWidth ? { layerInput: true } : {}), streamScale: "streamScale" };
    const decoder = withBlocks(base, (layer, attention) => {
      let shape: Partial<AttentionShape> = { ...(base.windows[layer] ? slidingShape : fullShape), normedValues: true };
      if (kvSources.has(layer)) shape = { ...shape, kvSourceLayer: kvSources.get(layer) };
      if ([...kvSources.values()].includes(layer)) shape = { ...shape, exportsKv: true };
      const isDoubleWide = config.use_double_wide_mlp && kvSources.has(layer);
      const intermediate = isDoubleWide ? 2 * base.intermediate : base.intermediate;
      return [
        withEnding({ norm: "afterAttention" }, attention(shape)),
        ...feedForward(base, raw, intermediate, blockEnding),
      ];
    });
    return { decoder, layout: layoutOf(raw, [...kvSources.keys()]) };
  },
  gguf: GGUF,
  mlx: MLX,
};
