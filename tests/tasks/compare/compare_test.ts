import assert from "node:assert/strict";
import { cpSync, existsSync } from "node:fs";
import { basename, join } from "node:path";
import { InputError } from "../../../base/errors.ts";
import { typed } from "../../../formats/gguf_metadata.ts";
import { testOnWebGpu } from "../../support/backends.ts";
import { flagsOf, task } from "../../support/cli.ts";
import { recorder, tempFolder } from "../../support/runs.ts";
import { exported, newPath, scratch, wideModel, writeText } from "../export/support.ts";
import { assertWithin, compared, editedGguf, exportedGguf, NEAREST, SAME_TEXT } from "./support.ts";

const model = await wideModel("llama3");
const small = await exportedGguf({ model, preset: "q4_k_m", ...NEAREST });
const large = await exportedGguf({ model, preset: "q6_k", ...NEAREST });
const split = await exportedGguf({ model, preset: "q4_k_m", ...NEAREST, splitSize: "40KB" });
const splitFiles = Object.keys(split.result.export.files).filter((name) => name.endsWith(".gguf"))
  .map((name) => join(split.out, name));

const sizeOf = (path) => Deno.statSync(path).size;

Deno.test("the command prints JSON in the order given, then a ranked table from the store, and writes a plot", async () => {
  const folder = tempFolder();
  const args = [small.path, large.path, ...flagsOf({ ...SAME_TEXT, model, store: "store" })];
  const first = await task("compare", [...args, "--json"], folder);
  assert.equal(first.code, 0, first.stderr);
  const { files, tokens, plot } = JSON.parse(first.stdout);
  assert.deepEqual(
    files.map(({ path, bytes }) => [path, bytes]),
    [small, large].map(({ path }) => [path, sizeOf(path)]),
  );
  assert(files.every((file) => ["kl", "top1", "perplexity", "klError"].every((key) => file[key] > 0)));
  assert.deepEqual([files[0].klGap.file, files[1].klGap, tokens], [1, null, 64]);
  assertWithin(1e-6, files[0].klGap.difference, files[0].kl - files[1].kl);
  assert.equal(first.stderr.match(/dense: done/g).length, 1);
  assert.equal(plot, join(folder, "compare.svg"));
  assert.match(Deno.readTextFileSync(plot), />Q4_K_M</);

  const second = await task("compare", [...args, "--out", "plots/sizes.svg"], folder);
  assert.equal(second.stderr, "");
  assert.match(second.stdout, /^dense .*\n\S+-Q6_K\.gguf .* ± .*\n\S+-Q4_K_M\.gguf .* ± /m);
  assert(existsSync(join(folder, "plots/sizes.svg")));
});

Deno.test("split files count once, and a folder stands for its models by rising size", async () => {
  assert(splitFiles.length > 2);
  const { files } = await compared(model, [small.path, ...splitFiles]);
  assert.deepEqual(files.map(({ kl }) => kl), [files[0].kl, files[0].kl]);
  assert.equal(files[1].bytes, splitFiles.map(sizeOf).reduce((a, b) => a + b));

  const ladder = tempFolder();
  cpSync(large.path, join(ladder, "a.gguf"));
  cpSync(split.out, join(ladder, "split"), { recursive: true });
  const mmproj = await editedGguf(small.path, ({ metadata }) => metadata["general.type"] = typed.text("mmproj"));
  cpSync(mmproj, join(ladder, "mmproj.gguf"));
  const inLadder = (await compared(model, [ladder])).files.map(({ name }) => name);
  assert.deepEqual(inLadder, [basename(splitFiles[0]), "a.gguf"]);
});

Deno.test("a file is cached by its contents, and a new one takes no second pass of the dense model", async () => {
  const store = newPath();
  const path = `${newPath()}.gguf`;
  cpSync(small.path, path);
  const before = await compared(model, [path], { store });
  cpSync(large.path, path);
  const reporter = recorder();
  const { files } = await compared(model, [small.path, path], { store }, { reporter });
  assert.deepEqual(files.map(({ cached }) => cached), [true, false]);
  assert.deepEqual(reporter.started.map(({ label }) => label), [`compare held-out, ${basename(path)}`]);
  assert(files[0].kl === before.files[0].kl && files[1].kl < files[0].kl);
});

