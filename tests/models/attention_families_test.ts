/** gpt-oss and DeepSeek-V3 in the forms in which they are published, and what is special about their attention. */
import assert from "node:assert/strict";
import { range, sizeOf, sumOf } from "../../base/array.ts";
import { Random } from "../../base/random.ts";
import { createCpuBackend } from "../../kernels/cpu/backend.ts";
import { compute } from "../../kernels/transfer.ts";
import { tensorSources } from "../../models/families/layout.ts";
import { describeConfig } from "../../models/families/registry.ts";
import { BlockPass } from "../../models/forward.ts";
import { loadBlock } from "../../models/load_block.ts";
import { loadPositions } from "../../models/positions.ts";
import { assertNear, gaussian } from "../support/numbers.ts";
import { seededModel, seededTensor } from "../support/seeded_models.ts";
import { assertRefused, assertSameTensors, openFolder } from "./support.ts";

const E2M1 = [0, 0.5, 1, 1.5, 2, 3, 4, 6];

/** Random MXFP4 for a stack of experts, and the transposed stack `[experts, in, out]` that it stands for. */
function mxfp4Stack(name, [experts, inputs, outputs]) {
  const random = new Random(0, name);
  const bytes = (shape, next) => ({ data: Uint8Array.from(range(sizeOf(shape)), next), shape });
  const blocks = bytes([experts, outputs, inputs / 32, 16], () => random.below(256));
  const scales = bytes([experts, outputs, inputs / 32], () => 120 + random.below(4));
  const data = Float32Array.from(range(experts * inputs * outputs), (i) => {
    const expert = Math.floor(i / outputs / inputs);
    const place = (expert * outputs + i % outputs) * inputs + Math.floor(i / outputs) % inputs;
    const code = blocks.data[place >> 1] >> 4 * (place & 1) & 15;
    return (code & 8 ? -1 : 1) * E2M1[code & 7] * 2 ** (scales.data[place >> 5] - 127);
  });
  return { blocks, scales, values: { data, shape: [experts, inputs, outputs] } };
}

Deno.test("gpt-oss's MXFP4 stacks, which are not transposed, are the same model as their unquantized form", async () => {
  const withStacks = (isQuantized) =>
    seededModel("gpt_oss", ({ config, tensors }) => {
      if (isQuantized) config.quantization_config = { quant_method: "mxfp4" };
      for (const name of Object.keys(tensors).filter((name) => /experts\.\w+_proj$/.test(name))) {
        const { blocks, scales, values } = mxfp4Stack(name, tensors[name].shape);
        delete tensors[name];
        Object.assign(
          tensors,
          isQuantized ? { [`${name}_blocks`]: blocks, [`${name}_scales`]: scales } : { [name]: values },
        );
      }
    });
  using quantized = await openFolder(await withStacks(true));
  using plain = await openFolder(await withStacks(false));
  assert.deepEqual(quantized.sourceQuantization.formats, ["mxfp4"]);
  assert.deepEqual(quantized.shapes, plain.shapes);
  for (const [name, [rows]] of plain.shapes) {
    const whole = (await plain.read(name)).data;
    assertNear((await quantized.read(name)).data, whole, 0, name);
    const width = whole.length / rows;
    assertNear((await plain.read(name, [1, 3])).data, whole.subarray(width, 3 * width), 0, name);
  }
});

Deno.test("case: a NaN in a transposed stack, or among stacked biases, is named with its place", async () => {
  using model = await openFolder(
    await seededModel("gpt_oss", ({ tensors }) => {
      tensors["model.layers.1.mlp.experts.gate_up_proj"].data[(2 * 64 + 5) * 64 + 23] = NaN;
      tensors["model.layers.1.mlp.experts.gate_up_proj_bias"].data[3 * 64 + 8] = Infinity;
    }),
  );
  await assertRefused(model.read("blocks.1.expert.2.expertUp.weight"), /gate_up_proj".* NaN at \[2, 5, 23\]/);
  await assertRefused(model.read("blocks.1.expert.3.expertGate.bias"), /proj_bias".* Infinity at \[3, 8\]/);
});

Deno.test("DeepSeek's auto_map and the layer after its last block are no obstacle", async () => {
  using plain = await openFolder(await seededModel("deepseek_v3"));
  using published = await openFolder(
    await seededModel("deepseek_v3", ({ config, tensors }) => {
      config.auto_map = {
        AutoConfig: "configuration_deepseek.DeepseekV3Config",
        AutoModel: "modeling_deepseek.DeepseekV3Model",
        AutoModelForCausalLM: "modeling_deepseek.DeepseekV3ForCausalLM",
      };
      for (const module of ["eh_proj", "embed_tokens", "shared_head.head", "mlp.gate", "self_attn.kv_b_proj"]) {
        tensors[`model.layers.2.${module}.weight`] = seededTensor(module, [8, 8]);
      }
    }),
  );
  await assertSameTensors(published, plain);
});

Deno.test("a DeepSeek that an earlier mlx-lm saved, with stacked experts and kv_b_proj whole, is read", async () => {
  using plain = await openFolder(await seededModel("deepseek_v3"));
  using saved = await openFolder(
    await seededModel("deepseek_v3", ({ tensors }) => {
      for (const module of ["gate_proj", "up_proj", "down_proj"]) {
        const names = range(4).map((expert) => `model.layers.1.mlp.experts.${expert}.${module}.weight`);
        const data = Float32Array.from(names.flatMap((name) => [...tensors[name].data]));
        tensors[`model.layers.1.mlp.switch_mlp.${module}.weight`] = { data, shape: [4, ...tensors[names[0]].shape] };
        for (const name of names) delete tensors[name];
      }
    }),
  );
  await assertSameTensors(saved, plain);
});

Deno.test("the descriptions of the published models have their published numbers of parameters", () => {
  const parametersOf = (config) => {
    const { decoder, layout } = describeConfig(config);
    return sumOf([...tensorSources(decoder, layout).values()], ({ shape }) => sizeOf(shape));
  };
  assert.equal(parametersOf({ model_type: "gpt_oss" }), 116_829_156_672);
  assert.equal(parametersOf({ model_type: "gpt_oss", num_hidden_layers: 24, num_local_experts: 32 }), 20_914_757_184);
  assert.equal(Math.round(parametersOf({ model_type: "deepseek_v3" }) / 1e9), 671);
});

Deno.test("in latent attention, the KV quantizer rounds the latent and the keys' shared channels", async () => {
  await using backend = createCpuBackend();
  using model = await openFolder(await seededModel("deepseek_v3"));
  const { decoder } = model;
  using weights = await loadBlock(backend, { model, scheme: {} }, 0);
  using positions = loadPositions(backend, decoder, 1);
  const { latent, key, value } = await compute(backend, (graph, put) => {
    const pass = new BlockPass(graph, { decoder, layer: 0, weights, scheme: { kv: { bits: 2, clip: 1 } }, positions });
    pass.run(put(gaussian("stream", 1, decoder.hidden)));
    return { latent: pass.seen.sites.kvLatent.input, ...pass.seen.heads.stored };
  });
  const levelsIn = (values) => new Set(values).size;
  assert(levelsIn(latent.data) <= 4 && levelsIn(key.data.slice(64, 80)) <= 4);
  assert(levelsIn(key.data.slice(0, 64)) > 4 && levelsIn(value.data.slice(0, 32)) > 4);
});
