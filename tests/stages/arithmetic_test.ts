import assert from "node:assert/strict";
import { range } from "../../base/array.ts";
import { evaluate } from "../../kernels/transfer.ts";
import { BlockPass } from "../../models/forward.ts";
import { loadBlock } from "../../models/load_block.ts";
import { loadPositions } from "../../models/positions.ts";
import { runPipeline, runStage, status } from "../../mod.ts";
import { loadDenseBlock } from "../../stages/arithmetic.ts";
import { writeRandomModel } from "../../tasks/bench/random_model.ts";
import { gaussian, relativeError } from "../support/numbers.ts";
import { hashesOf, quickOptions, ran, stageOf, tempFolder, withNetwork } from "../support/runs.ts";

const shape = { layers: 2, hidden: 256, intermediate: 320, heads: 4, kvHeads: 2, headSize: 64, vocabulary: 200 };
const inputs = await writeRandomModel({ folder: tempFolder(), shape, tokens: 1024 });
const wide = (changes) =>
  quickOptions(inputs.model, { ...inputs, samples: 8, seqLen: 128, evalWindows: 4, ...changes });

Deno.test("capture's 8-bit block is within 3% of the dense one, with outliers in its input", async () => {
  await withNetwork(
    await wide({ rotation: "none", bits: "w16" }),
    "model",
    async ({ model }, { run, run: { backend } }) => {
      const x = gaussian("x", 16, 256);
      for (const row of range(16)) x.data[256 * row + 7] = 30;
      using stream = backend.upload(x);
      using positions = loadPositions(backend, model.decoder, 16);
      const [exact, int8] = await Array.fromAsync([
        loadBlock(backend, { model, scheme: {} }, 0),
        loadDenseBlock(run, 0),
      ], async (loaded) => {
        using weights = loaded;
        const block = { decoder: model.decoder, layer: 0, weights, scheme: {}, positions };
        using added = await evaluate(backend, (graph) => graph.sub(new BlockPass(graph, block).run(stream), stream));
        return (await backend.download(added)).data;
      });
      const error = relativeError(int8, exact);
      assert(1e-3 < error && error < 0.03, `off by ${error}`);
    },
  );
});

/**
 * For one seed the ratio of the two KL divergences is mostly within 3% of 1, but now and then 10% off, so the KL is
 * averaged over seeds. Many short windows make it vary less than a few long ones do.
 */
const SEEDS = 3;
const SHORT_WINDOWS = { seqLen: 16, samples: 32, evalWindows: 32 };

for (const preset of ["default", "best"]) {
  Deno.test(`--arithmetic int8 rounds other weights, which are as good, with --preset ${preset}`, async () => {
    // A learned rotation would differ too, and move the KL by more.
    const options = await wide({ preset, rotation: "quarot", threads: 1, ...SHORT_WINDOWS });
    const totalKl = { f32: 0, int8: 0 };
    for (const seed of range(SEEDS)) {
      const f32 = await runPipeline({ ...options, seed, arithmetic: "f32" });
      const int8 = await runPipeline({ ...options, seed, arithmetic: "int8" });
      assert.notEqual(stageOf(f32, "gptq").key, stageOf(int8, "gptq").key);
      assert.notEqual(int8.perplexity.eval.kl, f32.perplexity.eval.kl);
      totalKl.f32 += f32.perplexity.eval.kl;
      totalKl.int8 += int8.perplexity.eval.kl;
    }
    const ratio = totalKl.int8 / totalKl.f32;
    assert(Math.abs(ratio - 1) < 0.06, `The mean KL with int8 is ${ratio} times that with f32.`);
  });
}

Deno.test("gptq stays in f32 where its inputs are not mixed, or its own noise is low", async () => {
  const differs = async (options) => {
    const base = { ...options, rotation: options.rotation === "none" ? "none" : "quarot" };
    await runPipeline({ ...base, arithmetic: "f32" });
    return (await status(base)).stages.some(({ cached }) => !cached);
  };
  const small = await wide({ samples: 1, evalWindows: 1, seqLen: 16 });
  for (
    const changes of [{ rotation: "none" }, { online: "none" }, { bits: "w8a8" }, { bits: "w4", weights: "refit" }]
  ) {
    assert.equal(await differs({ ...small, ...changes }), false, JSON.stringify(changes));
  }
  assert.equal(await differs(await quickOptions("llama-biased")), false, "a narrow model");
  assert.equal(await differs(small), true);
});

Deno.test("an 8-bit capture serves every rule but hadamard-linf, which gets its own", async () => {
  const options = await wide({ samples: 1, seqLen: 64 });
  const select = (rule) => runStage("select", { ...options, select: rule, learn: "r1" });
  const [, plain, turned] = await Array.fromAsync(["probe", "linf", "hadamard-linf"], select);
  assert.deepEqual([ran(plain), ran(turned)], [["select"], ["capture", "select"]]);
  const selection = (result) => hashesOf(result)["select 0 selection.safetensors"];
  assert.notEqual(selection(turned), selection(plain));
});
