/** peft's adapter_config.json, read as peft 0.22 reads it. */
import { z } from "zod";
import { isRecord } from "../../formats/json.ts";
import { ConfigError, parseConfig, quote, SIZE } from "../config.ts";

/** What decides how a LoRA is merged. A module is named by its whole path in the model. */
export interface Lora {
  readonly dora: boolean;
  /** Whether each `lora_B` has a bias. */
  readonly biased: boolean;
  /** Whether a tied head takes part in all that happens to the embeddings. */
  readonly keepsTie: boolean;
  /** Whether the module gets a LoRA. `kind` is what "all-linear" goes by. */
  targets(module: string, kind: "linear" | "table"): boolean;
  rankOf(module: string): number;
  /** What multiplies the product of the module's two factors. */
  scaleOf(module: string): number;
  /** Whether the module is, or lies in, one of `modules_to_save`. */
  isCopied(module: string): boolean;
  /** The rows of a table that were trained, if the config lists any for it. */
  tokensOf(module: string, isEmbedding: boolean): readonly number[] | undefined;
}

/** A folder, or a hub id and its revision. */
export interface BaseName {
  readonly name: string;
  readonly revision?: string | null;
}

const MERGE_FIRST = "Merge it with peft's merge_and_unload, and give the saved model.";
const INDICES = z.array(z.int().min(0));
const NAMES = z.union([z.string(), z.array(z.string())]).nullish();

const KIND = z.object({ peft_type: z.string(), task_type: z.string().nullish() });

const BASE = z.object({ base_model_name_or_path: z.string().nullish(), revision: z.string().nullish() });

const SETTINGS = z.object({
  r: SIZE.default(8),
  lora_alpha: z.number().default(8),
  use_rslora: z.boolean().nullish(),
  use_dora: z.boolean().nullish(),
  lora_bias: z.boolean().nullish(),
  rank_pattern: z.record(z.string(), SIZE).nullish(),
  alpha_pattern: z.record(z.string(), z.number()).nullish(),
  target_modules: NAMES,
  exclude_modules: NAMES,
  layers_to_transform: z.union([z.int(), z.array(z.int())]).nullish(),
  layers_pattern: NAMES,
  modules_to_save: z.array(z.string()).nullish(),
  trainable_token_indices: z.union([INDICES, z.record(z.string(), INDICES)]).nullish(),
  ensure_weight_tying: z.boolean().nullish(),
  init_lora_weights: z.union([z.boolean(), z.string()]).nullish(),
});

type Settings = z.infer<typeof SETTINGS>;

/** Keys that only training reads, or that the tensors make needless: the factors are the same for any `fan_in_fan_out`. */
const INCIDENTAL = [
  ...["auto_mapping", "peft_version", "inference_mode", "runtime_config", "lora_dropout", "bias", "fan_in_fan_out"],
  ...["megatron_core", "qalora_group_size", "velora_config", "monteclora_config"],
  ...["loftq_config", "eva_config", "corda_config", "astra_config", "lora_ga_config"],
];

const KNOWN = new Set([...INCIDENTAL, ...[KIND, BASE, SETTINGS].flatMap(({ shape }) => Object.keys(shape))]);

/** What to say of the variants that we know and do not merge. */
const VARIANTS = new Map([
  ["alora_invocation_tokens", "An activated LoRA applies only after those tokens, so no weights can hold it."],
  ["arrow_config", "Arrow chooses adapters for each token, so no weights can hold it."],
  ["use_qalora", "QA-LoRA belongs to a base that is already quantized."],
  ...["layer_replication", "target_parameters", "use_bdlora", "kasa_config", "megatron_config"]
    .map((key) => [key, MERGE_FIRST] as const),
]);

/** The values of `init_lora_weights` that leave the base's weights alone. */
const PLAIN_STARTS = ["gaussian", "eva", "orthogonal", "mica", "nora"];

/** The base that an adapter of any kind names. */
export function baseOf(config: unknown): BaseName | undefined {
  const { base_model_name_or_path: name, revision } = parseConfig(BASE, config);
  return name ? { name, revision } : undefined;
}

