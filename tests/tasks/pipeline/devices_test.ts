import assert from "node:assert/strict";
import { OnnxRuntime } from "../../../kernels/cpu/onnx_runtime.ts";
import { RunError, runPipeline, STAGES } from "../../../mod.ts";
import { execute } from "../../../tasks/pipeline/pipeline.ts";
import { prepare } from "../../../tasks/pipeline/prepare.ts";
import { testOnWebGpu } from "../../support/backends.ts";
import { assertNear } from "../../support/numbers.ts";
import { deepModel, hashesOf, intercept, quickOptions, ran, recorder, stageOf } from "../../support/runs.ts";
import { withOwnSessions } from "../../support/shortcuts.ts";

testOnWebGpu("the whole pipeline gives the CPU's result", async () => {
  const options = { samples: 4, evalWindows: 8 };
  const [cpu, gpu] = [await quickOptions("llama-biased", options), await quickOptions("llama-biased", options)];
  gpu.device = "webgpu";
  const both = async (
    changes,
  ) => [await runPipeline({ ...gpu, ...changes }), await runPipeline({ ...cpu, ...changes })];
  const scores = (results, name) => results.map(({ perplexity }) => [perplexity.held[name]]);

  const exact = await both({ bits: "w16" });
  assert.deepEqual([exact[0].device, ran(exact[0])], ["webgpu", STAGES.filter((stage) => stage !== "gptq")]);
  for (const name of ["dense", "quantized"]) assertNear(...scores(exact, name), 1e-5, name);
  const missed = exact.map((result) => Object.values(stageOf(result, "select").summary.rotations));
  assert.deepEqual(...missed.map((list) => list.map(({ missProbability }) => missProbability)));

  // Mostly these agree to 1e-6 too. But one value that rounds the other way changes all that follows it, so the
  // tolerance is that of two such runs on 256 tokens: 5% in perplexity and 15% in KL.
  const rounded = await both({ weights: "gptaq" });
  assertNear(...scores(rounded, "quantized"), 0.05);
  assertNear(...scores(rounded, "kl"), 0.15);
});

testOnWebGpu("case: a GPU lost in gptq's second block loses only that block", async () => {
  const options = await quickOptions("gpt2", { device: "webgpu", rotation: "none", bits: "w4", samples: 2 });
  {
    let steps = 0;
    const reporter = recorder(() => ++steps === 13 && prepared.run.backend.device.destroy());
    await using prepared = await prepare(options, "gptq", reporter);
    await assert.rejects(execute(prepared), (error) => /The GPU was lost/.test((error.suppressed ?? error).message));
  }
  const reporter = recorder();
  const resumed = hashesOf(await runPipeline(options, { reporter }));
  const { done, total } = reporter.started.find(({ label }) => label === "gptq");
  assert.equal(done, total / 2);
  assert.deepEqual(resumed, hashesOf(await runPipeline(options, { force: true })));
}, { avoidRecompiles: true });

Deno.test("a back end that fails in capture, fold, gptq and eval in turn costs only the block under way", async () => {
  const model = await deepModel(3);
  const options = await quickOptions(model, { weights: "gptaq", samples: 2, seqLen: 16, evalWindows: 17 });
  let resumedAt = [];
  for (const [label, after] of [["capture", 3], ["fold", 1], ["gptq", 14], ["eval held, quantized", 16 * 3 + 2]]) {
    let steps = 0;
    const reporter = recorder((running) => {
      if (running !== label || ++steps !== after) return;
      prepared.run.backend.run = () => Promise.reject(new RunError("The GPU was lost."));
    });
    await using prepared = await prepare(options, "eval", reporter);
    await assert.rejects(execute(prepared), /The GPU was lost/);
    resumedAt = [...resumedAt, ...reporter.started];
  }
  const reporter = recorder();
  const result = await runPipeline(options, { reporter });
  assert.deepEqual(
    [...resumedAt, ...reporter.started].filter(({ done }) => done > 0).map((
      { label, done, total },
    ) => [label, done / total]),
    [["capture", 1 / 3], ["fold", 1 / 4], ["gptq", 1 / 3], ["eval held, quantized", 16 / 17]],
  );
  const unbroken = await runPipeline({ ...options, store: (await quickOptions(model)).store });
  assert.deepEqual([hashesOf(result), result.perplexity], [hashesOf(unbroken), unbroken.perplexity]);
});

Deno.test("case: --device cpu never touches WebGPU, and auto takes the CPU where there is no adapter", async () => {
  let touched = 0;
  Object.defineProperty(navigator, "gpu", { configurable: true, get: () => void touched++ });
  try {
    const options = await quickOptions("gpt2", { rotation: "quarot", weights: "rtn" });
    await runPipeline(options);
    assert.equal(touched, 0);
    assert.equal((await runPipeline({ ...options, device: "auto" })).device, "cpu");
    assert(touched > 0);
    await assert.rejects(runPipeline({ ...options, device: "webgpu" }), /InputError.*no WebGPU adapter/);
  } finally {
    delete navigator.gpu;
  }
});

Deno.test("case: ONNX Runtime sessions follow the shapes, not the blocks or windows, and all are released", async () => {
  using _ownSessions = withOwnSessions();
  const counts = { created: 0, released: 0 };
  const count = (name, kind) => (original) =>
    function (called, ...args) {
      counts[kind] += +(called === name);
      return original.call(this, called, ...args);
    };
  using _created = intercept(OnnxRuntime.prototype, "create", count("CreateSessionFromArray", "created"));
  using _released = intercept(OnnxRuntime.prototype, "release", count("ReleaseSession", "released"));
  const sessionsOf = async (layers, samples) => {
    Object.assign(counts, { created: 0, released: 0 });
    await runPipeline(await quickOptions(await deepModel(layers), { samples, evalWindows: samples, budget: 3 }));
    return { ...counts };
  };
  // The f64 products keep their sessions for the life of the process.
  await sessionsOf(2, 1);
  const [small, large] = [await sessionsOf(2, 2), await sessionsOf(4, 5)];
  assert(small.created > 10);
  assert.deepEqual(large, { created: small.created, released: small.created });
});
