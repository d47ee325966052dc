import assert from "node:assert/strict";
import { dirname, join, relative } from "node:path";
import { openCheckpoint } from "../../models/checkpoint/checkpoint.ts";
import { openModelFiles } from "../../models/checkpoint/model_files.ts";
import { exportModel, runPipeline } from "../../mod.ts";
import { flagsOf } from "../../tasks/cli/command_line.ts";
import { programOf } from "../../tasks/cli/verb.ts";
import { pipelineVerb } from "../../tasks/pipeline/command.ts";
import { MAIN, MockHub, OTHER } from "../support/mock_hub.ts";
import { assertNear } from "../support/numbers.ts";
import { quickOptions, ran, recorder, tempFolder } from "../support/runs.ts";
import { copyOfTinyModel, tinyModel } from "../support/tiny_models.ts";
import { adapterAlone, adapterBeside, CONFIG, TENSORS } from "./adapters.ts";
import { assertRefused, assertSameTensors, editJson, editTensors, openFolder, withConfig } from "./support.ts";

const namesIn = (folder) => [...Deno.readDirSync(folder)].map(({ name }) => name);

function upload(hub, id, folder, commit = MAIN) {
  for (const name of namesIn(folder)) hub.put(id, name, Deno.readFileSync(join(folder, name)), commit);
}

async function warningsOf(model) {
  const reporter = recorder();
  await openModelFiles({ model }, { reporter });
  return reporter.warnings.join("\n");
}

Deno.test("case: a base may lie beside its adapter, or be named from here or from the adapter's folder", async () => {
  using expected = await openFolder(await adapterAlone("mica"));
  using plain = await openFolder(await tinyModel("mistral"));
  const base = await copyOfTinyModel("mistral");
  const folders = [
    await adapterBeside("mica"),
    await adapterAlone("mica", { base_model_name_or_path: relative(".", base), revision: "ignored" }),
    await adapterAlone("mica", { base_model_name_or_path: ".." }, join(base, "tuned")),
    await adapterAlone("mica", { base_model_name_or_path: "../mistral" }, join(dirname(base), "tuned")),
  ];
  for (const folder of folders) {
    using model = await openFolder(folder);
    await assertSameTensors(model, expected);
    using alone = await openFolder(folder, false);
    await assertSameTensors(alone, plain);
  }
});

Deno.test("case: an adapter on the hub gets its base at the revision that it names", async () => {
  await using hub = new MockHub();
  hub.refs.v2 = OTHER;
  upload(hub, "owner/base", await tinyModel("qwen3"));
  upload(hub, "owner/base", await tinyModel("mistral"), OTHER);
  const named = { base_model_name_or_path: "owner/base", revision: "v2" };
  upload(hub, "owner/alone", await adapterAlone("mica", named));
  const withOthers = await adapterBeside("mica", named);
  await editTensors(join(withOthers, "model.safetensors"), (tensors) => tensors["model.norm.weight"].data.fill(3));
  upload(hub, "owner/both", withOthers);
  upload(hub, "owner/beside", await adapterBeside("mica", { base_model_name_or_path: "owner/gone" }));

  using expected = await openFolder(await adapterAlone("mica"));
  for (const model of ["owner/alone", "owner/both", await adapterAlone("mica", named), "owner/beside"]) {
    assert.doesNotMatch(hub.messages.join(), /beside/);
    using checkpoint = await openCheckpoint(await openModelFiles({ model }, hub.options()));
    await assertSameTensors(checkpoint, expected);
  }
  assert.match(hub.messages.join(), /owner\/gone.*beside the adapter are taken for its base/);
});

