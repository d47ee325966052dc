import { z } from "zod";
import { range } from "../../base/array.ts";
import { typed } from "../../formats/gguf_metadata.ts";
import { type Config, ConfigError, parseConfig } from "../config.ts";
import type { Decoder } from "../decoder.ts";
import type { Family } from "./family.ts";
import { ROPE_BY_TYPE, ropeSection, withRopes } from "./gemma3.ts";
import type { GgufArchitecture } from "./gguf.ts";
import { llamaDecoder } from "./llama.ts";
import { flatRopeKeys, missingOf, type MlxArchitecture, ROPE_SCALING, sizeKeys } from "./mlx.ts";
import { mlxRope } from "./mlx_rope.ts";
import { describeOlmo, OLMO_DEFAULTS, OLMO_GGUF } from "./olmo2.ts";
import { layerTypes, periodOf, slidingWindow } from "./patterns.ts";
import { withWindows } from "./windows.ts";

const THETA = 500_000;
const DEFAULTS = { ...OLMO_DEFAULTS, sliding_window: 4096 };

/** Without `layer_types`, every fourth layer has full attention. */
const FULL_ATTENTION_PERIOD = 4;

const ROPE_KEYS = z.object({
  rope_parameters: ROPE_BY_TYPE.nullish(),
  rope_scaling: z.record(z.string(), z.unknown()).nullish(),
  rope_theta: z.number().positive().default(THETA),
});

/** Reads the RoPE settings of both types of layer. The older key `rope_scaling` applies only to full attention. */
function ropeSettingsOf(raw: Config): { full: Config; sliding: Config } {
  const { rope_theta: theta, rope_scaling: scaling } = parseConfig(ROPE_KEYS, raw);
  const sliding = ropeSection(raw, "sliding_attention");
  if (theta !== THETA && sliding.rope_theta === undefined) {
    throw new ConfigError(
      `transformers gives rope_theta (${theta}) only to the layers of full attention, and ${THETA} to the others. ` +
        "If the model was trained so, or otherwise, say which in rope_parameters.sliding_attention.rope_theta.",
    );
  }
  return {
    full: { rope_theta: theta, ...ropeSection(raw, "full_attention"), ...scaling },
    sliding: { rope_theta: THETA, ...sliding },
  };
}

const fullAttentionPeriod = ({ windows }: Decoder): number | undefined =>
  periodOf(windows.map((window) => window === null));

/** llama.cpp runs OLMo 3 as an `olmo2` with a sliding window. */
const GGUF: GgufArchitecture = {
  ...OLMO_GGUF,
  windows: true,
  theta: THETA,
  hasUnscaledLocalRope: true,
  metadata: (decoder) => ({
    "attention.sliding_window": typed.count(slidingWindow(decoder) ?? 0),
    "attention.sliding_window_pattern": typed.count(fullAttentionPeriod(decoder)!),
  }),
  *differences(decoder) {
    if (!fullAttentionPeriod(decoder)) yield "its layers of full attention at even steps";
  },
};

const MLX: MlxArchitecture = {
  hasWindows: true,
  translate(decoder, config) {
    const { context, windows } = decoder;
    const { full, sliding } = ropeSettingsOf(config);
    const rope = mlxRope({ rope: decoder.rope!, settings: full, context });
    // mlx-lm gives the sliding layers the same base, without any scaling.
    const localRope = mlxRope({ rope: decoder.localRope!, settings: full, context, types: [] });
    return {
      keys: {
        ...sizeKeys(decoder),
        ...flatRopeKeys(rope),
        // mlx-lm ignores this key, but transformers would misread the two above without it.
        rope_parameters: { full_attention: full, sliding_attention: sliding },
        layer_types: layerTypes(decoder),
        sliding_window: slidingWindow(decoder),
      },
      missing: missingOf({
        [ROPE_SCALING]: !rope || !localRope,
        "a model with only one type of layer": new Set(windows).size === 1,
      }),
    };
  },
};

/** OLMo 3 is OLMo 2 with a sliding window in most layers. Those layers have a RoPE of their own. */
export const olmo3: Family = {
  type: "olmo3",
  describe(raw) {
    const { full, sliding } = ropeSettingsOf(raw);
    const config = { ...DEFAULTS, ...raw, rope_parameters: null, rope_scaling: null };
    const base = llamaDecoder(this.type, config);
    const defaultTypes = range(base.layers)
      .map((layer) => (layer + 1) % FULL_ATTENTION_PERIOD === 0 ? "full_attention" : "sliding_attention");
    const decoder = withRopes(
      withWindows(base, { ...config, layer_types: raw.layer_types ?? defaultTypes }),
      { config: { rope_parameters: full }, headSize: base.headSize },
      { config: { rope_parameters: sliding }, headSize: base.headSize },
    );
    return describeOlmo(decoder, raw);
  },
  gguf: GGUF,
  mlx: MLX,
};
