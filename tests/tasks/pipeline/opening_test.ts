import assert from "node:assert/strict";
import { silent } from "../../../base/reporter.ts";
import { runStage } from "../../../mod.ts";
import { expectedSteps } from "../../../tasks/pipeline/duration.ts";
import { beginWork, describeMachine } from "../../../tasks/pipeline/opening.ts";
import { typicalRates } from "../../../tasks/pipeline/rates.ts";
import { prepare } from "../../../tasks/pipeline/prepare.ts";
import { identityOf, runSteps } from "../../../workflow/graph.ts";
import { testOnWebGpu } from "../../support/backends.ts";
import { deno, projectFile } from "../../support/cli.ts";
import { assertNear } from "../../support/numbers.ts";
import { intercept, quickOptions, recorder, tempFolder } from "../../support/runs.ts";

async function lineOf(changes) {
  await using prepared = await prepare(
    await quickOptions("gpt2", { threads: 1, memory: "2G", ...changes }),
    "fold",
    silent,
  );
  return describeMachine(prepared.run);
}

function withAdapter(adapter) {
  Object.defineProperty(navigator, "gpu", { configurable: true, value: { requestAdapter: () => adapter } });
  return { [Symbol.dispose]: () => delete navigator.gpu };
}

Deno.test("a run names its device, threads and memory, and why auto took the CPU", async () => {
  assert.equal(await lineOf({}), "Computing on the CPU with 1 thread, 2.0 GiB of memory.");
  using _none = withAdapter(null);
  assert.match(await lineOf({ device: "auto" }), /^Computing on the CPU \(WebGPU finds no adapter\) with/);
  using _software = withAdapter({ info: { isFallbackAdapter: true, description: "llvmpipe" } });
  assert.match(await lineOf({ device: "auto" }), /the CPU \(WebGPU finds only a software adapter\)/);
});

testOnWebGpu("a run names the device's budget, and counts the transfers of the stages that ran", async () => {
  assert.match(await lineOf({ device: "webgpu" }), /2.0 GiB of memory, and what fits on the device\.$/);
  assert.match(await lineOf({ device: "webgpu", deviceMemory: "1G" }), /, and 1.0 GiB on the device\.$/);
  const options = await quickOptions("gpt2", { device: "webgpu", samples: 1 });
  const [first, again] = [await runStage("capture", options), await runStage("capture", options)];
  assert(["readBacks", "uploadedBytes", "downloadedBytes"].every((name) => first.transfers[name] > 0));
  assert.deepEqual(Object.values(again.transfers), [0, 0, 0, 0]);
});

Deno.test("a run that overlaps another shares its threads, and says so", async () => {
  const [options, reporter] = [await quickOptions("gpt2"), recorder()];
  await using _first = await prepare({ ...options, threads: 3 }, "fold", silent);
  await using second = await prepare({ ...options, threads: 5 }, "fold", reporter);
  await beginWork(second, second.steps);
  assert.match(reporter.warnings.join(), /gets 3 threads, not 5/);
  assert.match(describeMachine(second.run), /with 3 threads/);
});

Deno.test("the job of a run with --gpus fails on a node that has none", async () => {
  const options = await quickOptions("gpt2");
  await using prepared = await prepare(options, "capture", silent);
  const identity = identityOf(prepared.steps[0]);
  const order = JSON.stringify({ options: { ...options, device: "auto" }, target: "capture", identity, gpus: 1 });
  const program = ["run", "-P=run", "--config", projectFile("deno.json"), projectFile("tasks/pipeline/slurm_job.ts")];
  const { code, stderr } = await deno([...program, order], tempFolder(), { DENO_WEBGPU_BACKEND: "noop" });
  assert.equal(code, 1);
  assert.match(stderr, /^error: This job asked for a GPU, but would compute on the CPU: WebGPU finds/m);
});

Deno.test("a run says how long it will take, and shards add nothing to that", async () => {
  const [options, reporter] = [await quickOptions("gpt2"), recorder()];
  const [whole, sharded] = await Array.fromAsync([1, 2], async (shards) => {
    await using prepared = await prepare({ ...options, shards }, "eval", silent);
    return expectedSteps(prepared, prepared.steps, typicalRates(2)).reduce((sum, { seconds }) => sum + seconds, 0);
  });
  assertNear([sharded / whole], [1], 1e-9);

  await using prepared = await prepare(options, "eval", reporter);
  let now = 0;
  using _clock = intercept(performance, "now", () => () => now += 1000);
  await beginWork(prepared, prepared.steps);
  await runSteps(prepared.store, prepared.steps, () => false);
  // This clock has nothing to do with the work, so the estimate is revised often, but ever more rarely.
  const estimates = reporter.notes.filter((note) => /^At this pace the run takes roughly \d/.test(note));
  assert(estimates.length >= 1 && estimates.length <= 1 + Math.log(now / 10_000) / Math.log(1.5));
});
