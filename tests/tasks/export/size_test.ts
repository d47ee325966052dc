/** `--size`, `--bits-per-weight`, `--tensor-type` and `--shared-hessians`, from the options to the file. */
import assert from "node:assert/strict";
import { Buffer } from "node:buffer";
import { join } from "node:path";
import { GGMLQuantizationType, gguf } from "@huggingface/gguf";
import { sumOf } from "../../../base/array.ts";
import { countWeights } from "../../../models/bits_per_weight.ts";
import { resolveOptions } from "../../../tasks/options/resolve.ts";
import { estimateRun } from "../../../tasks/pipeline/dry_run.ts";
import { tokenizerBytesOf } from "../../../tasks/pipeline/file_size.ts";
import { runPipeline } from "../../../tasks/pipeline/pipeline.ts";
import { Inspector } from "../../../tasks/tables/inspector.ts";
import { silent } from "../../../base/reporter.ts";
import { assertNear } from "../../support/numbers.ts";
import { resizedModel, WIDE_DELTA } from "../../support/seeded_models.ts";
import { modelOfConfig } from "../../support/tensor_types.ts";
import { tokenizerIn } from "../../support/tokenizers.ts";
import { CONVERTER_CASES, withDrafter } from "./converter_cases.ts";
import { blockValues } from "./gguf_support.ts";
import { exported, newPath, QUICK, readJsonIn, weightValues, wideModel, withNetwork } from "./support.ts";

const model = await wideModel("llama2", { hidden_size: 256, intermediate_size: 512, num_hidden_layers: 2 });

async function exportedFile(options) {
  const { out, result } = await exported(undefined, { model, ...options });
  const [name, { bytes }] = Object.entries(result.export.files).find(([name]) => name.endsWith(".gguf"));
  const path = join(out, name);
  const { tensorInfos } = await gguf(path, { allowLocalFile: true });
  const types = Object.fromEntries(tensorInfos.map(({ name, dtype }) => [name, GGMLQuantizationType[dtype]]));
  return { result, name, path, bytes, types };
}

Deno.test("--size and --bits-per-weight give a GGUF file that fills 98 to 100% of the size, as the dry run says", async () => {
  const weights = countWeights(modelOfConfig(await readJsonIn(model, "config.json")));
  const cases = [
    [{ size: "0.5MB" }, 500_000, "llama2-0.5MB.gguf"],
    [{ size: "800KiB" }, 819_200, "llama2-800KiB.gguf"],
    [{ bitsPerWeight: 3.5 }, 3.5 * weights / 8, "llama2-3.5bpw.gguf"],
  ];
  for (const [options, limit, expectedName] of cases) {
    const { name, bytes, result } = await exportedFile(options);
    assert.equal(name, expectedName);
    assert(bytes <= limit && bytes >= 0.98 * limit, `${bytes} of ${limit}`);
    assert.equal(result.options.calibration, QUICK.calibration);
    assert((await runPipeline(result.options)).stages.every(({ cached }) => cached));
    await using inspector = await Inspector.open(QUICK.store, silent);
    assert(await inspector.finished({ target: "eval", options: { ...QUICK, model, ...options } }));
  }
  assert.equal((await estimateRun({ ...QUICK, model, size: 500_000 })).outputBytes, 500_000);
});

Deno.test("a tokenizer counts with its merges only where the file has them", async () => {
  for (const name of ["llama2", "gemma3", "gemma4", "qwen2"]) {
    const model = await CONVERTER_CASES[name]();
    const { path } = await exportedFile({ model, preset: "f16" });
    const { metadata } = await gguf(path, { allowLocalFile: true });
    const lists = ["tokens", "token_type", "scores", "merges"].flatMap((key) =>
      metadata[`tokenizer.ggml.${key}`] ?? []
    );
    const stored = sumOf(lists, (item) => typeof item === "string" ? 8 + Buffer.byteLength(item) : 4);
    const { decoder } = modelOfConfig(await readJsonIn(model, "config.json"));
    const counted = await tokenizerBytesOf(await tokenizerIn(model), decoder);
    assert(counted >= stored && counted < 1.1 * stored, `${name}: ${counted} for ${stored}`);
  }
});

Deno.test("a split model with experts and a drafter stays within its size", async () => {
  const model = await withDrafter(resizedModel("qwen3_5_moe_text", WIDE_DELTA));
  const options = { model, bitsPerWeight: 8, splitSize: "40kB", effort: "quick" };
  const { files, bitsPerWeight } = (await exported(undefined, options)).result.export;
  assert(Object.keys(files).filter((name) => name.endsWith(".gguf")).length > 3);
  assert(bitsPerWeight <= 8 && bitsPerWeight > 0.95 * 8, `${bitsPerWeight}`);
});

