// Whole runs on devices that fail as real drivers do.
import assert from "node:assert/strict";
import { silent } from "../../../base/reporter.ts";
import { runPipeline, runStage } from "../../../mod.ts";
import { sitesOf } from "../../../models/decoder.ts";
import { checkBudgets } from "../../../tasks/pipeline/memory.ts";
import { describeMachine } from "../../../tasks/pipeline/opening.ts";
import { STAGES } from "../../../tasks/pipeline/plan.ts";
import { prepare } from "../../../tasks/pipeline/prepare.ts";
import { droppingSubmissions, posingAs, refusingBuffersFrom } from "../../kernels/faulty_drivers.ts";
import { testOnWebGpu } from "../../support/backends.ts";
import { assertNear } from "../../support/numbers.ts";
import { hashesOf, intercept, quickOptions, recorder, tempFolder } from "../../support/runs.ts";
import { wideModel } from "../export/support.ts";

const GIB = 2 ** 30;
const ON_GPU = { device: "webgpu", rotation: "none", bits: "w4", samples: 2 };

/** Makes a real GPU of that name out of the software adapter. It cannot be tuned, which saves the tests seconds. */
function untunedGpu(name) {
  const patches = new DisposableStack();
  patches.use(posingAs(name));
  patches.use(intercept(Deno.env, "get", (get) => (key) => key === "XDG_CACHE_HOME" ? tempFolder() : get(key)));
  let now = 0;
  patches.use(intercept(performance, "now", () => () => now += 60_000));
  return patches;
}

testOnWebGpu("case: a driver that refuses buffers as large as a Hessian gives a plain one's result", async () => {
  const model = await wideModel("llama2", { num_hidden_layers: 1, hidden_size: 64, intermediate_size: 192 });
  const options = await quickOptions(model, ON_GPU);
  await using prepared = await prepare(options, "gptq", silent);
  const hessianBytes = 4 * Math.max(...sitesOf(prepared.run.model.decoder, 0).map(({ width }) => width)) ** 2;
  const plain = await runPipeline(options);
  using _driver = refusingBuffersFrom(hessianBytes);
  const reporter = recorder();
  const paged = await runPipeline(options, { force: true, reporter });
  for (const score of ["dense", "quantized", "kl"]) {
    assertNear([paged.perplexity.held[score]], [plain.perplexity.held[score]], 1e-4, score);
  }
  assert.deepEqual(reporter.notes.filter((note) => note.includes("full")), []);
}, { avoidRecompiles: true });

testOnWebGpu("case: a submission that is dropped in silence stops the run, and nothing of it is stored", async () => {
  let submissions = 0;
  let expected;
  {
    using _counting = droppingSubmissions(() => void submissions++);
    expected = hashesOf(await runStage("gptq", await quickOptions("gpt2", ON_GPU)));
  }
  for (const dropped of [1, Math.round(0.7 * submissions), submissions]) {
    const options = await quickOptions("gpt2", ON_GPU);
    {
      let count = 0;
      using _driver = droppingSubmissions(() => ++count === dropped);
      await assert.rejects(runStage("gptq", options), /The GPU skipped some of its work.*Finished work is kept/);
    }
    assert.deepEqual(hashesOf(await runStage("gptq", options)), expected);
  }
}, { avoidRecompiles: true });

testOnWebGpu("case: if the GPU cannot be opened or computes nothing, auto takes the CPU and says why", async () => {
  using _gpu = untunedGpu("Radeon");
  const options = await quickOptions("gpt2", { device: "auto" });
  const lineOf = async () => {
    await using prepared = await prepare(options, "fold", silent);
    return describeMachine(prepared.run);
  };
  assert.match(await lineOf(), /^Computing on the GPU Radeon with/);
  {
    using _driver = droppingSubmissions(() => true);
    assert.match(await lineOf(), /^Computing on the CPU \(the GPU Radeon cannot be used: The GPU skipped [^.]*\) with/);
  }
  using _broken = intercept(GPUAdapter.prototype, "requestDevice", () => () => Promise.reject(new Error("no driver")));
  assert.match(await lineOf(), /^Computing on the CPU \(the GPU Radeon cannot be used: .*no driver\) with/);
  await assert.rejects(prepare({ ...options, device: "webgpu" }, "fold", silent), /no driver. Use --device cpu/);
});

testOnWebGpu("case: on Apple's unified memory, the host and the GPU share one budget", async () => {
  const budgetOn = async (name, limits) => {
    using _gpu = untunedGpu(name);
    await using prepared = await prepare(await quickOptions("gpt2", { ...ON_GPU, ...limits }), "eval", silent);
    checkBudgets(prepared, STAGES);
    return prepared.run.budget;
  };
  const shared = await budgetOn("Apple M2", { memory: "8G" });
  assert.equal(shared.memory + shared.deviceMemory, 8 * GIB);
  assert(shared.deviceMemory > 7 * GIB);
  const capped = await budgetOn("Apple M2", { memory: "8G", deviceMemory: "2G" });
  assert.deepEqual([capped.memory, capped.deviceMemory], [6 * GIB, 2 * GIB]);
  assert.equal((await budgetOn("Radeon", { memory: "8G" })).memory, 8 * GIB);

  const { message } = await budgetOn("Apple M2", { memory: "1G" }).catch((error) => error);
  const [, enough] = /^--memory 1G cannot hold one block .* Give --memory (\d+M) or more/.exec(message);
  await budgetOn("Apple M2", { memory: enough });
});
