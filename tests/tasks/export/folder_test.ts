import assert from "node:assert/strict";
import { createHash } from "node:crypto";
import { dirname, join } from "node:path";
import { silent } from "../../../base/reporter.ts";
import { perform } from "../../../tasks/cli/verb.ts";
import { exportModel } from "../../../tasks/export/export.ts";
import { OutputFolder } from "../../../tasks/export/output_folder.ts";
import { MockNfs } from "../../support/mock_nfs.ts";
import { copyOfTinyModel, tinyModel } from "../../support/tiny_models.ts";
import { tokenizerIn, withFiles } from "../../support/tokenizers.ts";
import { exported, newPath, QUICK, readJsonIn, scratch, writeText } from "./support.ts";
import task from "../../../tasks/export/command.ts";

const OPTIONS = { model: await tinyModel("llama2"), rotation: "none", bits: "w4", weights: "rtn" };
const names = (folder) => [...Deno.readDirSync(folder)].map(({ name }) => name).sort();
const refusal = (message) => ({ name: "InputError", message });

Deno.test("an export has the tokenizer, the config, a card with scores, and a true manifest", async () => {
  const { out, result } = await exported("onnx", OPTIONS, join(newPath(), "nested"));
  const expected = [
    "README.md",
    "config.json",
    "onnx",
    "scores.svg",
    "thinquant.json",
    "tokenizer.json",
    "tokenizer_config.json",
  ];
  assert.deepEqual([names(out), names(dirname(out))], [expected, ["nested"]]);
  const hashOf = (path) => createHash("sha256").update(Deno.readFileSync(path)).digest("hex");
  const { files, options, hashes } = await readJsonIn(out, "thinquant.json");
  assert.equal(Object.keys(files).length, 7);
  for (const [name, { sha256 }] of Object.entries(files)) assert.equal(hashOf(join(out, name)), sha256);
  const card = await Deno.readTextFile(join(out, "README.md"));
  const { dense, quantized } = result.perplexity["held-out"];
  const shard = names(OPTIONS.model).find((name) => name.endsWith(".safetensors"));
  assert.deepEqual([options.weights, hashes[`original ${shard}`]], ["rtn", hashOf(join(OPTIONS.model, shard))]);
  const facts = [dense.toFixed(3), quantized.toFixed(3), "--weights rtn"];
  for (const fact of facts) assert(card.includes(fact), `The card lacks ${fact}`);
});

Deno.test("an export keeps every token and template, also for a program that reads only two files", async () => {
  const files = {
    "special_tokens_map.json": { eos_token: "ab" },
    "added_tokens.json": { "<|unused|>": 272 },
    "generation_config.json": { top_k: 3 },
    "chat_template.jinja": "usual",
    "additional_chat_templates/tool_use.jinja": "tools",
  };
  const model = withFiles(await copyOfTinyModel("llama2"), files);
  const facts = async (folder) => {
    const tokenizer = await tokenizerIn(folder);
    const templates = Array.from((await tokenizer.chat()).templates, ([name, { source }]) => [name, source]);
    return [tokenizer.encode("<|unused|>"), tokenizer.named.eos_token, templates];
  };
  // "ab" must not come up in the text, since the model has no word for it.
  const text = withFiles(newPath(), { "digits.txt": "0123456789 ".repeat(20) });
  for (const format of ["hf", "compressed-tensors", "onnx"]) {
    const { out } = await exported(format, { ...OPTIONS, model, eval: [join(text, "digits.txt")] });
    for (const name of Object.keys(files)) {
      assert.deepEqual(Deno.readFileSync(join(out, name)), Deno.readFileSync(join(model, name)));
      if (format === "onnx") Deno.removeSync(join(out, name));
    }
    assert.deepEqual(await facts(out), [[272], "ab", [["default", "usual"], ["tool_use", "tools"]]]);
  }
});

Deno.test("on NFS an export leaves nothing behind, and moves one that a server has open", async () => {
  const out = join(newPath(), "out");
  using nfs = new MockNfs();
  await exported("onnx", OPTIONS, out);
  assert.deepEqual([names(dirname(out)), nfs.renamed > 0], [["out"], true]);
  using _served = await Deno.open(join(out, "onnx", "model_q4.onnx_data"));
  await exported("hf", OPTIONS, out);
  assert.deepEqual(names(out).filter((name) => /onnx|model/.test(name)), ["model.safetensors"]);
});

