/** Tiny models of the families whose blocks are not Llama's. Their weights follow from the tensors' names. */
import { join } from "node:path";
import { fileURLToPath } from "node:url";
import { crc32 } from "node:zlib";
import { range, sizeOf } from "../../base/array.ts";
import { readSafetensors, writeSafetensors } from "../../formats/safetensors.ts";
import { withNestedPrefix } from "../../models/checkpoint/names.ts";
import { tensorSources } from "../../models/families/layout.ts";
import { describeConfig } from "../../models/families/registry.ts";
import { configText } from "../../tasks/export/config_file.ts";
import { copyOfTinyModel } from "./tiny_models.ts";

/** The folder that tests/oracle/seeded_checkpoints.py writes. */
const FIXTURES = fileURLToPath(new URL("../fixtures/seeded", import.meta.url));

/** Every such model. One that is named like its `model_type` has widths that GGUF takes. */
export const SEEDED_MODELS = [...Deno.readDirSync(FIXTURES)]
  .flatMap(({ name }) => /^(.+)\.json$/.exec(name)?.[1] ?? []).sort();

/** What transformers was given, which is the script's `TOKENS`. */
export const SEEDED_TOKENS = range(70).map((i) => (37 * i * i + 11 * i + 5) % 260);

const LOGITS = new Map();
for (const name of SEEDED_MODELS) LOGITS.set(name, await readSafetensors(join(FIXTURES, `${name}.safetensors`)));

/** The logits that transformers gave every 16th word at each of those. */
export const seededLogits = (name) => LOGITS.get(name).logits.data;

/** The same words of all logits. */
export const recordedLogits = ({ data }) => data.filter((_, i) => i % 16 === 0);

const fixtureText = (name) => Deno.readTextFileSync(join(FIXTURES, `${name}.json`));

/** The `config` that transformers saved, and the `shapes` of its tensors. */
export const seededFixture = (name) => JSON.parse(fixtureText(name));

/** The function `seeded` of the script. */
export function seededTensor(name, shape) {
  const seed = crc32(name);
  const scramble = (x) => Math.imul(x ^ x >>> 16, 0x45d9f3b);
  const isDecay = name.endsWith("A_log");
  const data = new Float32Array(sizeOf(shape)).map((_, i) => {
    const noise = (scramble(scramble(seed + i)) >>> 8) / 2 ** 23 - 1;
    if (isDecay) return 3 * noise - 2;
    if (shape.length > 1) return 2 * noise / Math.sqrt(shape.at(-1));
    return (0.5 * noise + Number(!name.endsWith("bias"))) / (name.includes("q_norm") ? 4 : 1);
  });
  return { data, shape };
}

/** A new folder with the model, after `edit` has changed its `config` and `tensors` in place. */
export async function seededModel(name, edit = (_model) => {}) {
  const [folder, { config, shapes }] = [await copyOfTinyModel("llama3"), seededFixture(name)];
  const tensors = Object.fromEntries(Object.entries(shapes).map(([key, shape]) => [key, seededTensor(key, shape)]));
  edit({ config, tensors });
  await Deno.writeTextFile(
    join(folder, "config.json"),
    configText(config, /"config": (.*), "shapes"/.exec(fixtureText(name))[1]),
  );
  await writeSafetensors(join(folder, "model.safetensors"), tensors);
  return folder;
}

/** `seededModel` with some other sizes in the config of its language model. */
export function resizedModel(name, sizes) {
  return seededModel(name, ({ config, tensors }) => {
    Object.assign(config.text_config ?? config, sizes);
    const { decoder, layout } = describeConfig(config);
    // Stacks that may be transposed are so in the model that is named like its family.
    const linears = layout.linears.map((module) => module.mayBeTransposed ? { ...module, transposed: true } : module);
    const storedLayout = withNestedPrefix({ ...layout, linears }, Object.keys(tensors));
    for (const { name, storedShape } of tensorSources(decoder, storedLayout).values()) {
      if (name in tensors) tensors[name] = seededTensor(name, storedShape);
    }
  });
}

const withoutKeys = (...keys) => Object.fromEntries(keys.map((key) => [key, undefined]));

/** Models with other blocks than a seeded one, which llama.cpp and mlx-lm build with other code. */
export const VARIANTS = {
  "granite4-attention": ["granitemoehybrid", {
    layer_types: ["attention", "attention"],
    position_embedding_type: "rope",
    intermediate_size: 64,
    num_local_experts: 0,
    num_experts_per_tok: 0,
  }],
  "nemotron_h-dense": ["nemotron_h", {
    hybrid_override_pattern: "M-*",
    ...withoutKeys("num_experts_per_tok", "n_routed_experts", "n_group", "topk_group"),
  }],
};

/** A new folder with one of the `VARIANTS`, and with some other `sizes` in its config. */
export function variantModel(variant, sizes = {}) {
  const [name, keys] = VARIANTS[variant];
  return seededModel(name, ({ config, tensors }) => {
    const { decoder, layout } = describeConfig(Object.assign(config, keys, sizes));
    for (const name of Object.keys(tensors)) delete tensors[name];
    for (const [tensor, { name, storedShape }] of tensorSources(decoder, layout)) {
      if (tensor !== "head.weight" || !decoder.tied) tensors[name] = seededTensor(name, storedShape);
    }
  });
}

/** Sizes at which a block of 256 spans several of a delta net's heads, and those have another order in llama.cpp. */
export const WIDE_DELTA = { linear_num_key_heads: 2, linear_num_value_heads: 16 };
