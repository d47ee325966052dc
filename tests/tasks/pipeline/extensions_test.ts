import assert from "node:assert/strict";
import { readSafetensors } from "../../../formats/safetensors.ts";
import { createCpuBackend } from "../../../kernels/cpu/backend.ts";
import { InputError, runPipeline, runStage } from "../../../mod.ts";
import { logitsOf } from "../../../models/head.ts";
import { tokenMarks } from "../../../models/token_weights.ts";
import { ranksOf } from "../../../stages/capture/balance/ranks.ts";
import { DENSE, Streams } from "../../../stages/streams.ts";
import { resolveOptions } from "../../../tasks/options/resolve.ts";
import { decoderOf, SHAPES } from "../../../tasks/bench/shapes.ts";
import { recipeOf } from "../../../tasks/options/recipe.ts";
import { withTensors } from "../../models/support.ts";
import { testOnWebGpu } from "../../support/backends.ts";
import { assertNear } from "../../support/numbers.ts";
import {
  hashesOf,
  intercept,
  quickOptions,
  ran,
  recorder,
  singlePrecisionModel,
  stageOf,
  textFile,
  withNetwork,
} from "../../support/runs.ts";
import { FAMILY_MODELS, recordedLogits } from "../../support/tiny_models.ts";

const VARIANTS = [
  { preset: "best" },
  { preset: "best", balanceRank: 6 },
  { preset: "best", balanceRank: 6, online: "none" },
  { preset: "folded" },
  { balance: "folded", rotation: "none" },
  { preset: "q4_k_m" },
  { preset: "folded", tuning: "grouped" },
];

for (const name of new Set([...FAMILY_MODELS, "llama-biased"])) {
  Deno.test(`${name}: every balance leaves transformers' logits unchanged at w16`, async () => {
    const options = await quickOptions(await singlePrecisionModel(name), { bits: "w16" });
    const [{ tokens, logits }] = await recordedLogits(name);
    await using backend = createCpuBackend();
    for (const variant of VARIANTS) {
      const found = await withNetwork(
        { ...options, ...variant },
        "model",
        (network) => logitsOf(backend, network, tokens),
      );
      assertNear(found.data, logits.data, 1e-4, JSON.stringify(variant));
    }
  });
}

Deno.test("the best preset stays closer to the dense model than QuaRot with GPTQ, in every family", async () => {
  for (const name of FAMILY_MODELS) {
    const options = await quickOptions(name, { samples: 24, evalWindows: 16, seqLen: 64 });
    const kl = async (changes) => (await runPipeline({ ...options, ...changes })).perplexity.held.kl;
    const [best, quarot] = [await kl({ preset: "best" }), await kl({ rotation: "quarot" })];
    assert(best < quarot, `${name}: ${best} against ${quarot}`);
  }
});

Deno.test("the best preset keeps a large bias on the keys out of the cache, although RoPE turns it", async () => {
  const kl = async (bias) => {
    const model = await withTensors("llama-biased", (tensors) => {
      for (const [name, array] of Object.entries(tensors)) {
        if (name.endsWith("k_proj.bias")) array.data.fill(bias);
      }
    });
    const { perplexity } = await runPipeline(await quickOptions(model, { preset: "best", bits: "w16a16kv4" }));
    return perplexity.held.kl;
  };
  const [plain, biased] = [await kl(0), await kl(30)];
  // The bias sharpens attention, which doubles the effect of any noise. Left in the cache, it makes that ninefold.
  assert(biased < 4 * plain, `${biased} against ${plain}`);
});

Deno.test("a folded balance adds nothing at inference, and an online one says what it adds", async () => {
  const options = await quickOptions("llama2");
  const cost = async (changes) => (await runStage("fold", { ...options, ...changes })).cost;
  const [paper, folded] = [await cost({}), await cost({ preset: "folded", clipTails: false })];
  assert.deepEqual(folded, paper);
  const [diagonal, ranked] = [
    await cost({ preset: "best", balanceRank: 0 }),
    await cost({ preset: "best", balanceRank: 6 }),
  ];
  assert.deepEqual(diagonal.transforms.mlp, ["shift", "diagonal", "Hadamard"]);
  assert.deepEqual(ranked.transforms.mlp, ["shift", "diagonal", "Hadamard", "low rank"]);
  assert(paper.extraMultiplications < diagonal.extraMultiplications);
  assert(diagonal.extraMultiplications < ranked.extraMultiplications);
});

