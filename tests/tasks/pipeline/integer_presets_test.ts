/** The integer presets for vLLM: their groups, their quantizers, and their Hadamard transforms in blocks. */
import assert from "node:assert/strict";
import { silent } from "../../../base/reporter.ts";
import { roundTo } from "../../../formats/floats.ts";
import { openBackend } from "../../../kernels/device.ts";
import { Graph } from "../../../kernels/graph.ts";
import { compute } from "../../../kernels/transfer.ts";
import { sitesOf } from "../../../models/decoder.ts";
import { describeConfig } from "../../../models/families/registry.ts";
import { BlockPass } from "../../../models/forward.ts";
import { logitsOf } from "../../../models/head.ts";
import { expertsIn, expertSites } from "../../../models/sites.ts";
import { openNetwork } from "../../../stages/gptq/artifact.ts";
import { fitToModel, recipeOf } from "../../../tasks/options/recipe.ts";
import { resolveOptions } from "../../../tasks/options/resolve.ts";
import { execute, runPipeline } from "../../../tasks/pipeline/pipeline.ts";
import { prepare } from "../../../tasks/pipeline/prepare.ts";
import { describeResult } from "../../../tasks/pipeline/result.ts";
import { assertClose } from "../../models/support.ts";
import { testOnWebGpu } from "../../support/backends.ts";
import { gaussian, relativeError } from "../../support/numbers.ts";
import { quickOptions } from "../../support/runs.ts";
import { recordedLogits, SEEDED_TOKENS, seededLogits, seededModel } from "../../support/seeded_models.ts";
import { wideModel } from "../export/support.ts";

/** One seeded model for each kind of mixer, of norm and of experts, and one with biases. */
const UNLIKE_LLAMA = [
  "deepseek_v3",
  "gemma4_text",
  "gpt_oss",
  "granite-biased",
  "lfm2",
  "nemotron_h",
  "olmo2",
  "qwen3_5_moe_text",
];

const llama = (hidden, intermediate) =>
  describeConfig({
    model_type: "llama",
    hidden_size: hidden,
    intermediate_size: intermediate,
    num_attention_heads: hidden / 16,
  }).decoder;

async function recipeFor(given, decoder) {
  return recipeOf(fitToModel(await resolveOptions(given), decoder), decoder);
}

/** Runs to `target`, and calls `use` with the network and the result. */
async function withRun(backend, options, target, use) {
  await using prepared = await prepare(options, target, silent);
  prepared.run.backend = backend;
  const artifacts = await execute(prepared);
  const { run, stages: { fold, gptq } } = prepared;
  using network = await openNetwork(run, artifacts.get(fold), artifacts.get(gptq));
  return await use(network, await describeResult(prepared, artifacts));
}

Deno.test("a model gets the first size of group that vLLM serves and that divides all its inputs", async () => {
  const groupsOf = async (given, decoder) => {
    const { weightFormat, scheme, onlineHadamards } = await recipeFor(given, decoder);
    return [weightFormat.grid.uniform.groupSize, scheme.groupSize, onlineHadamards.blockSize];
  };
  assert.deepEqual(await groupsOf({ preset: "w4a4" }, llama(4096, 14336)), [128, 128, 128]);
  assert.deepEqual(await groupsOf({ preset: "w4a4", groupSize: 64 }, llama(4096, 14336)), [64, 64, 64]);
  assert.deepEqual(await groupsOf({ preset: "w4a4" }, llama(576, 1536)), [64, 64, 64]);
  assert.deepEqual(await groupsOf({ preset: "w4a4" }, llama(128, 96)), [null, undefined, 32]);
  assert.deepEqual(await groupsOf({ preset: "w4a8" }, llama(128, 96)), [32, undefined, 32]);
  assert.deepEqual(await groupsOf({ preset: "w4a16" }, llama(4096, 14336)), [128, undefined, undefined]);
  assert.deepEqual(await groupsOf({ preset: "w8a8" }, llama(4096, 14336)), [null, undefined, undefined]);

  const refused = (given, message) => assert.rejects(recipeFor(given, llama(576, 1536)), message);
  await refused({ preset: "w4a4", groupSize: 32 }, /only with groups of 64, not groups of 32/);
  await refused({ preset: "w4a16", groupSize: 128 }, /only with groups of 64 or 32, not groups of 128/);
  await refused({ preset: "w4a16", bits: "w4a8" }, /goes with --bits w4a16, not w4a8/);
  await refused({ preset: "w4a4", clip: 0.9 }, /takes no --clip/);
});

