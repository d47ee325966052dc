import { join } from "node:path";
import { range, sizeOf, spans } from "../../base/array.ts";
import { Random } from "../../base/random.ts";
import { mapValues, withPrefix } from "../../base/records.ts";
import { SafetensorsWriter } from "../../formats/safetensors.ts";
import type { Options } from "../options/schema.ts";
import type { Shape } from "./shapes.ts";

/** A tensor is written in chunks of about this many weights, so that memory does not grow with the model. */
const CHUNK_SIZE = 2 ** 18;
/** Each chunk is a random slice of one pool of normal values, which is much faster than drawing every weight. */
const POOL_SIZE = 4 * CHUNK_SIZE;
/** The standard deviation of the weights. It is the `initializer_range` of Llama in transformers. */
const WEIGHT_STD = 0.02;
/** Each token is one Chinese character, because Unicode has a contiguous range of over 20,000 of them. */
const FIRST_CODE_POINT = 0x4e00;
const MAX_CHARACTERS = 20_000;
/** The random texts have a space after this many tokens. */
const TOKENS_PER_WORD = 4;
/** The length of a delta net's convolution, in every Qwen3.5. */
const KERNEL_SIZE = 4;

/** The folder and the sizes of a model to write, and the minimum number of tokens in each of its two texts. */
export interface RandomModel {
  readonly folder: string;
  readonly shape: Shape;
  readonly tokens: number;
}

/**
 * Writes a checkpoint of that `Shape`, with seeded random bf16 weights and one shard for each block. It also writes
 * random texts for calibration and evaluation, and returns the options that run the pipeline on all of these.
 */
export async function writeRandomModel(
  { folder, shape, tokens }: RandomModel,
): Promise<Pick<Options, "model" | "calibration" | "eval">> {
  const characterCount = Math.min(shape.vocabulary, MAX_CHARACTERS);
  const alphabet = range(characterCount).map((id) => String.fromCharCode(FIRST_CODE_POINT + id));
  const weightMap = await writeShards(folder, shape);
  const files = {
    "config.json": configOf(shape),
    "model.safetensors.index.json": { metadata: {}, weight_map: weightMap },
    "tokenizer.json": tokenizerOf(alphabet),
  };
  for (const [file, content] of Object.entries(files)) {
    await Deno.writeTextFile(join(folder, file), JSON.stringify(content));
  }
  const writeText = async (name: string): Promise<string> => {
    const random = new Random(0, name);
    const path = join(folder, `${name}.txt`);
    const randomWord = (): string => range(TOKENS_PER_WORD).map(() => alphabet[random.below(alphabet.length)]).join("");
    const words = Array.from({ length: Math.ceil(tokens / TOKENS_PER_WORD) }, randomWord);
    await Deno.writeTextFile(path, words.join(" "));
    return path;
  };
  return { model: folder, calibration: await writeText("calibration"), eval: [await writeText("eval")] };
}

/** Writes the safetensors files, and returns the name of the file that holds each tensor. */
async function writeShards(folder: string, shape: Shape): Promise<Record<string, string>> {
  const random = new Random(0, "weights");
  const pool = random.normals(POOL_SIZE).map((value) => WEIGHT_STD * value);
  const randomSlice = (length: number): Float32Array => {
    const start = random.below(pool.length - length);
    return pool.subarray(start, start + length);
  };
  const fiveDigits = (number: number): string => `${number}`.padStart(5, "0");
  const shards = shardsOf(shape);
  const weightMap: Record<string, string> = {};
  for (const [index, tensors] of shards.entries()) {
    const file = `model-${fiveDigits(index + 1)}-of-${fiveDigits(shards.length)}.safetensors`;
    const layout = mapValues(tensors, (shape) => ({ dtype: "BF16" as const, shape }));
    await using writer = await SafetensorsWriter.create(join(folder, file), layout, { format: "pt" });
    for (const [name, tensorShape] of Object.entries(tensors)) {
      weightMap[name] = file;
      const [rows, ...rowShape] = tensorShape;
      const rowSize = sizeOf(rowShape);
      const isNormGain = rowShape.length === 0;
      for (const [start, end] of spans(rows, Math.ceil(CHUNK_SIZE / rowSize))) {
        const values = randomSlice((end - start) * rowSize);
        const data = isNormGain ? values.map((value) => 1 + value) : values;
        await writer.append(name, { data, shape: [end - start, ...rowShape] });
      }
    }
    await writer.finish();
  }
  return weightMap;
}