Deno.test("the default ranks fill the tenth of SmolLM2's multiplications that is left", async () => {
  const decoder = { ...decoderOf(SHAPES["SmolLM2-135M"]), rope: {} };
  const best = await resolveOptions({ preset: "best" });
  const ranksUnder = (options, layer) => ranksOf(decoder, layer, recipeOf(options, decoder).balance);
  assert.deepEqual(ranksUnder({ ...best, tuning: "first", clipTails: false }, 9), { qkv: 15, mlp: 47, down: 39 });
  const [first, middle] = [0, 9].map((layer) => ranksUnder(best, layer));
  assert(middle.mlp < first.mlp && middle.down > first.down);
  for (const { qkv, mlp, down } of [first, middle]) {
    const added = 21 * 64 * 64 + 3 * 64 * 66 + 576 * (2 * 38 + 2 * qkv + 2 * mlp) + 1536 * (14 + 2 * down) + 960 +
      3072 +
      576;
    assert(added <= 353_894 && added > 348_000, `${added}`);
  }
});

Deno.test("a token counts by one over the root of its count in the whole text, with a mean of 1", () => {
  const marks = tokenMarks({ data: Int32Array.of(7, 7, 7, 2, 7, 3, 4, 5), shape: [2, 4] }, {
    firstTokenWeight: 0.25,
    frequencyExponent: 0.5,
  });
  assertNear(marks(0).data, [1, 1, 0, 0.8, 0, 0.8, 0, 1.6], 1e-6);
  assertNear(marks(1).data, [1, 1, 0, 8 / 7, 0, 8 / 7, 0, 8 / 7], 1e-6);
});

Deno.test("seeds share the balance's capture, and anchors are the means and one winner", async () => {
  const options = await quickOptions("llama2", { preset: "best", windows: "first" });
  await runPipeline(options);
  assert.deepEqual(ran(await runPipeline({ ...options, seed: 1 })), ["fold", "gptq", "eval"]);
  const { rotations } = stageOf(await runStage("select", { ...options, balance: "folded" }), "select").summary;
  assert.deepEqual(Object.keys(rotations), ["r1"]);
  assert.equal(rotations.r1.selected, 5);
});

Deno.test("--norm-means adds a column for each norm to R1's activations, and none to an R2's", async () => {
  const options = await quickOptions("llama2", { budget: 3 });
  const [plain, added] = await Array.fromAsync([false, true], async (normMeans) => {
    const { path } = stageOf(await runStage("select", { ...options, normMeans }), "select");
    return await readSafetensors(`${path}/selection.safetensors`);
  });
  assert.deepEqual([plain, added].map((arrays) => arrays["r1.selected"].shape[1]), [3, 7]);
  assert.deepEqual(added["r2.0.selected"], plain["r2.0.selected"]);
});

Deno.test("refit follows every second window of each text, and resumes there to the same bytes", async () => {
  const calibration = [textFile("one"), textFile("two")].join();
  const options = await quickOptions("llama-biased", { preset: "best", calibration, samples: 16, seqLen: 16 });
  const followed = new Set();
  using _ = intercept(Streams.prototype, "put", (put) =>
    function (name, window, tensor) {
      if (name === DENSE) followed.add(window);
      return put.call(this, name, window, tensor);
    });
  const whole = await runStage("gptq", options);
  // Windows 16 and 17 hold first tokens.
  assert.deepEqual([...followed], [0, 1, 4, 5, 8, 9, 12, 13, 16]);

  const again = { ...options, store: `${options.store}2` };
  let steps = 0;
  const failing = recorder((label) => assert(label !== "gptq" || ++steps < 100, "stop"));
  await assert.rejects(runStage("gptq", again, { reporter: failing }), /stop/);
  const reporter = recorder();
  assert.deepEqual(hashesOf(await runStage("gptq", again, { reporter })), hashesOf(whole));
  assert(reporter.started.find(({ label }) => label === "gptq").done > 0);
});

Deno.test("an online balance refuses a learned rotation that it would throw away", async () => {
  await assert.rejects(
    runPipeline(await quickOptions("llama2", { preset: "best", rotation: "spinquant" })),
    InputError,
  );
});

testOnWebGpu("the best preset gives the CPU's model", async () => {
  const options = await quickOptions("llama-biased", { preset: "best", balanceRank: 6, bits: "w8a8kv8" });
  const cpu = await runPipeline(options);
  const gpu = await runPipeline({ ...options, device: "webgpu", store: `${options.store}2` });
  assert.equal(gpu.device, "webgpu");
  assertNear([gpu.perplexity.held.quantized], [cpu.perplexity.held.quantized], 0.02);
  assertNear([gpu.perplexity.held.kl], [cpu.perplexity.held.kl], 0.3);
}, { avoidRecompiles: true });
