/** The checkpoints of the integer presets for vLLM. tests/oracle/vllm/run.ts gives such files to vLLM itself. */
import assert from "node:assert/strict";
import { join } from "node:path";
import { readSafetensors } from "../../../formats/safetensors.ts";
import { assertNear } from "../../support/numbers.ts";
import { seededModel } from "../../support/seeded_models.ts";
import { assertScoresOfEval, compared, NEAREST } from "../compare/support.ts";
import { exported, readJsonIn, wideModel, withNetwork } from "./support.ts";

const model = await wideModel("llama3", { intermediate_size: 128 });
const DYNAMIC = { type: "int", symmetric: true, dynamic: true };
const BY_TOKEN = { ...DYNAMIC, num_bits: 8, strategy: "token" };

/** For each preset: the library's format, the activations, and the command that makes vLLM quantize those. */
const CASES = {
  w4a16: ["pack-quantized", null, "vllm serve ."],
  w8a8: ["int-quantized", BY_TOKEN, "vllm serve ."],
  w4a8: ["pack-quantized", BY_TOKEN, "VLLM_STRICT_QUANT_SCHEME=1 vllm serve . --linear-backend humming"],
  w4a4: [
    "pack-quantized",
    { ...DYNAMIC, num_bits: 4, strategy: "group", group_size: 64 },
    "vllm serve . --linear-backend humming",
  ],
};

for (const [preset, [format, activations, command]] of Object.entries(CASES)) {
  Deno.test(`${preset} has the scheme that vLLM wants, and reads back as it was scored`, async () => {
    const { out, result } = await exported(undefined, { model, preset, online: "none", ...NEAREST });
    const config = (await readJsonIn(out, "config.json")).quantization_config;
    assert.equal(config.format, format);
    assert.deepEqual(Object.values(config.config_groups).map((group) => group.input_activations), [activations]);
    assert(Deno.readTextFileSync(join(out, "README.md")).includes(`# or: ${command}\n`));
    assertScoresOfEval((await compared(model, [out])).files[0], result, 0.02);
  });
}

Deno.test("the blocks' Hadamard matrix is stored in each block, and transformers is made to refuse the model", async () => {
  const options = { model, preset: "w4a4", ...NEAREST };
  const { out, result } = await exported(undefined, options);
  const stored = await readSafetensors(join(out, "model.safetensors"));
  const applied = await withNetwork(options, ({ model }) => model.read("blocks.1.online.qkv.blocks"));
  for (const layer of [0, 1]) {
    assertNear(
      stored[`model.layers.${layer}.mlp.down_proj.blocks_input.weight`].data,
      applied.data.map((x) => 8 * x),
      0,
    );
  }
  const { config_groups: groups, transform_config: transforms } =
    (await readJsonIn(out, "config.json")).quantization_config;
  assert.equal(transforms.config_groups.blocks.head_dim, 64);
  assert.match(groups.group_0.requires, /vLLM/);
  assert.deepEqual(result.export.consumers, ["vLLM"]);
});

Deno.test("a transform's patterns fit the layers that have it, and none in other blocks or in a tower", async () => {
  const options = { model: await seededModel("gemma4-experts"), preset: "w4a8", ...NEAREST };
  const { out } = await exported(undefined, options);
  const [{ targets, ignore }] =
    (await readJsonIn(out, "config.json")).quantization_config.transform_config.config_groups.blocks.apply;
  const fits = (patterns, name) => patterns.some((pattern) => RegExp(`^${pattern.slice(3)}`).test(name));
  const isTransformed = (name) => fits(targets, name) && !fits(ignore, name);
  const inBlock = (layer, module) => isTransformed(`model.language_model.layers.${layer}.${module}`);
  await withNetwork(options, ({ model: { shapes } }) => {
    const atO = [0, 1].map((layer) => shapes.has(`blocks.${layer}.online.o.blocks`));
    assert.deepEqual(atO, [false, true]);
    assert.deepEqual([0, 1].map((layer) => inBlock(layer, "self_attn.o_proj")), atO);
  });
  assert(inBlock(0, "mlp.down_proj") && !inBlock(0, "experts.0.down_proj"));
  // vLLM gives this block a value projection that the checkpoint lacks, and wants the same transform before it.
  assert(inBlock(1, "self_attn.v_proj"));
  assert(!isTransformed("model.vision_tower.encoder.layers.0.mlp.down_proj"));
});

Deno.test("Ministral 3's scaling of queries is also under the key at which vLLM looks for it", async () => {
  const { out } = await exported(undefined, {
    model: await seededModel("ministral3-nested"),
    preset: "w4a16",
    ...NEAREST,
  });
  const { llama_4_scaling: scaling } = (await readJsonIn(out, "config.json")).text_config;
  assert.deepEqual(scaling, { beta: 0.3, original_max_position_embeddings: 16 });
});

Deno.test("patterns fit the names that vLLM gives to Mamba's layers and to a gate that the experts lack", async () => {
  const cases = { granitemoehybrid: ["mamba.in_proj", "mixer.in_proj"], nemotron_h: ["mixer.experts.0.None"] };
  for (const [name, modules] of Object.entries(cases)) {
    const { out } = await exported(undefined, { model: await seededModel(name), preset: "w4a8", ...NEAREST });
    const groups = Object.values((await readJsonIn(out, "config.json")).quantization_config.config_groups);
    const patterns = groups.flatMap(({ targets }) => targets).map((target) => RegExp(`^${target.slice(3)}`));
    for (const module of modules) assert(patterns.some((pattern) => pattern.test(`model.layers.0.${module}`)), module);
  }
});
