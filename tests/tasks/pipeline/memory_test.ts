import assert from "node:assert/strict";
import { createWebGpuBackend } from "../../../kernels/webgpu/backend.ts";
import { runPipeline, runStage } from "../../../mod.ts";
import { execute } from "../../../tasks/pipeline/pipeline.ts";
import { planSteps } from "../../../tasks/pipeline/plan.ts";
import { prepare } from "../../../tasks/pipeline/prepare.ts";
import { describeResult } from "../../../tasks/pipeline/result.ts";
import { testOnBackends, testOnWebGpu } from "../../support/backends.ts";
import { hashesOf, quickOptions, ran, recorder, textFile, words } from "../../support/runs.ts";

testOnBackends(
  "a budget too small for a block is refused before any work, with the least that does",
  async ({ name }) => {
    const [option, reporter] = [name === "cpu" ? "memory" : "deviceMemory", recorder()];
    const options = await quickOptions("qwen2", { device: name, rotation: "quarot" });
    const { message } = await runPipeline({ ...options, [option]: "100M" }, { reporter }).catch((error) => error);
    const least = Number(/^--[\w-]+ 100M cannot hold one block .* Give --[\w-]+ (\d+)M or more\.$/.exec(message)[1]);
    assert.deepEqual(reporter.started, []);
    await assert.rejects(runPipeline({ ...options, [option]: `${least - 1}M` }), /cannot hold one block/);
    assert.equal(ran(await runPipeline({ ...options, [option]: `${least}M` })).at(-1), "eval");
  },
  { avoidRecompiles: true },
);

testOnWebGpu("a GPU that turns out to be full lowers the budget, and the run goes on to the same bytes", async () => {
  const calibration = textFile("long", words("long", 9000));
  const options = await quickOptions("qwen2", {
    device: "webgpu",
    calibration,
    samples: 40,
    seqLen: 64,
    directions: 8,
  });
  const captureUnder = async (memoryBytes, reporter) => {
    await using opened = await prepare({ ...options, store: `${options.store}-${memoryBytes}` }, "capture", reporter);
    await using backend = await createWebGpuBackend({ memoryBytes });
    const run = { ...opened.run, backend };
    const prepared = {
      ...opened,
      run,
      ...planSteps(run, { calibration: opened.calibration, evaluation: [], tasks: [] }, "capture"),
    };
    return hashesOf(await describeResult(prepared, await execute(prepared)));
  };
  const reporter = recorder();
  assert.deepEqual(await captureUnder(0.9 * 2 ** 20, reporter), hashesOf(await runStage("capture", options)));
  assert.equal(reporter.notes.filter((note) => note.startsWith("The GPU is full, so capture goes on")).length, 1);
  await assert.rejects(captureUnder(2 ** 16, recorder()), /ran out of memory/);
}, { avoidRecompiles: true });
