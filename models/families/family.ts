import { z } from "zod";
import type { Config } from "../config.ts";
import type { Decoder } from "../decoder.ts";
import type { Layout } from "./layout.ts";

/** What a family makes of a config. */
export interface Description {
  readonly decoder: Decoder;
  readonly layout: Layout;
}

/** The adapter from one `model_type` to the common description of a decoder. */
export interface Family {
  /** The value of `model_type`. */
  readonly type: string;
  /** Classes that official checkpoints name in `auto_map` and that transformers has since taken in unchanged. */
  readonly adoptedClasses?: readonly string[];
  /** Whether it reads the number of experts, and `per_layer_config`. A config that has them is refused otherwise. */
  readonly hasExperts?: true;
  readonly hasLayerConfig?: true;
  /** Translates a config. Throws a `ConfigError` for whatever a `Decoder` cannot express. */
  describe(config: Config): Description;
}

const ACTIVATIONS = {
  silu: "silu",
  swish: "silu",
  gelu: "gelu",
  gelu_python: "gelu",
  gelu_new: "geluTanh",
  gelu_fast: "geluTanh",
  gelu_pytorch_tanh: "geluTanh",
} as const;

/** An activation under any name that transformers has for it. */
export const ACTIVATION: z.ZodType<Decoder["activation"]> = z
  .enum(Object.keys(ACTIVATIONS) as (keyof typeof ACTIVATIONS)[])
  .transform((name) => ACTIVATIONS[name]);
