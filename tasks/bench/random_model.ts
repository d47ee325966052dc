import { join } from "node:path";
import { range, sizeOf, spans } from "../../base/array.ts";
import { Random } from "../../base/random.ts";
import { mapValues, withPrefix } from "../../base/records.ts";
import { SafetensorsWriter } from "../../formats/safetensors.ts";
import type { Options } from "../options/schema.ts";
import type { Shape } from "./shapes.ts";

/** Weights are written in pieces of about this many, each a slice of one pool that is four times as long. */
const PIECE = 2 ** 18;
const DEVIATION = 0.02;
/** The tokenizer has one token for each of at most this many Chinese characters. */
const [FIRST_CHARACTER, CHARACTERS] = [0x4e00, 20_000];
const WORD_LENGTH = 4;

/** Where to write a model of which sizes, and how many tokens each of its two texts must have. */
export interface RandomModel {
  readonly folder: string;
  readonly shape: Shape;
  readonly tokens: number;
}

/**
 * Writes a Llama checkpoint with seeded random weights in bf16, a shard for each block, in constant memory. Returns
 * the options that run the pipeline on it and on its texts.
 */
export async function writeRandomModel(
  { folder, shape, tokens }: RandomModel,
): Promise<Pick<Options, "model" | "calibration" | "eval">> {
  const alphabet = range(Math.min(shape.vocabulary, CHARACTERS)).map((id) => String.fromCharCode(FIRST_CHARACTER + id));
  const files = {
    "config.json": configOf(shape),
    "model.safetensors.index.json": { metadata: {}, weight_map: await writeShards(folder, shape) },
    "tokenizer.json": tokenizerOf(alphabet),
  };
  for (const [file, content] of Object.entries(files)) {
    await Deno.writeTextFile(join(folder, file), JSON.stringify(content));
  }
  const writeText = async (name: string): Promise<string> => {
    const [random, path] = [new Random(0, name), join(folder, `${name}.txt`)];
    const word = (): string => range(WORD_LENGTH).map(() => alphabet[random.below(alphabet.length)]).join("");
    await Deno.writeTextFile(path, Array.from({ length: Math.ceil(tokens / WORD_LENGTH) }, word).join(" "));
    return path;
  };
  return { model: folder, calibration: await writeText("calibration"), eval: [await writeText("eval")] };
}

/** Returns each tensor's file. */
async function writeShards(folder: string, shape: Shape): Promise<Record<string, string>> {
  const random = new Random(0, "weights");
  const pool = random.normals(4 * PIECE).map((value) => DEVIATION * value);
  const draw = (count: number): Float32Array => pool.subarray(random.below(pool.length - count)).subarray(0, count);
  const shards = shardsOf(shape);
  const files: Record<string, string> = {};
  for (const [index, tensors] of shards.entries()) {
    const file = `model-${[index + 1, shards.length].map((n) => `${n}`.padStart(5, "0")).join("-of-")}.safetensors`;
    const layout = mapValues(tensors, (shape) => ({ dtype: "BF16" as const, shape }));
    await using writer = await SafetensorsWriter.create(join(folder, file), layout, { format: "pt" });
    for (const [name, [rows, ...rest]] of Object.entries(tensors)) {
      files[name] = file;
      for (const [start, end] of spans(rows, Math.ceil(PIECE / sizeOf(rest)))) {
        const values = draw((end - start) * sizeOf(rest));
        const isGain = rest.length === 0;
        await writer.append(name, { data: isGain ? values.map((x) => 1 + x) : values, shape: [end - start, ...rest] });
      }
    }
    await writer.finish();
  }
  return files;
}

function shardsOf(shape: Shape): Record<string, number[]>[] {
  const { layers, hidden, intermediate, heads, kvHeads, headSize, vocabulary } = shape;
  const block = {
    "input_layernorm.weight": [hidden],
    "self_attn.q_proj.weight": [heads * headSize, hidden],
    "self_attn.k_proj.weight": [kvHeads * headSize, hidden],
    "self_attn.v_proj.weight": [kvHeads * headSize, hidden],
    "self_attn.o_proj.weight": [hidden, heads * headSize],
    "post_attention_layernorm.weight": [hidden],
    "mlp.gate_proj.weight": [intermediate, hidden],
    "mlp.up_proj.weight": [intermediate, hidden],
    "mlp.down_proj.weight": [hidden, intermediate],
  };
  return [
    { "model.embed_tokens.weight": [vocabulary, hidden] },
    ...range(layers).map((layer) => withPrefix(`model.layers.${layer}.`, block)),
    { "model.norm.weight": [hidden], "lm_head.weight": [vocabulary, hidden] },
  ];
}

function configOf(shape: Shape): object {
  return {
    architectures: ["LlamaForCausalLM"],
    model_type: "llama",
    dtype: "bfloat16",
    num_hidden_layers: shape.layers,
    hidden_size: shape.hidden,
    intermediate_size: shape.intermediate,
    num_attention_heads: shape.heads,
    num_key_value_heads: shape.kvHeads,
    head_dim: shape.headSize,
    vocab_size: shape.vocabulary,
    max_position_embeddings: 8192,
    hidden_act: "silu",
    rms_norm_eps: 1e-5,
    rope_theta: 500_000,
    tie_word_embeddings: false,
  };
}

function tokenizerOf(alphabet: readonly string[]): object {
  return {
    version: "1.0",
    added_tokens: [],
    pre_tokenizer: { type: "WhitespaceSplit" },
    decoder: { type: "Fuse" },
    model: { type: "BPE", vocab: Object.fromEntries(alphabet.map((character, id) => [character, id])), merges: [] },
  };
}
