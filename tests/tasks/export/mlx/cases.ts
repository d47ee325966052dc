/** The tiny models that mlx-lm has run: one of each family, and one for each way of spelling a config that matters. */
import { seededModel, variantModel } from "../../../support/seeded_models.ts";
import { wideModel } from "../support.ts";

/** A seeded model with some other keys in its config, and with its weights in another `dtype`. */
const seeded = (name, keys = {}, dtype = "F32") => () =>
  seededModel(name, ({ config, tensors }) => {
    Object.assign(config, keys);
    config.dtype = { F32: "float32", BF16: "bfloat16" }[dtype];
    for (const tensor of Object.values(tensors)) tensor.dtype = dtype;
  });

const wide = (name, keys) => () => wideModel(name, keys);

// mlx-lm takes LongRoPE's long factors at every length, so the two lists are equal.
const FACTORS = [1, 1.5, 2, 3.5, 5, 9];
const LONG_ROPE = { type: "longrope", short_factor: FACTORS, long_factor: FACTORS };

/** Each case's function makes its model, and gives the folder. */
export const MLX_CASES = {
  "gpt2": wide("gpt2", { n_inner: null }),
  "llama3": wide("llama3"),
  "llama-biased": wide("llama-biased"),
  "llama-linear-rope": wide("rope-linear"),
  "mistral": wide("mistral"),
  "mistral-windows": wide("window-layer-types", { sliding_window: 7 }),
  "mistral3-nested": seeded("mistral3-nested"),
  "qwen2-yarn": wide("rope-yarn"),
  "qwen3": wide("qwen3"),
  "phi3": wide("rope-su", { rope_scaling: LONG_ROPE }),
  "smollm3": seeded("smollm3"),
  "granite": seeded("granite"),
  "granitemoe": seeded("granitemoe"),
  "glm4_moe": seeded("glm4_moe"),
  "olmo2": seeded("olmo2"),
  "olmo3": seeded("olmo3"),
  "ministral3": seeded("ministral3"),
  "ministral3-nested": seeded("ministral3-nested"),
  "qwen3_vl_text": seeded("qwen3_vl_text"),
  "qwen3_vl_moe_text": seeded("qwen3_vl_moe_text"),
  "gemma4_unified_text": seeded("gemma4_unified_text"),
  "gemma3_text": seeded("gemma3_text", { final_logit_softcapping: null }, "BF16"),
  "gemma3-nested": seeded("gemma3-nested"),
  "gemma4_text": seeded("gemma4_text"),
  "gemma4-experts": seeded("gemma4-experts"),
  "mixtral": seeded("mixtral"),
  "qwen3_moe": seeded("qwen3_moe"),
  "gpt_oss": seeded("gpt_oss"),
  "deepseek_v3": seeded("deepseek_v3"),
  "qwen3_5_text": seeded("qwen3_5_text", {}, "BF16"),
  "qwen3_5_moe_text": seeded("qwen3_5_moe_text"),
  "qwen3_5_moe-stacked": seeded("qwen3_5_moe-stacked"),
  "granitemoehybrid": seeded("granitemoehybrid"),
  "granite4-attention": () => variantModel("granite4-attention"),
  "nemotron_h": seeded("nemotron_h"),
  "nemotron_h-dense": () => variantModel("nemotron_h-dense"),
  "lfm2": seeded("lfm2"),
  "lfm2_moe": seeded("lfm2_moe"),
};
