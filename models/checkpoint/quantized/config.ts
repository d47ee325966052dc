/** What a config.json says about the quantization of its weights. The tensors decide whether any of it still holds. */
import { z } from "zod";
import { isRecord } from "../../../formats/json.ts";
import { type Config, ConfigError, parseConfig, quote, SIZE } from "../../config.ts";
import { textConfig } from "../../families/nested.ts";

/** MLX writes the first key, and copies it to the second. Early versions of compressed-tensors wrote the third. */
const KEYS = ["quantization", "quantization_config", "compression_config"];

/** The height and the width of the weights that share a scale. */
export type BlockSize = readonly [rows: number, columns: number];

/** The settings that decoding needs, beyond what the tensors' types and shapes show. */
export interface QuantizationConfig {
  /** The config's `quant_method`, or "mlx". */
  readonly method: string;
  /** If weights of this kind cannot be decoded, the name of the kind for a message. */
  readonly unsupported?: string;
  /** Whether the programs that serve the model also quantize its activations or its KV cache. */
  readonly quantizesActivations: boolean;
  /** Whether the weights were saved after they had been decoded, so that any scales beside them have no more use. */
  readonly isDecoded?: boolean;
  /** The sizes of the blocks that have a scale each. A matrix's last blocks may be smaller. */
  readonly blockSizes?: readonly BlockSize[];
  /** The bits that packed integers of compressed-tensors have in any of the model's layers. */
  readonly integerBits?: readonly number[];
  /** Whether all of those integers have zero points. */
  readonly hasZeroPoints?: boolean;
  /** The transforms that compressed-tensors applies at inference. With any, the weights alone are not the model. */
  readonly onlineTransforms?: readonly OnlineTransform[];
  /** Gives the settings of a module in a checkpoint of MLX, by the module's path. */
  mlxSettingsOf?(module: string): MlxSettings;
}

const BLOCK_SIZE = z.tuple([SIZE, SIZE]);

/** The default is that of transformers. */
const FP8 = z.object({ weight_block_size: BLOCK_SIZE.nullable().default([128, 128]) });

const MLX_SETTINGS = z.object({
  group_size: SIZE.optional(),
  mode: z.enum(["affine", "mxfp4", "mxfp8", "nvfp4"]).default("affine"),
});

/** The size of a group that MLX takes if a module's settings name none. */
const MLX_GROUP_SIZES = { affine: 64, mxfp4: 32, mxfp8: 32, nvfp4: 16 };

/** How MLX has quantized one module. */
export interface MlxSettings {
  readonly mode: keyof typeof MLX_GROUP_SIZES;
  readonly groupSize: number;
}

const SCHEME = z.object({
  format: z.string().nullish(),
  weights: z.object({
    num_bits: z.int().default(8),
    type: z.string().default("int"),
    symmetric: z.boolean().default(true),
    // Early versions of the library wrote a block's size as "128x128".
    block_structure: z.preprocess(
      (size) => typeof size === "string" ? size.split("x").map(Number) : size,
      BLOCK_SIZE.nullish(),
    ).optional(),
  }).nullish(),
  input_activations: z.unknown().optional(),
  output_activations: z.unknown().optional(),
});

const PATTERNS = z.preprocess((value) => typeof value === "string" ? [value] : value, z.array(z.string())).default([]);

const TRANSFORM_USE = z.object({
  location: z.string(),
  targets: PATTERNS,
  ignore: PATTERNS,
  inverse: z.boolean().default(false),
});

const TRANSFORM = z.object({
  type: z.string().default("hadamard"),
  head_dim: SIZE.nullish(),
  randomize: z.boolean().default(false),
  requires_grad: z.boolean().default(false),
  apply: z.array(TRANSFORM_USE).default([]),
});

/** One use of a `transform_config`'s group, which is called `name`, with the settings of that group. */
export type OnlineTransform =
  & { readonly name: string }
  & Omit<z.infer<typeof TRANSFORM>, "apply">
  & z.infer<typeof TRANSFORM_USE>;

const COMPRESSED_TENSORS = z.object({
  format: z.string().nullish(),
  config_groups: z.record(z.string(), SCHEME).nullish(),
  kv_cache_scheme: z.unknown().optional(),
  sparsity_config: z.object({ format: z.string().nullish() }).nullish(),
  transform_config: z.object({ config_groups: z.record(z.string(), TRANSFORM).nullish() }).nullish(),
});

const DECODED_FORMATS = [
  "dense",
  "mixed-precision",
  "naive-quantized",
  "int-quantized",
  "float-quantized",
  "pack-quantized",
  "nvfp4-pack-quantized",
  "mxfp4-pack-quantized",
  "mxfp8-quantized",
];

