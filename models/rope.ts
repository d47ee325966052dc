import { z } from "zod";
import type { NdArray } from "../base/array.ts";
import { type Config, ConfigError, parseConfig, quote, SIZE } from "./config.ts";
import type { Rope } from "./decoder.ts";

// transformers computes frequencies and angles in f32, and models are trained with that rounding. The last bit of a
// frequency makes a visible angle at position 100,000, so each step here is rounded exactly where transformers rounds
// it.
const f32 = Math.fround;

const POSITIVE = z.number().positive();
const FRACTION = POSITIVE.max(1);
const SETTINGS = z.record(z.string(), z.unknown()).nullish();

/** The keys about RoPE at the top level of a config. */
const TOP_LEVEL = z.object({
  rope_theta: POSITIVE.default(10_000),
  rope_scaling: SETTINGS,
  rope_parameters: SETTINGS,
  partial_rotary_factor: FRACTION.nullish(),
  original_max_position_embeddings: SIZE.nullish(),
});

/** The keys of `rope_scaling` or `rope_parameters` that every type of RoPE may have. */
const COMMON_SETTINGS = z.object({
  rope_type: z.string().optional(),
  type: z.string().optional(),
  rope_theta: POSITIVE.optional(),
  partial_rotary_factor: FRACTION.optional(),
  original_max_position_embeddings: SIZE.optional(),
  full_attention: z.never("RoPE that differs between layers is not supported").optional(),
  sliding_attention: z.never("RoPE that differs between layers is not supported").optional(),
});

/** The values from which each type of RoPE computes its frequencies. */
interface RopeInputs {
  readonly theta: number;
  /** The number of a head's channels that RoPE rotates. */
  readonly channels: number;
  /** The config's `partial_rotary_factor`. */
  readonly fraction: number;
  /** For pair i, θ^(2i / channels), which is the inverse of its unscaled frequency. */
  readonly periods: readonly number[];
  /** The context length that the model was trained with, before any extension. */
  readonly originalContext: number;
  readonly context: number;
  /** Parses the keys that only this type of RoPE has. */
  parseSettings<Shape extends z.ZodRawShape>(shape: Shape): z.infer<z.ZodObject<Shape>>;
}

function unscaledRope({ periods }: RopeInputs): Rope {
  return { frequencies: periods.map((period) => f32(1 / period)), amplitude: 1, long: null };
}

function linear(inputs: RopeInputs): Rope {
  const { factor } = inputs.parseSettings({ factor: POSITIVE });
  const rope = unscaledRope(inputs);
  return { ...rope, frequencies: rope.frequencies.map((frequency) => f32(frequency / f32(factor))) };
}

/**
 * Gemma 4's RoPE. It has the pairs and frequencies of the whole head, but rotates only the first `fraction` of them.
 */
function proportional(inputs: RopeInputs): Rope {
  const { factor } = inputs.parseSettings({ factor: POSITIVE.default(1) });
  const rope = unscaledRope(inputs);
  const rotatedPairs = Math.floor(inputs.fraction * inputs.channels / 2);
  const frequencies = rope.frequencies.map((frequency, pair) => pair < rotatedPairs ? f32(frequency / f32(factor)) : 0);
  return { ...rope, frequencies };
}

/** Llama 3's scaling. It divides low frequencies by `factor`, keeps high ones, and blends the two for those between. */
function llama3(inputs: RopeInputs): Rope {
  const { factor, low_freq_factor: low, high_freq_factor: high } = inputs.parseSettings({
    factor: POSITIVE,
    low_freq_factor: POSITIVE,
    high_freq_factor: POSITIVE,
  });
  const rope = unscaledRope(inputs);
  const frequencies = rope.frequencies.map((frequency) => {
    const wavelength = f32(f32(1 / frequency) * f32(2 * Math.PI));
    const cycles = f32(f32(1 / wavelength) * inputs.originalContext);
    if (cycles <= low) return f32(frequency / f32(factor));
    if (cycles >= high) return frequency;
    const unscaledShare = f32(f32(cycles - low) / f32(high - low));
    return f32(f32(f32(f32(1 - unscaledShare) * frequency) / f32(factor)) + f32(unscaledShare * frequency));
  });
  return { ...rope, frequencies };
}