Deno.test("an export takes an empty folder or an earlier export, and never replaces a file of the user's", async () => {
  const out = newPath();
  await Deno.mkdir(out);
  await exported("onnx", OPTIONS, out);
  const mine = join(out, "model.safetensors");
  await Deno.writeTextFile(mine, "mine");
  await assert.rejects(exported("hf", OPTIONS, out), refusal(/holds "model.safetensors", which no export wrote/));
  await assert.rejects(exported("hf", OPTIONS, mine), refusal(/is not a folder/));
  await assert.rejects(exported("hf", OPTIONS, join(mine, "below")), refusal(/--out .*below/));
  await Deno.remove(mine);
  await exported("hf", OPTIONS, out);
  assert.deepEqual(names(out).filter((name) => /onnx|model|partial/.test(name)), ["model.safetensors"]);

  await assert.rejects(exported("onnx", { ...OPTIONS, model: out }, out), refusal(/which the run uses/));
  await assert.rejects(exported("hf", OPTIONS, await copyOfTinyModel("gpt2")), refusal(/holds "config.json"/));
  const parent = newPath();
  await assert.rejects(exported("hf", { ...OPTIONS, store: join(parent, "store") }, parent), refusal(/the run uses/));
});

Deno.test("an export that fails leaves the earlier one, and a file that changes meanwhile is kept", async () => {
  const { out } = await exported("hf", OPTIONS);
  const before = names(out);
  const whileWriting = (act) =>
    exportModel({ ...QUICK, ...OPTIONS, format: "onnx", out }, {
      reporter: { ...silent, progress: (label) => (label === "export" && act(), silent.progress()) },
    });
  const fill = () => assert.fail("No space left on device");
  await assert.rejects(whileWriting(fill), { name: "RunError", message: /disk of --out .* is full/ });
  assert.deepEqual(names(out), before);
  const edit = () => Deno.writeTextFileSync(join(out, "config.json"), "mine");
  await assert.rejects(whileWriting(edit), refusal(/holds "config.json", which has changed/));
  assert.deepEqual([names(out), Deno.readTextFileSync(join(out, "config.json"))], [before, "mine"]);
});

Deno.test("two exports never write to one folder, and what a killed one left is cleared", async () => {
  const out = newPath();
  let left;
  {
    await using folder = await OutputFolder.open(out);
    left = folder.path;
    await assert.rejects(exported("hf", OPTIONS, out), refusal(/Another export is writing/));
  }
  await Deno.mkdir(left, { recursive: true });
  await Deno.writeTextFile(join(left, "half.bin"), "");
  await exported("hf", OPTIONS, out);
  assert(![...names(out), ...names(scratch)].some((name) => /half|partial/.test(name)));
});

Deno.test({
  name: "the user's names stay text in the model card",
  // Windows has no such file names.
  ignore: Deno.build.os === "windows",
  async fn() {
    const name = "<img src=x> | [a](b)\n```\n# c";
    const model = join(scratch, name);
    await Deno.rename(await copyOfTinyModel("llama2"), model);
    const { out } = await exported("hf", { ...OPTIONS, model, eval: [writeText(scratch, name)] });
    const parts = (await Deno.readTextFile(join(out, "README.md"))).split(/^````.*$/m);
    assert.equal(parts.length, 3);
    assert(parts[1].includes(`--model '${name}'`));
    const prose = (parts[0] + parts[2]).replace(/^```python$[^]*?^```$/m, "");
    assert.equal(prose.split(String.raw`\<img src=x\> \| \[a\](b)`).length, 4);
    assert.doesNotMatch(prose, /(?<!\\)[<`]|^# c/m);
    assert.doesNotMatch(await Deno.readTextFile(join(out, "scores.svg")), /<img/);
  },
});

Deno.test("the task prints what it wrote and for whom, and exits with 2 for a refusal", async () => {
  const flags = ["--model", OPTIONS.model, "--eval", QUICK.eval[0], "--store", QUICK.store, "--device", "cpu"];
  const run = (...more) =>
    perform("export", task, [...flags, "--seq-len", "32", "--eval-windows", "2", "--rotation", "none", ...more]);
  const [{ log, error }, printed] = [console, []];
  console.log = console.error = (text) => printed.push(text);
  try {
    assert.equal(await run("--format", "gguf", "--out", newPath()), 2);
    const r4 = ["--online", "r4", "--bits", "w4", "--weights", "rtn"];
    assert.equal(await run("--format", "compressed-tensors", "--out", newPath(), ...r4), 0);
  } finally {
    Object.assign(console, { log, error });
  }
  assert.match(printed[0], /^error: --format gguf cannot express/);
  assert.match(printed.at(-1), /model\.safetensors[^]*as compressed-tensors, for vLLM\.\nOnly vLLM runs/);
});
