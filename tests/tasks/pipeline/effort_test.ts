import assert from "node:assert/strict";
import { silent } from "../../../base/reporter.ts";
import { runPipeline, runStage } from "../../../mod.ts";
import { describeConfig } from "../../../models/families/registry.ts";
import { Factor } from "../../../stages/gptq/triangular.ts";
import { dampingOf } from "../../../stages/recipe.ts";
import { decoderOf, SHAPES } from "../../../tasks/bench/shapes.ts";
import { fitToModel, recipeOf } from "../../../tasks/options/recipe.ts";
import { resolveOptions } from "../../../tasks/options/resolve.ts";
import { execute } from "../../../tasks/pipeline/pipeline.ts";
import { prepare } from "../../../tasks/pipeline/prepare.ts";
import { intercept, quickOptions, recorder, stageOf } from "../../support/runs.ts";
import { resizedModel, seededFixture, seededModel } from "../../support/seeded_models.ts";
import { wideModel } from "../export/support.ts";

const withRope = (shape) => ({ ...decoderOf(SHAPES[shape]), rope: { frequencies: [1], amplitude: 1, long: null } });

async function chosenFor(decoder, given) {
  const options = fitToModel(await resolveOptions({ preset: "q4_k_m", ...given }), decoder);
  const { rounding, balance } = recipeOf(options, decoder);
  return [options.samples * options.seqLen, options.weights, rounding.fitsScalesByBlock, balance.maxWindows];
}

Deno.test("only GPTQ without refit is refined, by its effort, and not under options that were printed earlier", async () => {
  const sweepsFor = async (shape, given) => {
    const decoder = withRope(shape);
    const options = fitToModel(await resolveOptions({ preset: "q4_k_m", ...given }), decoder);
    return recipeOf(options, decoder).rounding.refinement?.sweepsAtNorms;
  };
  assert.equal(await sweepsFor("Llama-3-8B", {}), 1);
  assert.equal(await sweepsFor("Llama-3-8B", { effort: "thorough" }), 3);
  for (const given of [{ effort: "quick" }, { preset: "q3_k_m" }, { optionsVersion: 8 }]) {
    assert.equal(await sweepsFor("Llama-3-8B", given), undefined);
  }
  assert.equal(await sweepsFor("SmolLM2-135M", {}), undefined);
});

Deno.test("an effort chooses the tokens and the method by the model's widths, and flags override it", async () => {
  const [small, large] = [withRope("SmolLM2-135M"), withRope("Llama-3-8B")];
  assert.deepEqual(await chosenFor(large, { effort: "quick" }), [4096, "search", false, null]);
  assert.deepEqual(await chosenFor(large, {}), [32768, "gptq", true, 8]);
  assert.deepEqual(await chosenFor(large, { preset: "q3_k_m" }), [32768, "refit", false, 8]);
  assert.deepEqual(await chosenFor(large, { preset: "nvfp4" }), [32768, "refit", false, 8]);
  assert.deepEqual(await chosenFor(large, { preset: "q6_k" }), [32768, "gptq", true, 8]);
  assert.deepEqual(await chosenFor(large, { effort: "thorough" }), [65536, "gptq", true, null]);
  assert.deepEqual(await chosenFor(small, {}), [16384, "refit", false, null]);
  assert.deepEqual(await chosenFor(large, { preset: "fp8" }), [32768, "gptq", false, 8]);
  assert.deepEqual(await chosenFor(large, { samples: 128, seqLen: 2048, weights: "gptaq" }), [
    262144,
    "gptaq",
    false,
    2,
  ]);
  assert.deepEqual(await chosenFor(large, { grid: "integer" }), [262144, "refit", false, null]);
  assert.deepEqual(await chosenFor(large, { optionsVersion: 2 }), [262144, "refit", false, null]);

  const { decoder: experts } = describeConfig({
    ...seededFixture("qwen3_moe").config,
    num_experts: 64,
    num_local_experts: 64,
  });
  assert.equal((await chosenFor(experts, { effort: "quick" }))[0], 4 * 4096);
  const learnedPositions = { ...small, rope: null, context: 1024 };
  assert.equal(fitToModel(await resolveOptions({ preset: "q4_k_m" }), learnedPositions).seqLen, 1024);
  const { decoder: noPositions } = describeConfig({ model_type: "nemotron_h" });
  assert.equal(fitToModel(await resolveOptions({ preset: "q4_k_m" }), noPositions).seqLen, 512);
});

Deno.test("an effort is refused where it would do nothing", async () => {
  const refusal = async (given, message) =>
    await assert.rejects(prepare(await quickOptions("gpt2", given), "eval", silent), message);
  await refusal({ effort: "quick" }, /--effort is for the served formats/);
  await refusal({ weights: "search" }, /--weights search is for the served formats/);
  await refusal({ preset: "q4_k_m", optionsVersion: 2, weights: "search" }, /needs --effort too/);
});

/** Runs the stage gptq, and gives the width of each Hessian that it factors. */
async function factoredWidths(options, reporter = silent) {
  const widths = [];
  using _ = intercept(Factor, "of", (original) => (backend, hessian, minPivot) => {
    widths.push(hessian.panels.at(-1).end);
    return original(backend, hessian, minPivot);
  });
  await runStage("gptq", options, { reporter });
  return widths;
}