Deno.test("a short text is scored whole by default, and several texts are pooled by their tokens", async () => {
  const options = { eval: [...SAME_TEXT.eval, writeText(scratch, "other")], evalWindows: undefined, seqLen: 64 };
  const { files: [file], texts, tokens } = await compared(model, [small.path], options);
  assert(texts.other.windows > 16);
  const total = ["held-out", "other"].map((name) => texts[name].tokens * file.texts[name].kl).reduce((a, b) => a + b);
  assertWithin(1e-9, file.kl, total / tokens);
});

testOnWebGpu("WebGPU gives the CPU's scores", async () => {
  const [onCpu] = (await compared(model, [small.path])).files;
  const [onGpu] = (await compared(model, [small.path], { device: "webgpu", store: newPath() })).files;
  assertWithin(1e-3, onGpu.kl, onCpu.kl);
  assertWithin(1e-4, onGpu.perplexity, onCpu.perplexity);
});

Deno.test("a file that cannot be scored is refused with the cause, before the store is opened", async () => {
  const edited = (edit) => editedGguf(small.path, edit);
  const cut = (length) => {
    const path = `${newPath()}.gguf`;
    Deno.writeFileSync(path, Deno.readFileSync(small.path).subarray(0, length));
    return path;
  };
  const incomplete = tempFolder();
  splitFiles.slice(0, -1).forEach((path) => cpSync(path, join(incomplete, basename(path))));
  const renamedSplit = `${newPath()}.gguf`;
  cpSync(splitFiles[0], renamedSplit);
  const narrower = await wideModel("llama3", { intermediate_size: 64 });
  const cases = [
    [
      await edited(({ tensors }) => {
        const weight = tensors["blk.1.ffn_up.weight"];
        weight.type = { ...weight.type, number: 19 };
      }),
      /type IQ1_S, which .* has for "blk.1.ffn_up.weight"/,
    ],
    [await edited(({ metadata }) => metadata["general.architecture"] = typed.text("qwen2")), /is qwen2, not llama/],
    [await edited(({ metadata }) => metadata["llama.block_count"] = typed.count(3)), /number of blocks is 3, not 2/],
    [await edited(({ metadata }) => metadata["llama.rope.freq_base"] = typed.float(123)), /rope.freq_base is 123/],
    [await edited(({ metadata }) => metadata["llama.attention.head_count"] = typed.count(8)), /head_count is 8, not 4/],
    [await edited(({ metadata }) => metadata["tokenizer.ggml.tokens"].value[70] = "x"), /tokenizer.*token 70 is "x"/],
    [await edited(({ tensors }) => delete tensors["blk.0.attn_v.weight"]), /lacks "blk.0.attn_v.weight"/],
    [await edited(({ tensors }) => tensors["blk.0.attn_q.bias"] = tensors["output_norm.weight"]), /no place.*q.bias/],
    [(await exportedGguf({ model: narrower, preset: "q6_k", ...NEAREST })).path, /is \[64, 64\], not \[96, 64\]/],
    [narrower, /MLP's width is 64, not 96/],
    [cut(-100), /is truncated/],
    [cut(500), /is truncated|Cannot read the header/],
    [cut(0), /is not a GGUF file/],
    [incomplete, /-of-\d+\.gguf does not exist/],
    [renamedSplit, /split files, which are found by their names/],
    [newPath(), /does not exist/],
    [(await exported("rotations", { model, rotation: "quarot", bits: "w16" })).out, /holds no model to score/],
  ];
  const store = newPath();
  const refuses = (message) => (error) => error instanceof InputError && message.test(error.message);
  for (const [path, message] of cases) {
    await assert.rejects(compared(model, [large.path, path], { store }), refuses(message), `${message}`);
  }
  await assert.rejects(compared(undefined, [small.path], { store }), refuses(/Give --model/));
  await assert.rejects(compared(model, [small.path], { store, out: large.path }), refuses(/--out must name/));
  await assert.rejects(compared(model, [small.path], { store, bits: "w4" }), refuses(/--bits is not an option/));
  assert(!existsSync(store));
});