Deno.test("negative scales take a tenth off the error of w4a4 and w4a8, unless an earlier release printed the options", async () => {
  await using backend = await openBackend("cpu");
  const normals = gaussian("weight", 64, 256);
  using weight = backend.upload(normals);
  const errorOf = async (given) => {
    const { grid } = (await recipeFor({ groupSize: 64, ...given }, llama(256, 256))).weightFormat;
    using values = await grid.values(backend, await grid.round(backend, weight, await grid.fit(backend, weight)));
    return relativeError((await backend.download(values)).data, normals.data) ** 2;
  };
  const positive = await errorOf({ preset: "w4a16" });
  for (const preset of ["w4a4", "w4a8"]) {
    assert.equal(await errorOf({ preset, optionsVersion: 7 }), positive);
    assert(await errorOf({ preset }) < 0.93 * positive);
  }
});

Deno.test("activations are rounded as vLLM's kernels round them, and o's input knows no heads", async () => {
  await using backend = await openBackend("cpu");
  const decoder = llama(128, 128);
  // Each head of 16 channels has another range, and so has each group of 64.
  const values = Float32Array.from({ length: 128 }, (_, i) => Math.sin(3 * i) * (1 + (i >> 4)));
  for (const [preset, groupSize, top] of [["w4a4", 64, 7], ["w4a8", 128, 127], ["w8a8", 128, 127]]) {
    const { scheme } = await recipeFor(preset === "w4a4" ? { preset, groupSize } : { preset }, decoder);
    const { rounded } = await compute(backend, (graph, put) => {
      const pass = new BlockPass(graph, { decoder, layer: 0, weights: {}, scheme, positions: {} });
      return { rounded: pass.round(pass.sites[1], put({ data: values, shape: [1, 128] })) };
    });
    const expected = values.map((value, i) => {
      const start = i - i % groupSize;
      const scale = Math.max(...values.subarray(start, start + groupSize).map(Math.abs)) / top;
      return Math.round(value / scale) * scale;
    });
    assertClose(rounded.data, expected, 1e-5, preset);
  }
});

Deno.test("routed experts read unquantized inputs under w4a4 and w4a8, and quantized ones under w8a8", async () => {
  const { decoder } = describeConfig({ model_type: "mixtral" });
  const sites = sitesOf(decoder, 0);
  for (const [preset, roundsExperts] of [["w4a4", false], ["w4a8", false], ["w8a8", true]]) {
    const { scheme } = await recipeFor({ preset }, decoder);
    const rounds = (site) => {
      const graph = new Graph();
      const input = graph.node({ shape: [1, site.width], dtype: "f32" });
      return new BlockPass(graph, { decoder, layer: 0, weights: {}, scheme, positions: {} }).round(site, input) !==
        input;
    };
    assert.deepEqual([sites[0], ...expertSites(expertsIn(sites))].map(rounds), [true, roundsExperts, roundsExperts]);
  }
});

