import assert from "node:assert/strict";
import { join } from "node:path";
import { rowsOf } from "../../base/array.ts";
import { silent } from "../../base/reporter.ts";
import { writeSafetensors } from "../../formats/safetensors.ts";
import { openDevice } from "../../kernels/device.ts";
import { checkWeights, describeCheckpoint } from "../../models/checkpoint/checkpoint.ts";
import { openModelFiles } from "../../models/checkpoint/model_files.ts";
import { logitsOf } from "../../models/head.ts";
import { resourceLimitsOf } from "../../workflow/machine.ts";
import { assertNear } from "../support/numbers.ts";
import { recorder } from "../support/runs.ts";
import { tinyModel } from "../support/tiny_models.ts";
import { adapterAlone, ADAPTERS, CONFIG, recordedFor, TENSORS } from "./adapters.ts";
import {
  assertRefused,
  assertSameTensors,
  editJson,
  editTensors,
  openFolder,
  renaming,
  withTensors,
} from "./support.ts";

const STILL_TIED = /^(conv1d|fused-bias|tied-tokens|tied-shrunk-tokens|tied-kept)/;
const Q = "base_model.model.model.layers.0.self_attn.q_proj";

/** The refusal must come from the configs and the adapter's header, before the base's weights are touched. */
async function assertRefusedEarly(model, message) {
  await assertRefused(openModelFiles({ model }, { reporter: silent }).then(describeCheckpoint), message);
}

async function withAdapterTensors(name, edit, changes = {}) {
  const folder = await adapterAlone(name, changes);
  await editTensors(join(folder, TENSORS), edit);
  return folder;
}

Deno.test("case: each kind of LoRA gives peft's logits", async ({ step }) => {
  await using device = await openDevice("cpu", resourceLimitsOf({}));
  for (const name of ADAPTERS) {
    await step(name, async () => {
      const folder = await adapterAlone(name);
      const reporter = recorder();
      const { tokens, logits } = await recordedFor(name);
      using model = await openFolder(folder);
      assertNear(
        (await logitsOf(device.backend, { model, scheme: {} }, [...tokens.data])).data,
        logits.data,
        2e-5,
        name,
      );
      const early = await describeCheckpoint(await openModelFiles({ model: folder }, { reporter }), reporter);
      const sizes = [early.decoder.vocabulary, model.decoder.vocabulary, model.config.vocab_size];
      assert.deepEqual(sizes, Array(3).fill(logits.shape[1]));
      assert.deepEqual([model.decoder.tied, reporter.warnings], [STILL_TIED.test(name), []]);
      for (const [tensor, shape] of model.shapes) {
        const whole = await model.read(tensor);
        assert.deepEqual(whole.shape, shape);
        assertNear((await model.read(tensor, [4, 11])).data, rowsOf(whole, 4, 11).data, 1e-6, tensor);
        await assert.rejects(model.read(tensor, [0, shape[0] + 1]), RangeError);
      }
    });
  }
});

Deno.test("a table of several pieces is merged in each, and DoRA measures its columns over all", async () => {
  const rows = 30000;
  const width = 36;
  const wave = (shape, step) => ({
    data: new Float32Array(shape[0] * shape[1]).map((_, i) => Math.sin(step * i)),
    shape,
  });
  const table = wave([rows, width], 1);
  const a = wave([2, rows], 0.3);
  const b = wave([width, 2], 0.7);
  const folder = await withTensors("qwen3", (tensors) => {
    tensors["model.embed_tokens.weight"] = tensors["lm_head.weight"] = table;
  });
  await editJson(join(folder, "config.json"), { vocab_size: rows });
  await adapterAlone("tables-dora", { target_modules: ["embed_tokens"] }, folder);
  await writeSafetensors(join(folder, TENSORS), {
    "model.embed_tokens.lora_embedding_A": a,
    "model.embed_tokens.lora_embedding_B": b,
    "model.embed_tokens.lora_magnitude_vector": { data: new Float32Array(width).fill(100), shape: [width] },
  });
  const sums = table.data.map((value, i) => {
    const row = Math.floor(i / width);
    const column = i % width;
    return value + 2.5 * (a.data[row] * b.data[2 * column] + a.data[rows + row] * b.data[2 * column + 1]);
  });
  const squares = new Float64Array(width);
  sums.forEach((value, i) => squares[i % width] += value ** 2);
  using model = await openFolder(folder);
  assertNear((await model.read("embedding")).data, sums.map((x, i) => 100 * x / Math.sqrt(squares[i % width])), 1e-5);
});

Deno.test("case: wrappers and the adapter's own name in its tensors' names change nothing", async () => {
  const renames = [
    (name) => `_orig_mod.module.${name}`.replace(/layers\.\d/, "$&._fsdp_wrapped_module._checkpoint_wrapped_module"),
    (name) => name.replace("base_model.model.", ""),
    (name) => name.replace(/lora_(A|B|embedding_[AB])|modules_to_save/, "$&.default"),
    (name) => name.replace("lora_magnitude_vector", "$&.default.weight"),
  ];
  for (const name of ["tables-dora", "grown"]) {
    using original = await openFolder(await adapterAlone(name));
    for (const rename of renames) {
      using model = await openFolder(await withAdapterTensors(name, renaming(rename)));
      await assertSameTensors(model, original);
    }
  }
});

Deno.test("Python's spellings of a pattern, and keys that are off, change nothing", async () => {
  using original = await openFolder(await adapterAlone("fused-dora"));
  const changes = { target_modules: String.raw`\Amodel\.(?P<any>.{,40})(qkv|gate_up)_proj\Z`, later: null, other: [] };
  using model = await openFolder(await adapterAlone("fused-dora", changes));
  await assertSameTensors(model, original);
});

