/** --threads, --memory and --device-memory decide what a run uses, and nothing of what it stores. */
import assert from "node:assert/strict";
import { join } from "node:path";
import { silent } from "../../../base/reporter.ts";
import { runPipeline } from "../../../mod.ts";
import { prepare } from "../../../tasks/pipeline/prepare.ts";
import { deno, projectFile, task } from "../../support/cli.ts";
import { hashesOf, quickOptions, tempFolder } from "../../support/runs.ts";

/** Runs a script in a process of its own, since the tests of one process share ONNX Runtime's pool. */
async function printedBy(script) {
  const path = join(tempFolder(), "script.ts");
  Deno.writeTextFileSync(path, script.replaceAll("ROOT/", import.meta.resolve("../../../")));
  const { code, stdout, stderr } = await deno(["run", "-A", "--config", projectFile("deno.json"), path], tempFolder());
  assert.equal(code, 0, stderr);
  return JSON.parse(stdout);
}

for (const [model, method] of [["llama3", { weights: "gptaq" }], ["gpt2", { preset: "best" }]]) {
  Deno.test(`${model} gets the same keys, bytes and scores from any threads and budget`, async () => {
    const limits = [{ threads: 1 }, { threads: 2 }, { threads: 2, memory: "600M" }, { threads: 40, memory: "64G" }];
    const runs = await Array.fromAsync(limits, (each) => quickOptions(model, { ...method, samples: 40, ...each }));
    const [first, ...others] = await printedBy(`import { runPipeline } from "ROOT/mod.ts";
      console.log(JSON.stringify(await Array.fromAsync(${JSON.stringify(runs)}, (run) => runPipeline(run))));`);
    const outcome = (result) => [result.stages.map(({ key }) => key), hashesOf(result), result.perplexity];
    for (const other of others) assert.deepEqual(outcome(other), outcome(first));
  });
}

Deno.test("each run of a program gets its own number of threads", { ignore: Deno.build.os !== "linux" }, async () => {
  const [few, many, fewAgain] = await printedBy(`import { openDevice } from "ROOT/kernels/device.ts";
    import { multiply } from "ROOT/kernels/linalg/multiply.ts";
    const a = { data: new Float64Array(128 * 128), shape: [128, 128] };
    const counts = await Array.fromAsync([1, 41, 1], async (threads) => {
      await using _ = await openDevice("cpu", { threads, memory: Infinity });
      await multiply(a, a);
      return [...Deno.readDirSync("/proc/self/task")].length;
    });
    console.log(JSON.stringify(counts));`);
  // Deno starts and ends a few threads of its own.
  assert.deepEqual([many - few, many - fewAgain].map((more) => Math.round(more / 20)), [2, 2]);
});

Deno.test("the options become the run's budget and lanes", async () => {
  const options = await quickOptions("gpt2", { threads: 4, memory: "1.5G", deviceMemory: "1G" });
  await using prepared = await prepare(options, "eval", silent);
  const { budget, backend: { lanes } } = prepared.run;
  assert.deepEqual(budget, { memory: 1.5 * 2 ** 30, deviceMemory: 0, spooledBytes: 0 });
  assert.deepEqual([lanes.concurrentTasks(99, 1), lanes.concurrentTasks(99, 2 ** 27)], [5, 4]);
});

Deno.test("a run on the CPU reports no transfers", async () => {
  const { transfers } = await runPipeline(await quickOptions("gpt2", { rotation: "none", weights: "rtn" }));
  assert.deepEqual(transfers, { readBacks: 0, uploadedBytes: 0, downloadedBytes: 0, spooledBytes: 0 });
});

Deno.test("tables passes the limits to its jobs, whose ids stay the same", async () => {
  const jobsWith = async (...flags) => {
    const { code, stdout, stderr } = await task("tables", [...dryRun, ...flags], tempFolder());
    assert.equal(code, 0, stderr);
    return JSON.parse(stdout).jobs;
  };
  const dryRun = ["--suite", "paper", "--only", "cost", "--dry-run", "--json"];
  const [plain, limited] = [await jobsWith(), await jobsWith("--threads", "3", "--memory", "2G")];
  assert.deepEqual(limited.map(({ id }) => id), plain.map(({ id }) => id));
  for (const { command } of limited) assert.match(command, / --threads 3 --memory 2G/);
});
