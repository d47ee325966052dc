import { z } from "zod";
import type { NdArray } from "../base/array.ts";
import { type Config, ConfigError, parseConfig, quote, SIZE } from "./config.ts";
import type { Rope } from "./decoder.ts";

// transformers computes frequencies and angles in f32, and a model is trained with that rounding. A last bit of a
// frequency is a visible angle at position 100,000, so each step here is rounded where it is rounded there.
const f32 = Math.fround;

const POSITIVE = z.number().positive();
const FRACTION = POSITIVE.max(1);
const SETTINGS = z.record(z.string(), z.unknown()).nullish();

const TOP_LEVEL = z.object({
  rope_theta: POSITIVE.default(10_000),
  rope_scaling: SETTINGS,
  rope_parameters: SETTINGS,
  partial_rotary_factor: FRACTION.nullish(),
  original_max_position_embeddings: SIZE.nullish(),
});

const SHARED = z.object({
  rope_type: z.string().optional(),
  type: z.string().optional(),
  rope_theta: POSITIVE.optional(),
  partial_rotary_factor: FRACTION.optional(),
  original_max_position_embeddings: SIZE.optional(),
  full_attention: z.never("RoPE that differs between layers is not supported").optional(),
  sliding_attention: z.never("RoPE that differs between layers is not supported").optional(),
});

/** What every type of RoPE starts from. */
interface Unscaled {
  readonly theta: number;
  /** How many channels of a head turn. */
  readonly channels: number;
  /** `partial_rotary_factor` */
  readonly fraction: number;
  /** θ^(2i / channels): the positions per radian of pair i. */
  readonly periods: readonly number[];
  /** The context that the model was first trained with. */
  readonly trained: number;
  readonly context: number;
  /** Parses the keys that are a type's own. */
  own<Shape extends z.ZodRawShape>(shape: Shape): z.infer<z.ZodObject<Shape>>;
}

function plain({ periods }: Unscaled): Rope {
  return { frequencies: periods.map((period) => f32(1 / period)), amplitude: 1, long: null };
}

function linear(unscaled: Unscaled): Rope {
  const { factor } = unscaled.own({ factor: POSITIVE });
  const rope = plain(unscaled);
  return { ...rope, frequencies: rope.frequencies.map((frequency) => f32(frequency / f32(factor))) };
}

/** The pairs and their frequencies are those of the whole head, but only the first `fraction` of them turn. */
function proportional(unscaled: Unscaled): Rope {
  const { factor } = unscaled.own({ factor: POSITIVE.default(1) });
  const [rope, turning] = [plain(unscaled), Math.floor(unscaled.fraction * unscaled.channels / 2)];
  return { ...rope, frequencies: rope.frequencies.map((each, pair) => (pair < turning ? f32(each / f32(factor)) : 0)) };
}

/** Slow pairs are slowed by `factor`, fast ones are kept, and those between are blended. */
function llama3(unscaled: Unscaled): Rope {
  const { factor, low_freq_factor: low, high_freq_factor: high } = unscaled.own({
    factor: POSITIVE,
    low_freq_factor: POSITIVE,
    high_freq_factor: POSITIVE,
  });
  const rope = plain(unscaled);
  const frequencies = rope.frequencies.map((frequency) => {
    const wavelength = f32(f32(1 / frequency) * f32(2 * Math.PI));
    const turns = f32(f32(1 / wavelength) * unscaled.trained);
    if (turns <= low) return f32(frequency / f32(factor));
    if (turns >= high) return frequency;
    const kept = f32(f32(turns - low) / f32(high - low));
    return f32(f32(f32(f32(1 - kept) * frequency) / f32(factor)) + f32(kept * frequency));
  });
  return { ...rope, frequencies };
}

/** Like llama3, but blended along the index of the pair, and with sharper attention. */
function yarn({ theta, channels, periods, trained, context, own }: Unscaled): Rope {
  const optional = z.number().nonnegative().nullish();
  const settings = own({
    factor: POSITIVE.nullable(),
    attention_factor: POSITIVE.nullish(),
    beta_fast: optional,
    beta_slow: optional,
    mscale: optional,
    mscale_all_dim: optional,
    truncate: z.boolean().default(true),
  });
  const factor = settings.factor ?? context / trained;
  const pairThatTurns = (turns: number): number =>
    channels * Math.log(trained / (turns * 2 * Math.PI)) / (2 * Math.log(theta));
  const fast = pairThatTurns(settings.beta_fast || 32);
  const slow = pairThatTurns(settings.beta_slow || 1);
  const first = Math.max(settings.truncate ? Math.floor(fast) : fast, 0);
  const last = Math.min(settings.truncate ? Math.ceil(slow) : slow, channels - 1);
  const frequencies = periods.map((period, pair) => {
    const ramp = f32(f32(pair - f32(first)) / f32(last - first || 0.001));
    const kept = f32(1 - Math.min(1, Math.max(0, ramp)));
    return f32(f32(f32(1 / f32(f32(factor) * period)) * f32(1 - kept)) + f32(f32(1 / period) * kept));
  });
  const gain = (weight: number): number => 1 + 0.1 * weight * Math.log(Math.max(factor, 1));
  const { mscale, mscale_all_dim: all } = settings;
  const amplitude = settings.attention_factor ?? (mscale && all ? gain(mscale) / gain(all) : gain(1));
  return { frequencies, amplitude, long: null };
}

