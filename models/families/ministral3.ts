import { z } from "zod";
import { typed } from "../../formats/gguf_metadata.ts";
import { type Config, parseConfig, SIZE } from "../config.ts";
import type { Family } from "./family.ts";
import { type GgufArchitecture, LLAMA_LIKE } from "./gguf.ts";
import { llamaDecoder, llamaLayout } from "./llama.ts";
import { DEFAULT_THETA, missingOf, type MlxArchitecture, ROPE_SCALING, sizeKeys } from "./mlx.ts";
import { mlxRope, ropeSettings } from "./mlx_rope.ts";
import { withWindows } from "./windows.ts";

const DEFAULTS = {
  vocab_size: 131072,
  intermediate_size: 14336,
  num_hidden_layers: 34,
  num_key_value_heads: 8,
  head_dim: 128,
  max_position_embeddings: 262144,
  rms_norm_eps: 1e-5,
};

const DEFAULT_ROPE = {
  rope_type: "yarn",
  rope_theta: 1_000_000,
  factor: 16,
  original_max_position_embeddings: 16384,
  mscale: 1,
  mscale_all_dim: 1,
  llama_4_scaling_beta: 0.1,
};

const QUERY_SCALING = z.object({
  llama_4_scaling_beta: z.number().nonnegative(),
  original_max_position_embeddings: SIZE.nullish(),
});

function withDefaults(raw: Config): Config {
  return { ...DEFAULTS, ...raw, rope_parameters: raw.rope_parameters ?? DEFAULT_ROPE };
}

const GGUF: GgufArchitecture = {
  ...LLAMA_LIKE,
  name: "mistral3",
  anyHeadSize: true,
  interleaved: true,
  theta: DEFAULT_ROPE.rope_theta,
  metadata: ({ queryScaling }) => ({
    "attention.temperature_scale": typed.float(queryScaling!.beta),
    // llama.cpp takes the length of a step from YaRN's key, whether or not the model has YaRN.
    "rope.scaling.original_context_length": typed.count(queryScaling!.step),
  }),
};

const MLX: MlxArchitecture = {
  translate(decoder, config) {
    const settings = ropeSettings(withDefaults(config), DEFAULT_THETA);
    const rope = mlxRope({ rope: decoder.rope!, settings, context: decoder.context });
    const { beta, step } = decoder.queryScaling!;
    const parameters = {
      ...rope?.scaling,
      rope_theta: rope?.theta,
      llama_4_scaling_beta: beta,
      original_max_position_embeddings: step,
    };
    return {
      keys: { ...sizeKeys(decoder), rope_parameters: parameters, rope_scaling: undefined, layer_types: undefined },
      missing: missingOf({ [ROPE_SCALING]: !rope }),
    };
  },
};

/** Ministral 3 is Mistral with YaRN, and with queries that grow with their position beyond the original context. */
export const ministral3: Family = {
  type: "ministral3",
  describe(raw) {
    const config = withDefaults(raw);
    const decoder = withWindows(llamaDecoder(this.type, config), { sliding_window: raw.sliding_window });
    const scaling = parseConfig(QUERY_SCALING, ropeSettings(config, DEFAULT_THETA), "rope_parameters");
    const step = scaling.original_max_position_embeddings ?? decoder.context;
    return {
      decoder: { ...decoder, queryScaling: { beta: scaling.llama_4_scaling_beta, step } },
      layout: llamaLayout(),
    };
  },
  gguf: GGUF,
  mlx: MLX,
};
