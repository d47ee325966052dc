import assert from "node:assert/strict";
import { join } from "node:path";
import { silent } from "../../../base/reporter.ts";
import { readJson } from "../../../formats/json.ts";
import { checkKernels } from "../../../tasks/bench/jobs/kernel_checks.ts";
import { gpuHasFailed, measureGpu, secondsAt, showGpu, windowCounts } from "../../../tasks/bench/parts/gpu.ts";
import { Runner } from "../../../tasks/bench/runner.ts";
import { testOnWebGpu } from "../../support/backends.ts";
import { intercept, tempFolder } from "../../support/runs.ts";

const PROTOCOL = {
  name: "a tiny model",
  shape: { layers: 6, hidden: 32, intermediate: 64, heads: 2, kvHeads: 1, headSize: 16, vocabulary: 64 },
  presets: { q4_k_m: { samples: 2, seqLen: 16 }, paper: { samples: 2, seqLen: 16 } },
  maxSeconds: 600,
};

testOnWebGpu("the checks pass every kernel, but for the one whose shader is broken", async () => {
  using _broken = intercept(GPUDevice.prototype, "createShaderModule", (create) =>
    function ({ code }) {
      return create.call(this, { code: code.replace("p.alpha *", "1.01 * p.alpha *") });
    });
  const { checks } = await checkKernels();
  const failed = checks.filter(({ met }) => !met).map(({ name }) => name.split(":")[0]);
  assert.deepEqual(failed, [
    "matrix products",
    "product with fused functions",
    "Hadamard transform",
    "integer product",
    "Hessian",
    "Cholesky factorization",
    "products with stacks",
  ]);
}, { avoidRecompiles: true });

testOnWebGpu("the part times real blocks, and its file keeps what it has when it is stopped", async () => {
  await using runner = new Runner(silent);
  const folder = tempFolder();
  const readReport = async () => (await readJson(join(folder, "thinquant-gpu.json"))).gpu;
  let savedBeforeStop;
  using _jobs = intercept(runner, "runJob", (runJob) => async (label, name, input, seconds) => {
    // Other tests run these two jobs.
    if (name === "checkKernels") return { checks: [] };
    if (name === "timeKernels") return { rates: { gemm: 1e12 }, bandwidth: 1e9 };
    if (!label.includes("paper")) return await runJob.call(runner, label, name, input, seconds);
    savedBeforeStop = await readReport();
    return await runJob.call(runner, label, name, input, 0.01);
  });
  const report = await measureGpu(runner, { versions: {} }, folder, PROTOCOL);

  const { runs: [{ stages }], wholeModelSeconds } = savedBeforeStop.blocks.q4_k_m;
  assert.deepEqual(Object.keys(stages), ["opening", "capture", "fold", "gptq"]);
  assert.equal(wholeModelSeconds, 3 * Object.values(stages).reduce((a, b) => a + b));
  assert.match((await readReport()).stopped, /paper on 2 × 16 tokens" ran out of time/);
  assert(gpuHasFailed(report));
  assert.match(showGpu(report).join("\n"), /q4_k_m +6 +2 × 16 .* projected[^]*did not finish[^]*thinquant-gpu.json/);
});

Deno.test("a slow GPU runs fewer windows twice, and the time of all follows from the two", () => {
  assert.deepEqual([500, 40.5, 0.1].map((affordable) => windowCounts(128, affordable)), [[128], [2, 40], [2, 8]]);
  const run = (samples) => ({ samples, stages: { fold: 10, gptq: 5 + 0.5 * samples } });
  assert.equal(secondsAt(128, [run(2), run(40)]), secondsAt(128, [run(128)]));
});