Deno.test("each kind of block keeps its logits through w4a4's fold, and loses what four bits should", async ({ step }) => {
  await using backend = await openBackend("cpu");
  for (const name of UNLIKE_LLAMA) {
    await step(name, async () => {
      const options = await quickOptions(await seededModel(name), { preset: "w4a4", samples: 2, evalWindows: 1 });
      await withRun(backend, options, "eval", async ({ model }, { perplexity }) => {
        const logits = await logitsOf(backend, { model, scheme: {} }, SEEDED_TOKENS);
        assertClose(recordedLogits(logits), seededLogits(name), 1e-4, name);
        // Four bits leave about 20 dB at every site. A wrong scale or transform leaves 0 dB or less.
        const ratios = perplexity.held.noise.flatMap((block) => Object.values(block).flatMap(Object.values));
        assert(ratios.length >= 8 && ratios.every((ratio) => 6 < ratio && ratio < 35), `${ratios}`);
      });
    });
  }
});

Deno.test("Hadamard transforms run only where vLLM can run them, and where no folded rotation has the input", async () => {
  await using backend = await openBackend("cpu");
  const placesIn = async (model, changes) =>
    await withRun(
      backend,
      await quickOptions(model, { preset: "w4a4", samples: 1, ...changes }),
      "fold",
      (_, { cost }) => Object.keys(cost.transforms),
    );
  assert.deepEqual(await placesIn("llama3"), ["qkv", "mlp", "down"]);
  assert.deepEqual(await placesIn("llama3", { rotation: "thinquant" }), ["down"]);
  assert.deepEqual(await placesIn("llama3", { online: "none" }), []);
  // Qwen2 has biases on q, k and v, and Phi-3 fuses the layers that read a norm.
  assert.deepEqual(await placesIn("qwen2"), ["mlp", "down"]);
  assert.deepEqual(await placesIn("phi3"), ["down"]);
  assert.deepEqual(await placesIn(await seededModel("mixtral")), ["qkv"]);
});

Deno.test("scales are exact in bf16 and negative only under w4a4, and each preset loses less than the one before", async () => {
  await using backend = await openBackend("cpu");
  const options = await quickOptions(await wideModel("llama2", { intermediate_size: 128 }));
  const divergences = [];
  for (const preset of ["w4a4", "w4a16", "w8a8"]) {
    await withRun(backend, { ...options, preset }, "eval", async ({ quantized }, { perplexity }) => {
      divergences.push(perplexity.held.kl);
      for (const { scales: { scales } } of Object.values(await quantized(0))) {
        assert.equal(scales.data.every((scale) => scale > 0), preset !== "w4a4");
        assert.deepEqual(roundTo("BF16", scales.data), scales.data);
      }
    });
  }
  assert(divergences[0] > divergences[1] && divergences[1] > 10 * divergences[2], `${divergences}`);
});

Deno.test("the presets for vLLM store balanced gains that bf16 holds, unless an earlier release printed the options", async () => {
  await using backend = await openBackend("cpu");
  // Gemma 3 stores each gain less 1.
  for (const [model, offset] of [[await seededModel("gemma3_text"), 1], [await seededModel("granite"), 0]]) {
    const options = await quickOptions(model, { preset: "fp8", samples: 1 });
    const isExact = (changes) =>
      withRun(backend, { ...options, ...changes }, "fold", async ({ model }) => {
        const stored = (await model.read("blocks.0.attentionNorm.gain")).data.map((gain) => gain - offset);
        return roundTo("BF16", stored).every((rounded, i) => rounded === stored[i]);
      });
    assert.deepEqual([await isExact({}), await isExact({ optionsVersion: 5 })], [true, false]);
  }
});

testOnWebGpu("w4a4 loses as much as on the CPU", async () => {
  const model = await wideModel("llama2", { num_hidden_layers: 1, intermediate_size: 64 });
  const divergenceOn = async (device) => {
    const options = await quickOptions(model, { preset: "w4a4", samples: 2, weights: "rtn", device });
    return (await runPipeline(options)).perplexity.held.kl;
  };
  // A last bit can send an activation to the neighbouring level, so the two need not agree exactly.
  const ratio = await divergenceOn("webgpu") / await divergenceOn("cpu");
  assert(0.9 < ratio && ratio < 1.1, `${ratio}`);
});
