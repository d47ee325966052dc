import { z } from "zod";
import { range } from "../../base/array.ts";
import { LAYER_INPUT } from "../block_tensors.ts";
import { type AttentionShape, endedBy, expertsBranch, mlpBranch } from "../branches.ts";
import { type Config, ConfigError, COUNT, parseConfig, SIZE } from "../config.ts";
import type { Decoder } from "../decoder.ts";
import type { Branch, Ending } from "../sites.ts";
import { expertCounts, stackedExperts } from "./experts.ts";
import type { Family } from "./family.ts";
import { GEMMA_NORMS, gemmaDecoder, ROPE_BY_TYPE, withRopes } from "./gemma3.ts";
import type { Layout } from "./layout.ts";
import { normedLayout, withBlocks } from "./llama.ts";

const DEFAULTS = { vocab_size: 262144, num_hidden_layers: 30, sliding_window: 512 };

const ROPES = {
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

/** The heads of the global layers and of the local ones. */
function headsByType(decoder: Decoder, config: Settings): [global: Heads, local: Heads] {
  const { windows, heads, kvHeads, headSize } = decoder;
  const listed = new Map(Object.entries(config.per_layer_config ?? {}).map(([layer, own]) => [Number(layer), own]));
  const global = {
    head_dim: config.global_head_dim,
    num_key_value_heads: config.attention_k_eq_v ? config.num_global_key_value_heads : null,
  };
  const all = windows.map((window, layer) => {
    const own = config.per_layer_config === undefined && !window ? global : listed.get(layer);
    return { kvHeads: own?.num_key_value_heads ?? kvHeads, headSize: own?.head_dim ?? headSize };
  });
  const types: [Heads, Heads] = [all.at(-1)!, all[windows.findIndex(Boolean)] ?? { kvHeads, headSize }];
  if (all.some((own, layer) => JSON.stringify(own) !== JSON.stringify(types[windows[layer] ? 1 : 0]))) {
    throw new ConfigError("per_layer_config differs between layers of one type, which is not supported.");
  }
  const odd = types.find((type) => heads % type.kvHeads !== 0);
  if (odd) {
    throw new ConfigError(`num_attention_heads (${heads}) is not a multiple of a layer's ${odd.kvHeads} KV heads.`);
  }
  return types;
}

/** For each of the last `shared` layers, the last earlier one of its type, whose keys and values it uses. */
function lendersOf({ windows, layers }: Decoder, shared: number): Map<number, number> {
  const own = windows.slice(0, Math.max(0, layers - shared));
  const lenders = new Map(range(layers).slice(own.length).map((layer) => [layer, own.lastIndexOf(windows[layer])]));
  if ([...lenders.values()].includes(-1)) {
    throw new ConfigError(`num_kv_shared_layers (${shared}) leaves a layer with none of its type to share with.`);
  }
  return lenders;
}

/** An MLP, and with `enable_moe_block` experts beside it. `last` is what ends the block. */
function feedForward(decoder: Decoder, raw: Config, intermediate: number, last: Ending): Branch[] {
  const { hidden, activation } = decoder;
  const mlp = mlpBranch(hidden, { ...decoder, intermediate });
  if (!raw.enable_moe_block) return [endedBy({ norm: "afterMlp", ...last }, mlp)];
  const config = parseConfig(EXPERTS, raw);
  const counts = expertCounts({}, { count: config.num_experts, active: config.top_k_experts });
  const shape = { intermediate: config.moe_intermediate_size, activation };
  const experts = expertsBranch(hidden, shape, { ...counts, normalized: true, routerApart: true }, "expertNorm");
  return [
    endedBy({ norm: "afterShared", waits: true }, mlp),
    endedBy({ norm: "afterExperts", joins: { norm: "afterMlp" }, ...last }, experts),
  ];
}

function layoutOf(config: Config, borrowers: readonly number[]): Layout {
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
  return {
    ...layout,
    linears: [
      ...layout.linears,
      ...Object.entries(unquantized).map(([linear, name]) => ({ name, holds: [linear], bias: false })),
      ...stackedExperts("experts"),
    ],
    others: { streamScale: "layer_scalar", "router.gain": "router.scale", "router.scales": "router.per_expert_scale" },
    layerInputs: {
      table: "embed_tokens_per_layer",
      projection: "per_layer_model_projection",
      norm: "per_layer_projection_norm",
    },
    // The published checkpoints keep k and v in layers that never use them.
    buffers: new RegExp(`${layout.buffers.source}|layers\\.(${borrowers.join("|")})\\.self_attn\\.[kv]_(proj|norm)\\.`),
  };
}

/** Gemma 4: Gemma 3 with larger global heads, normed values, and optionally shared KV, per-layer inputs and experts. */
export const gemma4: Family = {
  type: "gemma4_text",
  hasExperts: true,
  hasLayerConfig: true,
  describe(raw) {
    const config = parseConfig(CONFIG, raw);
    const given = gemmaDecoder(this.type, { ...DEFAULTS, ...raw, sliding_window_pattern: 6 });
    const [words, width] = [config.vocab_size_per_layer_input, config.hidden_size_per_layer_input];
    if (width && words < given.vocabulary) {
      throw new ConfigError(`vocab_size_per_layer_input (${words}) is below vocab_size (${given.vocabulary}).`);
    }
    // transformers makes the last layer global, whatever the config says.
    const plain = { ...given, windows: given.windows.with(-1, null), attentionScale: 1 };
    const [global, local] = headsByType(plain, config);
    const ropes = config.rope_parameters ?? ROPES;
    const turning = withRopes(
      { ...plain, ...(width ? { layerInputs: { words, width } } : {}) },
      [{ rope_parameters: ropes.full_attention }, global.headSize],
      [{ rope_parameters: ropes.sliding_attention }, local.headSize],
    );
    const lenders = lendersOf(plain, config.num_kv_shared_layers);
    if (config.kv_sharing_modes?.some((mode, layer) => (mode === "reuse") !== lenders.has(layer))) {
      throw new ConfigError("kv_sharing_modes differs from num_kv_shared_layers, which is not supported.");
    }
    const last: Ending = { ...(width ? { layerInput: true } : {}), streamScale: "streamScale" };
    const decoder = withBlocks(turning, (layer, attention) => {
      const shape: Partial<AttentionShape> = {
        ...(plain.windows[layer]
          ? { ...local, rope: "local" }
          : { ...global, ...(config.attention_k_eq_v && { value: "k" }) }),
        normedValues: true,
        ...(lenders.has(layer) && { borrows: lenders.get(layer) }),
        ...([...lenders.values()].includes(layer) && { lends: true }),
      };
      const intermediate = plain.intermediate * (config.use_double_wide_mlp && lenders.has(layer) ? 2 : 1);
      return [endedBy({ norm: "afterAttention" }, attention(shape)), ...feedForward(plain, raw, intermediate, last)];
    });
    return { decoder, layout: layoutOf(raw, [...lenders.keys()]) };
  },
};
