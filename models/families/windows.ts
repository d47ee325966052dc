import { z } from "zod";
import { type Config, ConfigError, parseConfig, SIZE } from "../config.ts";
import type { Decoder } from "../decoder.ts";

/**
 * Gives a decoder the config's `sliding_window`, in the layers that `layer_types` marks as sliding. If the config has
 * no `layer_types`, every layer from `firstSliding` on gets the window.
 */
export function withWindows(decoder: Decoder, config: Config, firstSliding = 0): Decoder {
  const { sliding_window: window = null, layer_types: types } = parseConfig(
    z.object({
      sliding_window: SIZE.nullish(),
      layer_types: z.array(z.enum(["full_attention", "sliding_attention"])).length(decoder.layers).nullish(),
    }),
    config,
  );
  if (window === null && types?.includes("sliding_attention")) {
    throw new ConfigError("layer_types has sliding layers, but sliding_window is not set or not in use.");
  }
  const slides = (layer: number): boolean => types ? types[layer] === "sliding_attention" : layer >= firstSliding;
  return { ...decoder, windows: decoder.windows.map((_, layer) => slides(layer) ? window : null) };
}
