/** Reads peft's adapter_config.json, with the meaning that peft 0.22 gives each key. */
import { z } from "zod";
import { isRecord } from "../../formats/json.ts";
import { ConfigError, parseConfig, quote, SIZE } from "../config.ts";

/**
 * The settings that decide how a LoRA is merged. Each `module` is a whole path, such as `model.layers.0.mlp.up_proj`.
 */
export interface Lora {
  readonly dora: boolean;
  /** Whether each `lora_B` has a bias. */
  readonly biased: boolean;
  /** peft's `ensure_weight_tying`: whether a tied head gets every change that the adapter makes to the embeddings. */
  readonly keepsTie: boolean;
  /** Whether the module gets a LoRA. The target "all-linear" matches every module of the `kind` "linear". */
  targets(module: string, kind: "linear" | "table"): boolean;
  rankOf(module: string): number;
  /** The factor on the product B A of the module's two matrices: alpha / rank, or alpha / √rank under rsLoRA. */
  scaleOf(module: string): number;
  /** Whether the module is, or lies in, one of `modules_to_save`, of which peft trains and saves a whole copy. */
  isCopied(module: string): boolean;
  /** The token ids whose rows of an embedding table or head were trained, if the config lists any for the module. */
  tokensOf(module: string, isEmbedding: boolean): readonly number[] | undefined;
}

/** The base model that an adapter names: a folder, or a hub id with an optional revision. */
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

/**
 * Keys that do not affect merging. Only training reads most of them, and the matrices are the same for any
 * `fan_in_fan_out`.
 */
const IGNORED_KEYS = [
  ...["auto_mapping", "peft_version", "inference_mode", "runtime_config", "lora_dropout", "bias", "fan_in_fan_out"],
  ...["megatron_core", "qalora_group_size", "velora_config", "monteclora_config"],
  ...["loftq_config", "eva_config", "corda_config", "astra_config", "lora_ga_config"],
];

const KNOWN_KEYS = new Set([...IGNORED_KEYS, ...[KIND, BASE, SETTINGS].flatMap(({ shape }) => Object.keys(shape))]);

/** The keys that switch on a variant of LoRA which is not merged, with the explanation for the user. */
const UNSUPPORTED_VARIANTS = new Map([
  ["alora_invocation_tokens", "An activated LoRA applies only after those tokens, so no weights can hold it."],
  ["arrow_config", "Arrow chooses adapters for each token, so no weights can hold it."],
  ["use_qalora", "QA-LoRA belongs to a base that is already quantized."],
  ...["layer_replication", "target_parameters", "use_bdlora", "kasa_config", "megatron_config"]
    .map((key) => [key, MERGE_FIRST] as const),
]);

/** The values of `init_lora_weights` that leave the base's weights unchanged. Others, such as PiSSA, alter them. */
const BASE_PRESERVING_INITS = ["gaussian", "eva", "orthogonal", "mica", "nora"];

/** Returns the base model that an adapter's config names, whatever the kind of adapter. */
export function baseOf(config: unknown): BaseName | undefined {
  const { base_model_name_or_path: name, revision } = parseConfig(BASE, config);
  return name ? { name, revision } : undefined;
}

/** Parses an adapter's config. It throws a `ConfigError` for any adapter that could not be merged exactly. */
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
    if (KNOWN_KEYS.has(key) || !isSet(value)) continue;
    const advice = UNSUPPORTED_VARIANTS.get(key) ?? `If it leaves the weights as they are, remove it. ${MERGE_FIRST}`;
    throw new ConfigError(`${quote(key)} is not supported. ${advice}`);
  }
  const settings = parseConfig(SETTINGS, config);
  const init = settings.init_lora_weights;
  if (typeof init === "string" && !BASE_PRESERVING_INITS.includes(init.toLowerCase())) {
    throw new ConfigError(
      `init_lora_weights is ${quote(init)}, so the adapter belongs to weights that peft derived from the base's. ` +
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
      return Object.entries(tokens).find(([name]) => hasSuffix(module, name))?.[1];
    },
  };
}

/** Whether a key's value switches something on. peft writes all of its keys, with an empty or false value if unused. */
function isSet(value: unknown): boolean {
  return isRecord(value) || Array.isArray(value) ? Object.keys(value).length > 0 : Boolean(value);
}

function hasSuffix(module: string, name: string): boolean {
  return `.${module}`.endsWith(`.${name}`);
}

/** Compiles a pattern in the syntax of Python's `re`, with `before` and `after` around it. */
function compilePattern(before: string, pattern: string, after: string): RegExp {
  const inJavaScript: Record<string, string> = { "\\A": "^", "\\Z": "$", "(?P<": "(?<", "{,": "{0," };
  const translated = pattern.replace(/\\.|\(\?P<|\{,/g, (syntax) => inJavaScript[syntax] ?? syntax);
  try {
    return new RegExp(before + translated + after);
  } catch {
    throw new ConfigError(`the pattern ${quote(pattern)} cannot be read. ${MERGE_FIRST}`);
  }
}

/**
 * Reads `rank_pattern` or `alpha_pattern`. A module gets the value of the first pattern that matches the end of its
 * name, starting after a dot, or else the `fallback`.
 */
function byPattern(values: Record<string, number> | null | undefined, fallback: number): (module: string) => number {
  const rules = Object.entries(values ?? {}).map(([key, value]) => ({
    pattern: compilePattern("^(.*\\.)?(", key, ")$"),
    value,
  }));
  return (module) => rules.find(({ pattern }) => pattern.test(module))?.value ?? fallback;
}

/** Reads `target_modules` or `exclude_modules`. A string is a pattern for the whole name, and a list holds suffixes. */
function matcherOf(names: string | readonly string[]): (module: string) => boolean {
  if (typeof names !== "string") return (module) => names.some((name) => hasSuffix(module, name));
  const pattern = compilePattern("^(?:", names, ")$");
  return (module) => pattern.test(module);
}

function targetsOf(settings: Settings): Lora["targets"] {
  const { target_modules: targets } = settings;
  if (!targets) throw new ConfigError("target_modules is missing. Save the adapter with peft's save_pretrained.");
  const isExcluded = matcherOf(settings.exclude_modules || []);
  if (typeof targets === "string") {
    const matchesPattern = matcherOf(targets);
    const isAllLinear = targets.toLowerCase() === "all-linear";
    return (module, kind) => !isExcluded(module) && (isAllLinear ? kind === "linear" : matchesPattern(module));
  }
  const matchesSuffix = matcherOf(targets);
  const isInLayers = layerFilterOf(settings);
  return (module) => {
    if (isExcluded(module)) return false;
    // As in peft, a module that is listed by its whole name is a target in any layer.
    return targets.includes(module) || (matchesSuffix(module) && isInLayers(module));
  };
}

/** Reads `layers_to_transform`, and `layers_pattern`, which names the list of blocks that those numbers index. */
function layerFilterOf(settings: Settings): (module: string) => boolean {
  const layers = [settings.layers_to_transform ?? []].flat();
  const blockLists = [settings.layers_pattern || []].flat();
  const patterns = blockLists.length === 0
    ? [/^.*?\.[^.]*\.(?<layer>\d+)\./]
    : blockLists.map((name) => compilePattern("^(?:|.*?\\.)", name, "\\.(?<layer>\\d+)\\."));
  return (module) => {
    if (layers.length === 0) return true;
    const match = patterns.map((pattern) => pattern.exec(module)).find(Boolean);
    return layers.includes(Number(match?.groups?.layer));
  };
}