Deno.test("a size that is too small is refused before any work, and the least that the message names works", async () => {
  for (const options of [{ size: "100kB" }, { bitsPerWeight: 1.5 }]) {
    const store = newPath();
    const error = await runPipeline({ ...QUICK, model, store, ...options }).catch((error) => error);
    assert.equal(error.name, "InputError");
    await assert.rejects(Deno.stat(store), Deno.errors.NotFound);
    const [, least] = /the least is --\S+ (\S+)\.$/.exec(error.message);
    const { types } = await exportedFile(options.size ? { size: least } : { bitsPerWeight: Number(least) });
    assert.equal(types["blk.0.ffn_up.weight"], "IQ2_XXS");
  }
});

Deno.test("options that contradict a size or a pin name their cause", async () => {
  const cases = [
    [{ size: "twelve" }, /--size must be a size like 12GB/],
    [{ size: "1MB", bitsPerWeight: 4 }, /Give only one/],
    [{ size: "1MB", preset: "nvfp4" }, /--size needs a format whose tensors have types/],
    [{ size: "1MB", preset: "q8_0" }, /--weights rtn does not measure/],
    [{ tensorType: "attn_v=q6_k" }, /--tensor-type needs a format/],
    [{ preset: "q4_k_m", tensorType: "attn_v" }, /must be like attn_v=q6_k/],
    [{ preset: "q4_k_m", tensorType: "attn_v=q7_k" }, /one of the types IQ2_XXS/],
    [{ preset: "q4_k_m", tensorType: "(=q6_k" }, /regular expression/],
    [{ preset: "q4_k_m", tensorType: "v_proj=q6_k" }, /matches no quantized tensor.*blk\.N\.attn_v\.weight/],
    [{ preset: "q4_k_m", tensorType: ["attn=q4_0", "attn_v=q8_0"] }, /an earlier --tensor-type/],
    [{ preset: "q4_k_m", tensorType: "up=q6_k", model: await wideModel("llama2") }, /rows of 64.*that fit are IQ4_NL/],
    [{ preset: "q4_k_m", sharedHessians: true, weights: "refit" }, /does not go with --weights refit/],
  ];
  for (const [options, message] of cases) {
    await assert.rejects(runPipeline({ ...QUICK, model, ...options }), { name: "InputError", message });
  }
});

Deno.test("presets are found in either letter case", async () => {
  assert.deepEqual(await resolveOptions({ preset: "IQ3_XXS" }), await resolveOptions({ preset: "iq3_xxs" }));
});

const CODEBOOK_PINS = [
  "attn_q=iq2_xxs",
  "attn_k=iq2_xs",
  "ffn_up=IQ2_S",
  "ffn_down=iq3_xxs",
  "token_embd|^output=iq3_s",
];

for (const method of [{ effort: "quick" }, { weights: "refit" }, { weights: "gptaq" }, { sharedHessians: true }]) {
  Deno.test(`under ${JSON.stringify(method)}, tensors that are pinned to codebooks hold what eval used`, async () => {
    const options = { model, preset: "q4_0", tensorType: CODEBOOK_PINS, ...method };
    const { path, types } = await exportedFile(options);
    const found = ["attn_q", "attn_k", "attn_v", "ffn_up", "ffn_down"].map((name) => types[`blk.1.${name}.weight`]);
    assert.deepEqual(found, ["IQ2_XXS", "IQ2_XS", "Q4_0", "IQ2_S", "IQ3_XXS"]);
    const values = await blockValues(path);
    for (const linear of ["up", "down"]) {
      assertNear(values(`blk.1.ffn_${linear}.weight`), (await weightValues(options, 1, [linear])).weight, 0, linear);
    }
    await withNetwork(options, async ({ model }) => {
      assertNear(values("token_embd.weight"), (await model.read("embedding")).data, 0);
    });
  });
}

Deno.test("a delta net's output takes a codebook in llama.cpp's order of heads", async () => {
  const model = await resizedModel("qwen3_5_moe_text", WIDE_DELTA);
  const options = { model, preset: "q4_k_m", tensorType: "ssm_out=iq3_xxs", sharedHessians: true };
  const { path } = await exportedFile(options);
  const { weight } = await weightValues(options, 0, ["deltaOut"]);
  // Its heads are our 0, 8, 1, 9 and so on.
  const ours = (i) => (i & ~511) + 32 * (8 * (i >> 5 & 1) + (i >> 6 & 7)) + (i & 31);
  assertNear((await blockValues(path))("blk.0.ssm_out.weight"), weight.map((_, i) => weight[ours(i)]), 0);
});

Deno.test("with shared Hessians a second size only rounds, and the first site is rounded as without them", async () => {
  const options = { ...QUICK, model, seed: 1, arithmetic: "f32", preset: "iq3_m", weights: "gptq" };
  await runPipeline({ ...options, sharedHessians: true, preset: "q5_k_m" });
  const { stages } = await runPipeline({ ...options, sharedHessians: true });
  assert.deepEqual(stages.find(({ name }) => name === "gptq").parts.map(({ cached }) => cached), [true, true, false]);
  const firstSite = async (sharedHessians) =>
    (await weightValues({ ...options, sharedHessians }, 0, ["q", "v"])).weight;
  assertNear(await firstSite(true), await firstSite(false), 0);
});