Deno.test("case: a base that is missing, quantized or itself adapted is refused with the key to change", async () => {
  const quantized = await withConfig("mistral", { quantization_config: { load_in_4bit: true } });
  await editTensors(join(quantized, "model.safetensors"), (tensors) => {
    tensors["model.layers.0.mlp.up_proj.weight"] = { data: new Uint8Array(8), shape: [8, 1] };
  });
  const cases = [
    [null, /names no base/],
    [join(tempFolder(), "gone"), /base ".*gone" cannot be used. There is no folder/],
    [tempFolder(), /has no config.json/],
    [quantized, /already quantized \(with "bitsandbytes"/],
    [await adapterBeside("velora"), /adapter of its own/],
  ];
  for (const [name, message] of cases) {
    const refusal = openFolder(await adapterAlone("mica", { base_model_name_or_path: name }));
    await assertRefused(refusal, message);
    await assertRefused(refusal, /Set base_model_name_or_path/);
  }
});

Deno.test("case: half an adapter, or a pickled one, is never passed over in silence", async () => {
  const cases = [
    [TENSORS, "adapter_model.bin", /adapter_model.bin, a format that can run code/],
    [TENSORS, "other", /but no adapter_model.safetensors/],
    [CONFIG, "other", /has adapter_model.safetensors but no adapter_config.json/],
  ];
  for (const [from, to, message] of cases) {
    const folder = await adapterBeside("mica");
    Deno.renameSync(join(folder, from), join(folder, to));
    await assertRefused(openFolder(folder), message);
    using _base = await openFolder(folder, false);
  }
});

Deno.test("adapters in subfolders are named", async () => {
  const run = tempFolder();
  const base = await copyOfTinyModel("mistral");
  for (const folder of [run, base]) await adapterAlone("mica", {}, join(folder, "checkpoint-500"));
  await assertRefused(openFolder(run), /is no model, but has adapters in "checkpoint-500"/);
  assert.match(await warningsOf(base), /taken as it is.*"checkpoint-500"/);
});

Deno.test("an adapter's tokenizer and generation files come before its base's, and are not mixed with them", async () => {
  const base = await copyOfTinyModel("mistral");
  const folder = await adapterAlone("mica", { base_model_name_or_path: base });
  const files = ["tokenizer.json", "tokenizer_config.json", "chat_template.jinja", "generation_config.json"];
  for (const file of files.slice(2)) Deno.writeTextFileSync(join(base, file), "{}");
  const holdersAfter = async (added, adapter = true) => {
    for (const file of added) Deno.writeTextFileSync(join(folder, file), "{}");
    const opened = await openModelFiles({ model: folder, adapter }, { reporter: recorder() });
    return await Array.fromAsync(files, (file) => opened.find(file).then((path) => path && dirname(path)));
  };
  Deno.mkdirSync(join(base, "additional_chat_templates/tool_use.jinja"), { recursive: true });
  const templates = async () =>
    (await openModelFiles({ model: folder }, { reporter: recorder() })).list("additional_chat_templates");
  assert.deepEqual([await holdersAfter([]), await templates()], [[base, base, base, base], ["tool_use.jinja"]]);
  assert.deepEqual(await holdersAfter([files[1], files[3]]), [base, folder, undefined, folder]);
  assert.deepEqual(await templates(), []);
  assert.deepEqual(await holdersAfter(["tokenizer.model"]), [undefined, folder, undefined, folder]);
  assert.deepEqual(await holdersAfter([files[0], files[2]]), [folder, folder, folder, folder]);
  assert.deepEqual(await holdersAfter([], false), [base, base, base, base]);
});

Deno.test("a config.json beside an adapter without weights gives way to the base's, with a warning if it differs", async () => {
  const folder = await adapterAlone("mica");
  const path = join(folder, "config.json");
  Deno.copyFileSync(join(await tinyModel("mistral"), "config.json"), path);
  await editJson(path, { quantization_config: { load_in_4bit: true }, use_cache: false });
  assert.equal(await warningsOf(folder), "");
  await editJson(path, { sliding_window: 3 });
  assert.match(await warningsOf(folder), /config.json of .* differs from its base's/);
  using model = await openFolder(folder);
  assert.equal(model.config.sliding_window, 7);
});

Deno.test("a run's keys follow what the adapter does, and --no-adapter has the keys of the base", async () => {
  const model = await adapterBeside("biases");
  const options = await quickOptions("llama-biased", { rotation: "none", bits: "w16" });
  const dense = ({ perplexity }) => perplexity.held.dense;
  const plain = await runPipeline(options);
  const alone = await runPipeline({ ...options, model, adapter: false });
  assert.deepEqual([ran(alone), dense(alone)], [[], dense(plain)]);
  const flags = programOf("pipeline", pipelineVerb("pipeline", "")).parse(flagsOf(alone.options), { from: "user" });
  assert.equal(flags.opts().adapter, false);

  const scores = [dense(plain), dense(await runPipeline({ ...options, model }))];
  await editJson(join(model, CONFIG), { lora_dropout: 0.3, base_model_name_or_path: "moved" });
  assert.deepEqual(ran(await runPipeline({ ...options, model })), []);
  await editJson(join(model, CONFIG), { lora_alpha: 1 });
  scores.push(dense(await runPipeline({ ...options, model })));
  await editTensors(join(model, TENSORS), (tensors) => Object.values(tensors).at(-1).data.fill(0.5));
  scores.push(dense(await runPipeline({ ...options, model })));
  assert.equal(new Set(scores).size, 4);
});

Deno.test("case: an export holds the merged model and no adapter", async () => {
  for (const model of [await adapterBeside("biases"), await adapterAlone("grown")]) {
    const options = await quickOptions(model, { rotation: "quarot", online: "none", bits: "w16" });
    const out = join(tempFolder(), "out");
    const { perplexity } = await exportModel({ ...options, format: "hf", out });
    assert.deepEqual(namesIn(out).filter((name) => name.includes("adapter")), []);
    const again = await runPipeline({ ...options, model: out, rotation: "none" });
    assertNear([again.perplexity.held.dense], [perplexity.held.dense], 1e-4);
  }
});

Deno.test("an export never replaces the base of its adapter", async () => {
  const out = join(tempFolder(), "out");
  const options = await quickOptions("mistral", { rotation: "none", bits: "w16", format: "hf", out });
  await exportModel(options);
  const model = await adapterAlone("mica", { base_model_name_or_path: out });
  await assertRefused(exportModel({ ...options, model }), /would hold .*model.safetensors, which the run uses/);
});

Deno.test("shards on the hub need no index either", async () => {
  await using hub = new MockHub();
  const folder = await copyOfTinyModel("llama2");
  Deno.removeSync(join(folder, "model.safetensors.index.json"));
  upload(hub, "owner/name", folder);
  using expected = await openFolder(await tinyModel("llama2"));
  for (const variables of [{}, { HF_HUB_OFFLINE: "1" }]) {
    using model = await openCheckpoint(await openModelFiles({ model: "owner/name" }, hub.options(variables)));
    await assertSameTensors(model, expected);
  }
});
