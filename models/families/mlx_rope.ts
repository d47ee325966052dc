/** Spells a model's RoPE as mlx-lm reads it, and checks that mlx-lm then computes the frequencies that eval used. */
import { isRecord } from "../../base/records.ts";
import type { Config } from "../config.ts";
import type { Rope } from "../decoder.ts";
import { readRope } from "../rope.ts";

/** The keys that mlx-lm's `initialize_rope` reads for each type of scaling. */
const KEYS_BY_TYPE: Readonly<Record<string, readonly string[]>> = {
  default: [],
  linear: ["factor"],
  dynamic: ["factor"],
  llama3: ["factor", "low_freq_factor", "high_freq_factor", "original_max_position_embeddings"],
  yarn: ["factor", "original_max_position_embeddings", "beta_fast", "beta_slow", "mscale", "mscale_all_dim"],
  longrope: ["short_factor", "long_factor", "original_max_position_embeddings"],
  proportional: ["factor", "partial_rotary_factor"],
};

/** One RoPE of a model, with what its config says of it. */
export interface RopeSource {
  readonly rope: Rope;
  /** The keys of `rope_parameters`, which must include `rope_theta`. */
  readonly settings: Config;
  readonly context: number;
  /** The types of scaling that mlx-lm has for this RoPE, if it does not have all. */
  readonly types?: readonly string[];
  /** Whether YaRN keeps its `truncate: false` and is accepted, although mlx-lm ignores that key. */
  readonly acceptsUntruncatedYarn?: true;
}

/** A RoPE as mlx-lm takes it. */
export interface MlxRope {
  readonly theta: number;
  /** The value of `rope_scaling`. It names its type under both keys, because mlx-lm's families differ in that. */
  readonly scaling: Config & { readonly rope_type: string };
}

/** Gathers the keys of a config that has one RoPE, in any of their spellings, with transformers' precedence. */
export function ropeSettings(config: Config, defaultTheta: number): Config {
  const hasScaling = isRecord(config.rope_scaling) && Object.keys(config.rope_scaling).length > 0;
  const section = (hasScaling ? config.rope_scaling : config.rope_parameters) as Config | undefined;
  return {
    ...section,
    rope_theta: section?.rope_theta ?? config.rope_theta ?? defaultTheta,
    partial_rotary_factor: section?.partial_rotary_factor ?? config.partial_rotary_factor,
    original_max_position_embeddings: config.original_max_position_embeddings ??
      section?.original_max_position_embeddings,
  };
}

/** Describes a RoPE for mlx-lm. Gives undefined if mlx-lm cannot have its frequencies and its amplitude. */
export function mlxRope({ rope, settings, context, types, acceptsUntruncatedYarn }: RopeSource): MlxRope | undefined {
  const ownType = rope.long ? "longrope" : String(settings.rope_type ?? settings.type ?? "default");
  const type = (types ?? Object.keys(KEYS_BY_TYPE)).includes(ownType) ? ownType : "default";
  const originalContext = Number(settings.original_max_position_embeddings ?? context);
  const values: Record<string, unknown> = { ...settings, original_max_position_embeddings: originalContext };
  if (type === "yarn") values.factor ??= context / originalContext;
  // transformers ignores either of these two without the other, and mlx-lm does not.
  if (!values.mscale || !values.mscale_all_dim) values.mscale = values.mscale_all_dim = undefined;

  const entries = KEYS_BY_TYPE[type].filter((key) => values[key]).map((key) => [key, values[key]]);
  if (acceptsUntruncatedYarn && type === "yarn" && values.truncate === false) entries.push(["truncate", false]);
  const scaling = { ...Object.fromEntries(entries), rope_type: type, type };
  const theta = Number(settings.rope_theta);
  const asRead = readRope({ rope_theta: theta, rope_scaling: scaling }, 2 * rope.frequencies.length, context);
  return isSameRope(asRead, rope) ? { theta, scaling } : undefined;
}

function isSameRope(a: Rope, b: Rope): boolean {
  const isClose = (x: number, y: number): boolean => Math.abs(x - y) <= 1e-6 * y;
  return isClose(a.amplitude, b.amplitude) && a.frequencies.every((x, pair) => isClose(x, b.frequencies[pair]));
}