/** Returns the shapes of the tensors in each shard. */
function shardsOf(shape: Shape): Record<string, number[]>[] {
  const { layers, hidden, vocabulary } = shape;
  const blockOf = (layer: number): Record<string, number[]> => ({
    "input_layernorm.weight": [hidden],
    ...hasDeltaNet(shape, layer)
      ? withPrefix("linear_attn.", deltaNetOf(shape))
      : withPrefix("self_attn.", attentionOf(shape)),
    "post_attention_layernorm.weight": [hidden],
    ...withPrefix("mlp.", feedForwardOf(shape)),
  });
  return [
    { "model.embed_tokens.weight": [vocabulary, hidden] },
    ...range(layers).map((layer) => withPrefix(`model.layers.${layer}.`, blockOf(layer))),
    { "model.norm.weight": [hidden], "lm_head.weight": [vocabulary, hidden] },
  ];
}

function feedForwardOf({ hidden, intermediate, experts }: Shape): Record<string, number[]> {
  const mlp = {
    "gate_proj.weight": [intermediate, hidden],
    "up_proj.weight": [intermediate, hidden],
    "down_proj.weight": [hidden, intermediate],
  };
  if (!experts) return mlp;
  const mlps = range(experts.count).map((expert) => withPrefix(`experts.${expert}.`, mlp));
  return Object.assign({ "gate.weight": [experts.count, hidden] }, ...mlps);
}

/** The delta nets are in the first blocks. Their order among the others changes no cost. */
function hasDeltaNet({ deltaNets }: Shape, layer: number): boolean {
  return layer < (deltaNets?.layers ?? 0);
}

/** The tensors of attention. Qwen's queries and keys have norms, and in Qwen3.5 q also gives a gate for each head. */
function attentionOf({ hidden, heads, kvHeads, headSize, deltaNets, experts }: Shape): Record<string, number[]> {
  return {
    "q_proj.weight": [(deltaNets ? 2 : 1) * heads * headSize, hidden],
    "k_proj.weight": [kvHeads * headSize, hidden],
    "v_proj.weight": [kvHeads * headSize, hidden],
    "o_proj.weight": [hidden, heads * headSize],
    ...(deltaNets || experts) && { "q_norm.weight": [headSize], "k_norm.weight": [headSize] },
  };
}

function deltaNetOf({ hidden, deltaNets }: Shape): Record<string, number[]> {
  const { keyHeads, heads, headSize } = deltaNets!;
  const channels = (2 * keyHeads + heads) * headSize;
  return {
    "in_proj_qkv.weight": [channels, hidden],
    "in_proj_z.weight": [heads * headSize, hidden],
    "in_proj_b.weight": [heads, hidden],
    "in_proj_a.weight": [heads, hidden],
    "conv1d.weight": [channels, 1, KERNEL_SIZE],
    "A_log": [heads],
    "dt_bias": [heads],
    "norm.weight": [headSize],
    "out_proj.weight": [hidden, heads * headSize],
  };
}

function configOf(shape: Shape): object {
  const { deltaNets, experts } = shape;
  if (experts) {
    return {
      ...llamaConfigOf(shape),
      architectures: ["Qwen3MoeForCausalLM"],
      model_type: "qwen3_moe",
      num_experts: experts.count,
      num_experts_per_tok: experts.active,
      moe_intermediate_size: shape.intermediate,
      norm_topk_prob: true,
    };
  }
  if (!deltaNets) return llamaConfigOf(shape);
  return {
    ...llamaConfigOf(shape),
    architectures: ["Qwen3_5ForCausalLM"],
    model_type: "qwen3_5_text",
    layer_types: range(shape.layers).map((layer) => hasDeltaNet(shape, layer) ? "linear_attention" : "full_attention"),
    linear_conv_kernel_dim: KERNEL_SIZE,
    linear_num_key_heads: deltaNets.keyHeads,
    linear_num_value_heads: deltaNets.heads,
    linear_key_head_dim: deltaNets.headSize,
    linear_value_head_dim: deltaNets.headSize,
  };
}

function llamaConfigOf(shape: Shape): object {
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
