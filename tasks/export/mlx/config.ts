/** The config.json of an MLX export, and the models that no config makes mlx-lm compute as eval does. */
import { sumOf } from "../../../base/array.ts";
import type { Checkpoint } from "../../../models/checkpoint/checkpoint.ts";
import { withoutDrafter } from "../../../models/checkpoint/drafter.ts";
import type { Config } from "../../../models/config.ts";
import type { Decoder } from "../../../models/decoder.ts";
import { moduleOf } from "../../../models/families/layout.ts";
import type { MlxArchitecture } from "../../../models/families/mlx.ts";
import { textConfig, withTextKeys } from "../../../models/families/nested.ts";
import type { MlxType } from "../../../models/grids/mlx/types.ts";
import type { CheckpointModel } from "../checkpoint_model.ts";
import type { Obstacle, PlannedRun } from "../format.ts";
import { rotatesStream } from "../towers.ts";
import { configFor } from "../weight_files.ts";

/** A quantized module of the file, such as `model.layers.0.mlp.up_proj`. */
export interface QuantizedModule {
  readonly path: string;
  readonly type: MlxType;
  /** The number of its weights. */
  readonly weights: number;
}

/** The parts of a model that mlx-lm's code for its family lacks. */
export function architectureObstacles(architecture: MlxArchitecture, planned: PlannedRun): Obstacle[] {
  const { checkpoint, run } = planned;
  const { decoder, layout, config } = checkpoint;
  const missing = [...architecture.translate(decoder, textConfig(config)).missing];
  if (decoder.activation !== (architecture.activation ?? "silu")) missing.push("this model's activation function");
  if (architecture.alwaysTied && !decoder.tied) missing.push("a head apart from the embeddings");
  if (architecture.lacksAttentionBias && moduleOf(layout, "o").bias) missing.push("attention_bias");
  if (architecture.derivesHeadSize && decoder.headSize !== Math.floor(decoder.hidden / decoder.heads)) {
    missing.push("a head_dim other than hidden_size / num_attention_heads");
  }
  const obstacles: Obstacle[] = missing.map((part) => ({ cause: `mlx-lm's ${decoder.family} does not have ${part}` }));
  if (architecture.alwaysTied && decoder.tied && rotatesStream(planned)) {
    obstacles.push({
      cause: `R1 unties the head from the embeddings, and mlx-lm's ${decoder.family} has no head of its own`,
      fix: { rotation: "none" },
    });
  }
  const window = ignoredWindow(architecture, decoder);
  // A window's last token is only predicted, so it attends to nothing.
  if (window !== undefined && run.options.seqLen - 1 > window) {
    obstacles.push({
      cause: `mlx-lm lacks the model's sliding window of ${window} tokens, so it differs on longer texts`,
      fix: { seqLen: window },
    });
  }
  return obstacles;
}

/** Notes on where mlx-lm treats a text otherwise than the original model. */
export function architectureNotes(architecture: MlxArchitecture, { decoder, config }: Checkpoint): string[] {
  const notes = [...architecture.translate(decoder, textConfig(config)).notes ?? []];
  const window = ignoredWindow(architecture, decoder);
  if (window !== undefined && window < decoder.context) {
    notes.push(`mlx-lm lacks the model's sliding window, so it differs from the original beyond ${window} tokens.`);
  }
  const longRope = decoder.rope?.long;
  if (longRope) {
    notes.push(
      `mlx-lm always takes RoPE's long factors, which the original and the scores take only beyond ${longRope.after} tokens.`,
    );
  }
  return notes;
}

/** The model's sliding window, if it has one and mlx-lm attends to all tokens instead. */
function ignoredWindow({ hasWindows }: MlxArchitecture, { windows }: Decoder): number | undefined {
  if (hasWindows && windows.includes(null)) return undefined;
  return windows.find((window) => window !== null);
}

/** Gives the config of the language model alone, with the keys that mlx-lm reads and the types of the `modules`. */
export function mlxConfig(
  architecture: MlxArchitecture,
  checkpoint: Checkpoint,
  { decoder, dtype }: CheckpointModel,
  modules: readonly QuantizedModule[],
): Config {
  const { vision_config: _vision, audio_config: _audio, ...original } = withoutDrafter(checkpoint.config);
  let config = withTextKeys(original, architecture.translate(checkpoint.decoder, textConfig(original)).keys);
  if (architecture.nestedType && !config.text_config) {
    const { architectures, ...text } = config;
    config = { architectures, model_type: architecture.nestedType, eos_token_id: text.eos_token_id, text_config: text };
  }
  // mlx-lm's Gemma takes the size of the vocabulary from the top level, even if `text_config` has one.
  if (config.text_config) config = { ...config, vocab_size: decoder.vocabulary };
  const quantization = quantizationOf(modules);
  // mlx-lm reads the first of the two keys, and the hub the second.
  return { ...configFor(config, dtype, decoder.tied), quantization, quantization_config: quantization };
}

/** Names the type that most weights have, and then each module that has another. */
function quantizationOf(modules: readonly QuantizedModule[]): Config {
  const [{ type: commonest }] = weightsByType(modules);
  const settingsOf = ({ blockSize, bits }: MlxType): Config => ({ group_size: blockSize, bits, mode: "affine" });
  const others = modules.filter(({ type }) => type !== commonest);
  return { ...settingsOf(commonest), ...Object.fromEntries(others.map(({ path, type }) => [path, settingsOf(type)])) };
}

/** Counts the weights of each type, and lists the most used first. */
export function weightsByType(modules: readonly QuantizedModule[]): { type: MlxType; weights: number }[] {
  return [...Map.groupBy(modules, ({ type }) => type)]
    .map(([type, ofType]) => ({ type, weights: sumOf(ofType, ({ weights }) => weights) }))
    .sort((a, b) => b.weights - a.weights);
}