/** Reads a config's quantization, if it names one. */
export function readQuantizationConfig(config: Config): QuantizationConfig | undefined {
  const section = [config, textConfig(config)].find((section) => KEYS.some((key) => section[key]));
  if (!section) return undefined;
  const key = KEYS.find((key) => section[key])!;
  const settings = parseConfig(z.record(z.string(), z.unknown()), section[key], key);
  const method = methodOf(settings);
  if (method === "mlx") return readMlx(settings, key, Boolean(config.quantize_activations));
  if (method === "compressed-tensors") return readCompressedTensors(settings, key);
  if (method === "mxfp4") return { method, quantizesActivations: false };
  if (["fp8", "fbgemm_fp8", "mxfp8"].includes(method) || (method === "modelopt" && settings.quant_algo === "FP8")) {
    const blockSize = parseConfig(FP8, settings, key).weight_block_size;
    return { method, quantizesActivations: true, blockSizes: blockSize ? [blockSize] : [] };
  }
  return { method, unsupported: quote(method), quantizesActivations: false };
}

/** MLX names no method, and neither did the first versions of bitsandbytes and compressed-tensors. */
function methodOf(settings: Config): string {
  if (typeof settings.quant_method === "string") return settings.quant_method.toLowerCase();
  if (settings.load_in_4bit || settings.load_in_8bit) return "bitsandbytes";
  if (settings.config_groups) return "compressed-tensors";
  return settings.group_size && settings.bits ? "mlx" : "unknown";
}

function readMlx(settings: Config, key: string, quantizesActivations: boolean): QuantizationConfig {
  const parse = (value: unknown, within: string): MlxSettings => {
    const { mode, group_size: groupSize } = parseConfig(MLX_SETTINGS, value, within);
    return { mode, groupSize: groupSize ?? MLX_GROUP_SIZES[mode] };
  };
  const defaults = parse(settings, key);
  const byModule = new Map<string, MlxSettings>();
  for (const [module, value] of Object.entries(settings)) {
    if (isRecord(value)) byModule.set(module, parse(value, `${key}.${quote(module)}`));
  }
  return { method: "mlx", quantizesActivations, mlxSettingsOf: (module) => byModule.get(module) ?? defaults };
}

function readCompressedTensors(settings: Config, key: string): QuantizationConfig {
  const config = parseConfig(COMPRESSED_TENSORS, settings, key);
  const transforms = Object.entries(config.transform_config?.config_groups ?? {})
    .flatMap(([name, { apply, ...group }]) => apply.map((use) => ({ name, ...group, ...use })));
  const schemes = Object.values(config.config_groups ?? {});
  const weights = schemes.flatMap((scheme) => scheme.weights ?? []);
  const integers = weights.filter(({ type }) => type === "int");
  const formats = [config, config.sparsity_config, ...schemes].flatMap((section) => section?.format ?? []);
  const unsupportedFormat = formats.find((format) => !DECODED_FORMATS.includes(format));
  const hasActivationScheme = schemes.some((scheme) => scheme.input_activations || scheme.output_activations);
  return {
    method: "compressed-tensors",
    unsupported: unsupportedFormat && `the format ${quote(unsupportedFormat)} of compressed-tensors`,
    quantizesActivations: hasActivationScheme || Boolean(config.kv_cache_scheme),
    isDecoded: settings.quantization_status === "decompressed",
    blockSizes: weights.flatMap(({ block_structure: size }) => size ? [size] : []),
    integerBits: [...new Set(integers.map(({ num_bits: bits }) => bits))],
    hasZeroPoints: integers.length > 0 && integers.every(({ symmetric }) => !symmetric),
    // A transform of a weight's input or output has been multiplied into the stored weight.
    onlineTransforms: transforms.filter(({ location }) => !location.startsWith("weight_")),
  };
}

/** Throws a `ConfigError` if the weights alone are not the model. */
export function refuseOnlineTransforms(config?: QuantizationConfig): void {
  const transform = config?.onlineTransforms?.at(0);
  if (!transform) return;
  throw new ConfigError(
    `${describeTransform(transform)}, so the weights alone are not the model. To quantize, start from the original ` +
      "checkpoint. To score this one, give it to compare as a file.",
  );
}

/** Gives a clause for a message. */
export function describeTransform({ name, location }: OnlineTransform): string {
  return `transform_config applies ${quote(name)} at inference (location ${quote(location)})`;
}

/** Gives the config of the decoded model, which says nothing of quantization at either level. */
export function withoutQuantization(config: Config): Config {
  const dropped = [...KEYS, "quantize_activations"];
  const plain = Object.fromEntries(Object.entries(config).filter(([key]) => !dropped.includes(key)));
  return isRecord(config.text_config) ? { ...plain, text_config: withoutQuantization(config.text_config) } : plain;
}