const WIDE = await wideModel("llama2", { num_hidden_layers: 1, hidden_size: 256, intermediate_size: 512 });

Deno.test("quick factors no Hessian, and a further size makes no pass over the text", async () => {
  const options = await quickOptions(WIDE, { preset: "q4_k_m", effort: "quick" });
  assert.deepEqual(await factoredWidths(options), []);
  const reporter = recorder();
  await factoredWidths({ ...options, preset: "q3_k_m" }, reporter);
  // A pass over the text would count windows, and not blocks.
  assert.deepEqual(reporter.started.filter(({ label }) => !label.includes("head")), [{
    label: "gptq",
    total: 1,
    done: 0,
  }]);
});

Deno.test("with GPTQ, each site's Hessian is factored once, however many types its layers have", async () => {
  const options = await quickOptions(WIDE, { preset: "q4_k_m", weights: "gptq" });
  // The head comes after the block's four sites.
  assert.deepEqual(await factoredWidths(options), [256, 64, 256, 512, 256]);
});

const FAMILIES = {
  gpt2: () => wideModel("gpt2"),
  phi3: () => wideModel("phi3"),
  qwen2: () => wideModel("qwen2"),
  ...Object.fromEntries(
    ["olmo2", "gemma3_text", "mixtral", "qwen3_5_text"].map((name) => [name, () => seededModel(name)]),
  ),
  gemma4_text: () => resizedModel("gemma4_text", { hidden_size_per_layer_input: 32 }),
  // At this width the passes multiply in int8.
  qwen3_5_moe_text: () => resizedModel("qwen3_5_moe_text", { hidden_size: 256 }),
};

for (const [family, makeModel] of Object.entries(FAMILIES)) {
  Deno.test(`${family}: the search and GPTQ both lose less than plain rounding to llama.cpp's types`, async () => {
    const options = await quickOptions(await makeModel(), { preset: "iq4_nl", samples: 16, evalWindows: 8 });
    const klOf = async (changes) => (await runPipeline({ ...options, ...changes })).perplexity.held.kl;
    const plain = await klOf({ weights: "rtn", balance: "off" });
    for (const changes of [{ effort: "quick" }, { weights: "gptq" }]) {
      const kl = await klOf(changes);
      assert(kl < plain, `${JSON.stringify(changes)} gives ${kl}, against ${plain}`);
    }
  });
}

for (const preset of ["nvfp4", "mxfp4", "fp8"]) {
  Deno.test(`${preset} at quick is within half of the KL divergence of normal`, async () => {
    const options = await quickOptions(WIDE, { preset, evalWindows: 8 });
    const [quick, normal] = await Array.fromAsync(["quick", "normal"], (effort) => runPipeline({ ...options, effort }));
    assert.equal(quick.options.weights, "search");
    assert.notEqual(stageOf(quick, "gptq").key, stageOf(normal, "gptq").key);
    assert(quick.perplexity.held.kl < 1.5 * normal.perplexity.held.kl);
  });
}

Deno.test("experts are rounded without refit, each damped by its own tokens, unless the options are older", async () => {
  const { decoder } = describeConfig(seededFixture("qwen3_moe").config);
  const chosen = async (given) => {
    const options = await resolveOptions({ preset: "q4_k_m", samples: 8, seqLen: 64, ...given });
    const recipe = recipeOf(fitToModel(options, decoder), decoder);
    return [recipe.rounding.method, recipe.int8.experts, dampingOf(recipe, 64, 128), dampingOf(recipe, 64, 0)];
  };
  assert.deepEqual(await chosen({}), ["gptq", true, 4 * 64 / 128 + 0.4, 4.4]);
  assert.deepEqual(await chosen({ optionsVersion: 5 }), ["refit", false, 4 * 64 / 512, 4 * 64 / 512]);
});

for (const family of ["gpt2", "mixtral", "qwen3_5_text"]) {
  Deno.test(`${family}: the streams that the balance keeps give the losses of a whole backward pass`, async () => {
    const options = await quickOptions(await FAMILIES[family](), { preset: "q4_k_m", effort: "quick", samples: 8 });
    const measure = async (changes) => {
      const reporter = recorder();
      await using prepared = await prepare({ ...options, ...changes }, "gptq", reporter);
      const step = prepared.stages.gptq.needs.losses;
      const { summary } = (await execute(prepared)).get(step);
      return { losses: summary, segments: reporter.started.find(({ label }) => label.includes("loss")).total };
    };
    const [whole, kept] = [await measure({ optionsVersion: 7 }), await measure({})];
    assert.equal(kept.segments - 2, (whole.segments - 2) / 2);
    for (const [tensor, { IQ4_NL, IQ4_XS }] of Object.entries(whole.losses)) {
      const ratio = (kept.losses[tensor].IQ4_NL ?? kept.losses[tensor].IQ4_XS) / (IQ4_NL ?? IQ4_XS);
      assert(Math.abs(ratio - 1) < 0.1, `The loss of ${tensor} changed by a factor of ${ratio}.`);
    }
  });
}