/** Throws a `ConfigError` for any adapter that would not be merged exactly. */
export function describeLora(config: unknown): Lora {
  const { peft_type: type, task_type: task } = parseConfig(KIND, config);
  if (type !== "LORA") {
    throw new ConfigError(
      `peft_type is ${quote(type)}, and only LORA is merged. If peft can merge it, give the merged model.`,
    );
  }
  if (task && task !== "CAUSAL_LM") {
    throw new ConfigError(`task_type is ${quote(task)}, not a causal language model's.`);
  }
  for (const [key, value] of Object.entries(config as object)) {
    if (KNOWN.has(key) || !isSet(value)) continue;
    const advice = VARIANTS.get(key) ?? `If it leaves the weights as they are, remove it. ${MERGE_FIRST}`;
    throw new ConfigError(`${quote(key)} is not supported. ${advice}`);
  }
  const settings = parseConfig(SETTINGS, config);
  const start = settings.init_lora_weights;
  if (typeof start === "string" && !PLAIN_STARTS.includes(start.toLowerCase())) {
    throw new ConfigError(
      `init_lora_weights is ${quote(start)}, so the adapter belongs to weights that peft derived from the base's. ` +
        MERGE_FIRST,
    );
  }
  const rankOf = byPattern(settings.rank_pattern, settings.r);
  const alphaOf = byPattern(settings.alpha_pattern, settings.lora_alpha);
  const isCopied = (module: string): boolean =>
    (settings.modules_to_save ?? []).some((name) => `.${module}.`.includes(`.${name}.`));
  const isTarget = targetsOf(settings);
  const tokens = settings.trainable_token_indices ?? {};
  return {
    dora: settings.use_dora ?? false,
    biased: settings.lora_bias ?? false,
    keepsTie: settings.ensure_weight_tying ?? false,
    targets: (module, kind) => !isCopied(module) && isTarget(module, kind),
    rankOf,
    scaleOf: (module) => alphaOf(module) / (settings.use_rslora ? Math.sqrt(rankOf(module)) : rankOf(module)),
    isCopied,
    tokensOf(module, isEmbedding): readonly number[] | undefined {
      if (Array.isArray(tokens)) return isEmbedding ? tokens : undefined;
      return Object.entries(tokens).find(([name]) => endsIn(module, name))?.[1];
    },
  };
}

/** peft writes every key that it has, so one that is off says nothing. */
function isSet(value: unknown): boolean {
  return isRecord(value) || Array.isArray(value) ? Object.keys(value).length > 0 : Boolean(value);
}

function endsIn(module: string, name: string): boolean {
  return `.${module}`.endsWith(`.${name}`);
}

/** Compiles a pattern of Python's `re`, set between `before` and `after`. */
function compile(before: string, pattern: string, after: string): RegExp {
  const spellings: Record<string, string> = { "\\A": "^", "\\Z": "$", "(?P<": "(?<", "{,": "{0," };
  try {
    return new RegExp(before + pattern.replace(/\\.|\(\?P<|\{,/g, (found) => spellings[found] ?? found) + after);
  } catch {
    throw new ConfigError(`the pattern ${quote(pattern)} cannot be read. ${MERGE_FIRST}`);
  }
}

/** The value of the first pattern that matches the end of a module's name, from a dot on. */
function byPattern(values: Record<string, number> | null | undefined, fallback: number): (module: string) => number {
  const patterns = Object.entries(values ?? {}).map(([key, value]) =>
    [compile("^(.*\\.)?(", key, ")$"), value] as const
  );
  return (module) => patterns.find(([pattern]) => pattern.test(module))?.[1] ?? fallback;
}

/** A string is a pattern for a module's whole name, and a list holds the ends of names. */
function matcherOf(names: string | readonly string[]): (module: string) => boolean {
  if (typeof names !== "string") return (module) => names.some((name) => endsIn(module, name));
  const pattern = compile("^(?:", names, ")$");
  return (module) => pattern.test(module);
}

function targetsOf(settings: Settings): Lora["targets"] {
  const { target_modules: targets } = settings;
  if (!targets) throw new ConfigError("target_modules is missing. Save the adapter with peft's save_pretrained.");
  const isExcluded = matcherOf(settings.exclude_modules || []);
  if (typeof targets === "string") {
    const [matches, all] = [matcherOf(targets), targets.toLowerCase() === "all-linear"];
    return (module, kind) => !isExcluded(module) && (all ? kind === "linear" : matches(module));
  }
  const matches = matcherOf(targets);
  const layers = [settings.layers_to_transform ?? []].flat();
  const lists = [settings.layers_pattern || []].flat();
  const numbered = lists.length === 0
    ? [/^.*?\.[^.]*\.(?<layer>\d+)\./]
    : lists.map((list) => compile("^(?:|.*?\\.)", list, "\\.(?<layer>\\d+)\\."));
  const isInLayers = (module: string): boolean =>
    layers.length === 0 ||
    layers.includes(Number(numbered.map((pattern) => pattern.exec(module)).find(Boolean)?.groups?.layer));
  return (module) => !isExcluded(module) && (targets.includes(module) || (matches(module) && isInLayers(module)));
}
