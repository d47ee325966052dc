/** A family that only the tests know, whose blocks differ from the usual one and from each other. */
import { join } from "node:path";
import { range, sizeOf } from "../../base/array.ts";
import { Random } from "../../base/random.ts";
import { writeSafetensors } from "../../formats/safetensors.ts";
import { tensorSources } from "../../models/families/layout.ts";
import { llamaDecoder, llamaLayout } from "../../models/families/llama.ts";
import { FAMILIES } from "../../models/families/registry.ts";
import { attentionBranch } from "../../models/mixers/attention.ts";
import { mlpBranch } from "../../models/mixers/product.ts";
import { copyOfTinyModel } from "../support/tiny_models.ts";

const HIDDEN = 32;
const HEAD_SIZE = 8;
const EPSILON = 1e-6;
const CONFIG = {
  model_type: "toy",
  vocab_size: 272,
  hidden_size: HIDDEN,
  num_hidden_layers: 3,
  num_attention_heads: 4,
  max_position_embeddings: 64,
};

/** Each block's branches. A number stands for attention with so many heads, of which pairs share their keys. */
const BLOCKS = [[4, "mlp", "extra"], ["extra", 6, "mlp"], ["mlp", "extra"]];
const MLPS = {
  mlp: mlpBranch(HIDDEN, { intermediate: 64, activation: "silu", gated: true }),
  extra: mlpBranch(HIDDEN, { intermediate: 48, activation: "geluTanh", gated: false }, "2"),
};

const toy = {
  type: "toy",
  describe(config) {
    const attention = (heads) =>
      attentionBranch(HIDDEN, { heads, kvHeads: heads / 2, headSize: HEAD_SIZE, scale: 0.4, window: null });
    const { norms, linears, ...layout } = llamaLayout();
    const extra = ["up", "down"].map((name) => ({ name: `extra.${name}_proj`, holds: [`${name}2`], bias: false }));
    return {
      decoder: {
        ...llamaDecoder("toy", config),
        blocks: BLOCKS.map((branches) => branches.map((branch) => MLPS[branch] ?? attention(branch))),
      },
      layout: { ...layout, norms: { ...norms, mlpNorm2: "extra_layernorm" }, linears: [...linears, ...extra] },
    };
  },
};
FAMILIES.push(toy);

const { decoder, layout } = toy.describe(CONFIG);
const TENSORS = Object.fromEntries(
  tensorSources(decoder, layout).values().map(({ name, storedShape: shape }) => {
    const normals = new Random(0, name).normals(sizeOf(shape));
    // Uneven gains give the balance something to do.
    const data = normals.map((x) => (shape.length === 1 ? Math.exp(x / 2) : x / Math.sqrt(shape[1])));
    return [name, { data, shape }];
  }),
);

/** The folder of a checkpoint with random weights. */
export async function toyModel() {
  const folder = await copyOfTinyModel("llama3");
  await Deno.writeTextFile(join(folder, "config.json"), JSON.stringify(CONFIG));
  await writeSafetensors(join(folder, "model.safetensors"), TENSORS);
  return folder;
}

const dot = (a, b) => a.reduce((sum, x, i) => sum + x * b[i], 0);
const part = (x, index, size) => Array.from(x.slice(index * size, (index + 1) * size));

function linear(module, x) {
  const { data, shape: [outputs] } = TENSORS[`${module}.weight`];
  return range(outputs).map((row) => dot(x, part(data, row, x.length)));
}

function norm(module, x) {
  const size = Math.sqrt(dot(x, x) / x.length + EPSILON);
  return x.map((value, i) => value / size * TENSORS[`${module}.weight`].data[i]);
}

function rope(x, position) {
  const pairs = HEAD_SIZE / 2;
  return x.map((value, i) => {
    const angle = position * 10_000 ** -(i % pairs / pairs);
    return value * Math.cos(angle) + (i < pairs ? -x[i + pairs] : x[i - pairs]) * Math.sin(angle);
  });
}

function attend(block, heads, stream) {
  const inputs = stream.map((x) => norm(`${block}.input_layernorm`, x));
  const [q, k, v] = [..."qkv"].map((name) => inputs.map((x) => linear(`${block}.self_attn.${name}_proj`, x)));
  const headAt = (t, head) => {
    const query = rope(part(q[t], head, HEAD_SIZE), t);
    const weights = range(t + 1).map((s) => Math.exp(0.4 * dot(query, rope(part(k[s], head >> 1, HEAD_SIZE), s))));
    const total = weights.reduce((sum, weight) => sum + weight);
    return range(HEAD_SIZE).map((i) => dot(weights, v.map((row) => row[(head >> 1) * HEAD_SIZE + i])) / total);
  };
  return stream.map((_, t) => linear(`${block}.self_attn.o_proj`, range(heads).flatMap((head) => headAt(t, head))));
}

const FEEDING = {
  mlp(block, stream) {
    const x = norm(`${block}.post_attention_layernorm`, stream);
    const [gate, up] = ["gate", "up"].map((name) => linear(`${block}.mlp.${name}_proj`, x));
    return linear(`${block}.mlp.down_proj`, gate.map((g, i) => g / (1 + Math.exp(-g)) * up[i]));
  },
  extra(block, stream) {
    const gelu = (x) => x / 2 * (1 + Math.tanh(Math.sqrt(2 / Math.PI) * (x + 0.044715 * x ** 3)));
    const up = linear(`${block}.extra.up_proj`, norm(`${block}.extra_layernorm`, stream));
    return linear(`${block}.extra.down_proj`, up.map(gelu));
  },
};

/** That checkpoint's logits, in f64 and without any of the project's forward pass. */
export function toyLogits(tokens) {
  let stream = tokens.map((token) => part(TENSORS["model.embed_tokens.weight"].data, token, HIDDEN));
  for (const [layer, branches] of BLOCKS.entries()) {
    for (const branch of branches) {
      const block = `model.layers.${layer}`;
      const added = FEEDING[branch] ? stream.map((x) => FEEDING[branch](block, x)) : attend(block, branch, stream);
      stream = stream.map((x, t) => x.map((value, i) => value + added[t][i]));
    }
  }
  return stream.flatMap((x) => linear("lm_head", norm("model.norm", x)));
}
