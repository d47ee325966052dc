import { z } from "zod";
import type { Config } from "../config.ts";
import type { Decoder } from "../decoder.ts";
import type { GgufArchitecture } from "./gguf.ts";
import type { Layout } from "./layout.ts";
import type { MlxArchitecture } from "./mlx.ts";

/** What a family derives from a config: the model's architecture, and the names of its modules in a checkpoint. */
export interface Description {
  readonly decoder: Decoder;
  readonly layout: Layout;
}

/** Translates the configs of one `model_type` into the description that all other code works with. */
export interface Family {
  /** The value of `model_type`. */
  readonly type: string;
  /**
   * The classes that official checkpoints name in `auto_map`, and that transformers has since adopted unchanged. A
   * config that names any other class needs custom code, and is refused.
   */
  readonly adoptedClasses?: readonly string[];
  /** Whether the family supports experts. Otherwise a config with more than one expert is refused. */
  readonly hasExperts?: true;
  /** Whether the family reads `per_layer_config`. Otherwise a config that sets it is refused. */
  readonly hasLayerConfig?: true;
  /** Translates a config. Throws a `ConfigError` for whatever a `Decoder` cannot express. */
  describe(config: Config): Description;
  /** Its form in llama.cpp. Without this, its GGUF files are neither written nor read. */
  readonly gguf?: GgufArchitecture;
  /** Its form in mlx-lm. Without this, an MLX export is refused. */
  readonly mlx?: MlxArchitecture;
}

const ACTIVATIONS = {
  silu: "silu",
  swish: "silu",
  gelu: "gelu",
  gelu_python: "gelu",
  gelu_new: "geluTanh",
  gelu_fast: "geluTanh",
  gelu_pytorch_tanh: "geluTanh",
  relu2: "relu2",
} as const;

/** The schema of an activation function. It accepts each of transformers' names for the supported ones. */
export const ACTIVATION: z.ZodType<Decoder["activation"]> = z
  .enum(Object.keys(ACTIVATIONS) as (keyof typeof ACTIVATIONS)[])
  .transform((name) => ACTIVATIONS[name]);