/**
 * YaRN. It blends scaled and unscaled frequencies along the index of the pair, and also scales the attention scores.
 */
function yarn({ theta, channels, periods, originalContext, context, parseSettings }: RopeInputs): Rope {
  const optional = z.number().nonnegative().nullish();
  const settings = parseSettings({
    factor: POSITIVE.nullable(),
    attention_factor: POSITIVE.nullish(),
    beta_fast: optional,
    beta_slow: optional,
    mscale: optional,
    mscale_all_dim: optional,
    truncate: z.boolean().default(true),
  });
  const factor = settings.factor ?? context / originalContext;
  const pairWithCycles = (cycles: number): number =>
    channels * Math.log(originalContext / (cycles * 2 * Math.PI)) / (2 * Math.log(theta));
  const fast = pairWithCycles(settings.beta_fast || 32);
  const slow = pairWithCycles(settings.beta_slow || 1);
  const first = Math.max(settings.truncate ? Math.floor(fast) : fast, 0);
  const last = Math.min(settings.truncate ? Math.ceil(slow) : slow, channels - 1);
  const frequencies = periods.map((period, pair) => {
    const ramp = f32(f32(pair - f32(first)) / f32(last - first || 0.001));
    const unscaledShare = f32(1 - Math.min(1, Math.max(0, ramp)));
    const scaled = f32(1 / f32(f32(factor) * period));
    const unscaled = f32(1 / period);
    return f32(f32(scaled * f32(1 - unscaledShare)) + f32(unscaled * unscaledShare));
  });
  const { mscale, mscale_all_dim: mscaleAllDim } = settings;
  const defaultAmplitude = mscale && mscaleAllDim
    ? yarnMagnitude(factor, mscale) / yarnMagnitude(factor, mscaleAllDim)
    : yarnMagnitude(factor, 1);
  return { frequencies, amplitude: settings.attention_factor ?? defaultAmplitude, long: null };
}

/** The factor on queries and keys by which YaRN makes up for a context that is `factor` times as long. */
function yarnMagnitude(factor: number, mscale: number): number {
  return 1 + 0.1 * mscale * Math.log(Math.max(factor, 1));
}

/**
 * LongRoPE. Each pair has a factor from `short_factor` within the original context, and from `long_factor` beyond it.
 */
function longrope({ periods, originalContext, context, parseSettings }: RopeInputs): Rope {
  const factors = z.array(POSITIVE).length(periods.length);
  const settings = parseSettings({
    short_factor: factors,
    long_factor: factors,
    factor: POSITIVE.nullish(),
    attention_factor: POSITIVE.nullish(),
  });
  const dividedBy = (list: number[]): number[] => periods.map((period, pair) => f32(1 / f32(f32(list[pair]) * period)));
  const factor = Math.max(settings.factor ?? context / originalContext, 1);
  return {
    frequencies: dividedBy(settings.short_factor),
    amplitude: settings.attention_factor ?? Math.sqrt(1 + Math.log(factor) / Math.log(originalContext)),
    long: { after: originalContext, frequencies: dividedBy(settings.long_factor) },
  };
}

const TYPES = new Map<string, (inputs: RopeInputs) => Rope>([
  ["default", unscaledRope],
  ["linear", linear],
  // Dynamic NTK scaling begins beyond max_position_embeddings, and no sequence here is longer than that.
  ["dynamic", unscaledRope],
  ["llama3", llama3],
  ["yarn", yarn],
  ["longrope", longrope],
  ["su", longrope],
  ["proportional", proportional],
]);

/** Says how a `program` that ignores YaRN's `truncate: false` differs from the model. */
export function truncatedYarnNote(program: string): string {
  return `${program} rounds the ends of YaRN's ramp to whole channels, which this model does not. It does so for ` +
    "every file of this family. A few of RoPE's frequencies then differ, and the scores do not include that.";
}

/** The ways in which a family reads its RoPE settings differently from Llama. */
export interface RopeDialect {
  /** Whether the family honours `partial_rotary_factor`. */
  readonly partial?: boolean;
  /** Maps a type that the family's configs name to the type that they mean. */
  readonly aliases?: ReadonlyMap<string, string>;
}