/** Each pair has a factor of its own, from one list within the trained context and from another beyond it. */
function longrope({ periods, trained, context, own }: Unscaled): Rope {
  const factors = z.array(POSITIVE).length(periods.length);
  const settings = own({
    short_factor: factors,
    long_factor: factors,
    factor: POSITIVE.nullish(),
    attention_factor: POSITIVE.nullish(),
  });
  const slowedBy = (list: number[]): number[] => periods.map((period, pair) => f32(1 / f32(f32(list[pair]) * period)));
  const factor = Math.max(settings.factor ?? context / trained, 1);
  return {
    frequencies: slowedBy(settings.short_factor),
    amplitude: settings.attention_factor ?? Math.sqrt(1 + Math.log(factor) / Math.log(trained)),
    long: { after: trained, frequencies: slowedBy(settings.long_factor) },
  };
}

const TYPES = new Map<string, (unscaled: Unscaled) => Rope>([
  ["default", plain],
  ["linear", linear],
  // Dynamic NTK scaling begins beyond max_position_embeddings, and no sequence here is longer than that.
  ["dynamic", plain],
  ["llama3", llama3],
  ["yarn", yarn],
  ["longrope", longrope],
  ["su", longrope],
  ["proportional", proportional],
]);

/** What a family knows about its own RoPE. */
export interface RopeDialect {
  /** Whether the family honours `partial_rotary_factor`. */
  readonly partial?: boolean;
  /** Types that the family reads as other types. */
  readonly aliases?: ReadonlyMap<string, string>;
}

/** Resolves the RoPE keys of a config, in any of their spellings, with the precedence that transformers gives them. */
export function readRope(config: Config, headSize: number, context: number, dialect: RopeDialect = {}): Rope {
  const top = parseConfig(TOP_LEVEL, config);
  const key = Object.keys(top.rope_scaling ?? {}).length > 0 ? "rope_scaling" : "rope_parameters";
  const settings = top[key] ?? {};
  const shared = parseConfig(SHARED, settings, key);

  const type = shared.rope_type ?? shared.type ?? "default";
  const scale = TYPES.get(dialect.aliases?.get(type) ?? type);
  if (!scale) {
    throw new ConfigError(`RoPE type ${quote(type)} is not supported. The types are ${[...TYPES.keys()].join(", ")}.`);
  }
  const fraction = shared.partial_rotary_factor ?? top.partial_rotary_factor ?? 1;
  const whole = scale === proportional;
  if (fraction !== 1 && !dialect.partial && !whole) {
    throw new ConfigError(`partial_rotary_factor is ${fraction}, but this family turns every channel of a head.`);
  }
  const channels = whole ? headSize : Math.floor(headSize * fraction);
  const pairs = Math.ceil(channels / 2);
  if (pairs === 0 || 2 * pairs > headSize) {
    throw new ConfigError(`RoPE turns pairs of channels, so it cannot turn ${channels} of a head's ${headSize}.`);
  }

  const theta = shared.rope_theta ?? top.rope_theta;
  const rope = scale({
    theta,
    channels,
    fraction,
    periods: Array.from({ length: pairs }, (_, pair) => f32(f32(theta) ** f32(2 * pair / channels))),
    trained: top.original_max_position_embeddings ?? shared.original_max_position_embeddings ?? context,
    context,
    own: (shape) => parseConfig(z.object(shape), settings, key),
  });
  if (![rope.amplitude, ...rope.frequencies, ...rope.long?.frequencies ?? []].every(Number.isFinite)) {
    throw new ConfigError(`rope_theta and ${key} give RoPE frequencies that are not finite.`);
  }
  return rope;
}

/**
 * The cosine and sine, times the amplitude, of each pair's angle at each position: `[positions, pairs]`.
 * `sequenceLength` is that of the whole sequence; it chooses between LongRoPE's two sets of frequencies.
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