Deno.test("a targeted module without tensors stays as it is, with a warning", async () => {
  const folder = await withAdapterTensors("all-linear", (tensors) => {
    for (const factor of "AB") delete tensors[`${Q}.lora_${factor}.weight`];
  }, { target_modules: "all-linear" });
  const reporter = recorder();
  await describeCheckpoint(await openModelFiles({ model: folder }, { reporter }), reporter);
  assert.match(reporter.warnings.join(), /lacks "model.layers.0.self_attn.q_proj", which its config targets/);
  using model = await openFolder(folder);
  using base = await openFolder(await tinyModel("llama2"));
  assert.deepEqual(await model.read("blocks.0.q.weight"), await base.read("blocks.0.q.weight"));
  assert.notDeepEqual(await model.read("blocks.1.q.weight"), await base.read("blocks.1.q.weight"));
});

Deno.test("case: an adapter that would not be merged exactly is refused by its key, and its base can be had", async () => {
  const cases = [
    ...["ADALORA", "IA3", "PROMPT_TUNING"].map((type) => [{ peft_type: type }, `peft_type is "${type}"`]),
    ...["pissa", "pissa_niter_4", "OLoRA", "loftq", "corda", "astra", "lora_ga", "next"]
      .map((start) => [{ init_lora_weights: start }, `init_lora_weights is "${start}"`]),
    [{ task_type: "SEQ_CLS" }, 'task_type is "SEQ_CLS"'],
    [{ alora_invocation_tokens: [5] }, '"alora_invocation_tokens".*only after those tokens'],
    [{ layer_replication: [[0, 2], [1, 2]] }, '"layer_replication".*merge_and_unload'],
    [{ target_parameters: ["experts"] }, '"target_parameters"'],
    [{ use_qalora: true }, '"use_qalora"'],
    [{ use_next: true }, '"use_next" is not supported'],
    [{ r: 0 }, "r cannot be 0"],
    [{ target_modules: null }, "target_modules is missing"],
    [{ alpha_pattern: { "(": 1 } }, String.raw`the pattern "\(" cannot be read`],
  ];
  using base = await openFolder(await tinyModel("llama2"));
  for (const [changes, message] of cases) {
    const folder = await adapterAlone("all-linear", changes);
    await assertRefusedEarly(folder, new RegExp(`^${CONFIG} of .*: ${message}.*--no-adapter`));
    using alone = await openFolder(folder, false);
    assert.deepEqual(alone.files, base.files);
  }
});

Deno.test("case: tensors at odds with the adapter's config or its base are refused by name", async () => {
  const keep = () => {};
  const without = (pattern) => (tensors) => Object.keys(tensors).forEach((n) => pattern.test(n) && delete tensors[n]);
  const setA = (data, shape) => (tensors) => tensors[`${Q}.lora_A.weight`] = { data, shape };
  const cases = [
    ["all-linear", without(/./), {}, /holds no tensors/],
    ["all-linear", without(/0.self_attn.q_proj.lora_B/), {}, /lacks "model.layers.0.self_attn.q_proj.lora_B.weight"/],
    ["all-linear", setA(new Float32Array(), [0]), {}, /q_proj.lora_A.weight" has the shape \[0\].*ZeRO-3/],
    ["all-linear", setA(new Int8Array(96), [2, 48]), {}, /lora_A.weight" has the type I8/],
    ["all-linear", (t) => t[`${Q}.lora_A.other.weight`] = t[`${Q}.lora_A.weight`], {}, /one tensor twice/],
    ["all-linear", keep, { r: 4 }, /has the shape \[48, 2\], but its config and its base imply \[48, 4\]/],
    ["all-linear", keep, { base_model_name_or_path: await tinyModel("mistral") }, /has the shape/],
    ["all-linear", keep, { use_dora: true }, /lacks ".*lora_magnitude_vector"/],
    ["all-linear", keep, { lora_bias: true }, /lora_bias gives ".*q_proj" a bias/],
    ["all-linear", keep, { exclude_modules: ".*1.mlp.up_proj" }, /no place for ".*1.mlp.up_proj.lora_A.weight"/],
    ["all-linear", keep, { modules_to_save: ["lm_head"] }, /lacks "lm_head.weight"/],
    ["one-layer", keep, { layers_to_transform: 0, layers_pattern: null }, /no place for ".*layers.1.self_attn/],
    ["fused-dora", keep, { use_dora: false }, /no place for ".*lora_magnitude_vector"/],
    ["biases", keep, { lora_bias: false }, /no place for ".*lora_B.bias"/],
    ["grown", without(/embed_tokens/), {}, /275 tokens and its base 272, but it lacks "model.embed_tokens.weight"/],
    ["tied-tokens", keep, { trainable_token_indices: [9, 272] }, /trains token 272/],
  ];
  for (const [name, edit, changes, message] of cases) {
    await assertRefusedEarly(await withAdapterTensors(name, edit, changes), message);
  }
});

Deno.test("a NaN in an adapter, or an overflow in the sum, is named", async () => {
  const nan = await withAdapterTensors("all-linear", (tensors) => tensors[`${Q}.lora_A.weight`].data[50] = NaN);
  const cases = [[nan, /lora_A.weight.*NaN at \[1, 2\]/], [
    await adapterAlone("mica", { lora_alpha: 1e60 }),
    /Merging/,
  ]];
  for (const [folder, message] of cases) {
    using model = await openFolder(folder);
    await assertRefused(checkWeights(model), message);
  }
});