/** The keys about RoPE in a config. The `settings` are those under `key`, and `common` those that every type has. */
interface FoundSettings {
  readonly top: z.infer<typeof TOP_LEVEL>;
  readonly key: string;
  readonly settings: Config;
  readonly common: z.infer<typeof COMMON_SETTINGS>;
  readonly type: string;
}

function findSettings(config: Config): FoundSettings {
  const top = parseConfig(TOP_LEVEL, config);
  const key = Object.keys(top.rope_scaling ?? {}).length > 0 ? "rope_scaling" : "rope_parameters";
  const settings = top[key] ?? {};
  const common = parseConfig(COMMON_SETTINGS, settings, key);
  return { top, key, settings, common, type: common.rope_type ?? common.type ?? "default" };
}

/** The factor that `mscale_all_dim` puts on the attention scores of DeepSeek's models, under any scaling of RoPE. */
export function scoreFactorOfYarn(config: Config): number {
  const { key, settings, type } = findSettings(config);
  if (type === "default" || !settings.mscale_all_dim) return 1;
  const scaling = parseConfig(z.object({ factor: POSITIVE, mscale_all_dim: POSITIVE }), settings, key);
  return yarnMagnitude(scaling.factor, scaling.mscale_all_dim) ** 2;
}

/** Resolves the RoPE keys of a config, in any of their spellings, with the precedence that transformers gives them. */
export function readRope(config: Config, headSize: number, context: number, dialect: RopeDialect = {}): Rope {
  const { top, key, settings, common, type } = findSettings(config);
  const buildRope = TYPES.get(dialect.aliases?.get(type) ?? type);
  if (!buildRope) {
    throw new ConfigError(`RoPE type ${quote(type)} is not supported. The types are ${[...TYPES.keys()].join(", ")}.`);
  }
  const fraction = common.partial_rotary_factor ?? top.partial_rotary_factor ?? 1;
  const spansWholeHead = buildRope === proportional;
  if (fraction !== 1 && !dialect.partial && !spansWholeHead) {
    throw new ConfigError(
      `partial_rotary_factor is ${fraction}, but this family applies RoPE to every channel of a head.`,
    );
  }
  const channels = spansWholeHead ? headSize : Math.floor(headSize * fraction);
  const pairs = Math.ceil(channels / 2);
  if (pairs === 0 || 2 * pairs > headSize) {
    throw new ConfigError(`RoPE rotates pairs of channels, so it cannot rotate ${channels} of a head's ${headSize}.`);
  }

  const theta = common.rope_theta ?? top.rope_theta;
  const rope = buildRope({
    theta,
    channels,
    fraction,
    periods: Array.from({ length: pairs }, (_, pair) => f32(f32(theta) ** f32(2 * pair / channels))),
    originalContext: top.original_max_position_embeddings ?? common.original_max_position_embeddings ?? context,
    context,
    parseSettings: (shape) => parseConfig(z.object(shape), settings, key),
  });
  if (![rope.amplitude, ...rope.frequencies, ...rope.long?.frequencies ?? []].every(Number.isFinite)) {
    throw new ConfigError(`rope_theta and ${key} give RoPE frequencies that are not finite.`);
  }
  return rope;
}

/**
 * Returns the cosine and sine `[positions, pairs]` of each pair's angle at each position, times the amplitude.
 * `sequenceLength` is the length of the whole sequence, which chooses between LongRoPE's two sets of frequencies.
 */
export function ropeTables(
  rope: Rope,
  positions: ArrayLike<number>,
  sequenceLength: number,
): { cos: NdArray; sin: NdArray } {
  const { frequencies } = rope.long && sequenceLength > rope.long.after ? rope.long : rope;
  const pairs = frequencies.length;
  const amplitude = f32(rope.amplitude);
  const cos = new Float32Array(positions.length * pairs);
  const sin = new Float32Array(cos.length);
  for (let token = 0; token < positions.length; token++) {
    for (let pair = 0; pair < pairs; pair++) {
      const angle = f32(positions[token] * frequencies[pair]);
      cos[token * pairs + pair] = f32(Math.cos(angle)) * amplitude;
      sin[token * pairs + pair] = f32(Math.sin(angle)) * amplitude;
    }
  }
  const shape = [positions.length, pairs];
  return { cos: { data: cos, shape }, sin: { data: sin, shape } };
}
