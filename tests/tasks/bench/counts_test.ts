import assert from "node:assert/strict";
import { silent } from "../../../base/reporter.ts";
import { createWebGpuBackend } from "../../../kernels/webgpu/backend.ts";
import { CountingBackend } from "../../../kernels/webgpu/counting.ts";
import { sitesByBlock } from "../../../models/decoder.ts";
import { describeAdapter, showAdapter } from "../../../tasks/bench/adapter.ts";
import { countRun, quantizeOn } from "../../../tasks/bench/jobs/counts.ts";
import { timeOverheads } from "../../../tasks/bench/jobs/overheads.ts";
import { Runner } from "../../../tasks/bench/runner.ts";
import { countCase, randomCheckpoints, showCounts, summarizeCounts } from "../../../tasks/bench/parts/counts.ts";
import { GPUS, SUBMISSION_WORK, timeOn } from "../../../tasks/bench/parts/gpu_projection.ts";
import { writeRandomModel } from "../../../tasks/bench/random_model.ts";
import { addCosts, totalCosts, ZERO_COSTS } from "../../../tasks/bench/costs.ts";
import { zipfText } from "../../../tasks/bench/zipf_text.ts";
import { openFolder } from "../../models/support.ts";
import { testOnWebGpu } from "../../support/backends.ts";
import { tempFolder } from "../../support/runs.ts";

const SHAPE = { layers: 2, hidden: 32, intermediate: 48, heads: 4, kvHeads: 2, headSize: 8, vocabulary: 64 };
const ROOM = { memory: 2 ** 33, deviceMemory: 2 ** 33 };
const SETTINGS = { submissionWork: SUBMISSION_WORK };
const FREE = {
  submissions: 0,
  dispatches: 0,
  uploads: 0,
  readBacks: 0,
  uploadedBytes: 0,
  downloadedBytes: 0,
};

const modelOf = async (shape) => (await writeRandomModel({ folder: tempFolder(), shape, tokens: 1 })).model;

for (const preset of ["paper", "best"]) {
  testOnWebGpu(`${preset}: read-backs do not grow with the windows, and the mock device counts the same`, async () => {
    const model = await modelOf({ ...SHAPE, layers: 1 });
    const count = async (opened, samples) => {
      await using backend = opened;
      const budget = { ...ROOM, spooledBytes: 0 };
      const options = { model, preset, samples, seqLen: 16, budget: 5, directions: 64, store: tempFolder() };
      await quantizeOn(backend, budget, options);
      return { ...backend.counters, spooledBytes: budget.spooledBytes };
    };
    const real = [];
    for (const samples of [2, 20]) {
      real.push(await count(await createWebGpuBackend(SETTINGS), samples));
      const counted = await count(new CountingBackend(SETTINGS), samples);
      // Which layers of best have their outputs mixed depends on the numbers, and the mock device makes those up.
      const dependOnNumbers = ["dispatches", "submissions", "bytesUploaded", "buffersCreated", "pipelines"];
      for (const name of preset === "best" ? dependOnNumbers : []) {
        assert.ok(Math.abs(counted[name] / real.at(-1)[name] - 1) < 0.25, name);
        counted[name] = real.at(-1)[name];
      }
      assert.deepEqual(counted, real.at(-1));
    }
    const [few, many] = real;
    assert.ok(many.readbacks <= 1.2 * few.readbacks, `${few.readbacks} and ${many.readbacks} read-backs`);
    assert.ok(many.dispatches > 2 * few.dispatches);
    assert.deepEqual([few.spooledBytes, many.spooledBytes], [0, 0]);
  }, { avoidRecompiles: true });
}

Deno.test("q4_k_m: the read-backs of a block do not grow with the windows", async () => {
  const readBacks = async (layers, samples) => {
    const model = await modelOf({ ...SHAPE, hidden: 256, intermediate: 512, headSize: 64, layers });
    const options = { model, preset: "q4_k_m", weights: "gptq", samples, seqLen: 16, store: tempFolder() };
    return totalCosts((await countRun({ options, ...ROOM, ...SETTINGS })).stages).readBacks;
  };
  const perBlock = async (samples) => await readBacks(2, samples) - await readBacks(1, samples);
  const [few, many] = [await perBlock(4), await perBlock(80)];
  assert.ok(few > 0 && many <= 1.05 * few, `${few} and ${many} read-backs`);
});

Deno.test("a block of experts reads its routing back once in a pass, however many windows there are", async () => {
  const shape = { ...SHAPE, intermediate: 32, experts: { count: 3, active: 2 } };
  const models = [await modelOf({ ...shape, layers: 1 }), await modelOf({ ...shape, layers: 2 })];
  // Between them, these make every kind of pass: capture, the balance, the backward pass, GPTQ and refit.
  for (const method of [{ preset: "best" }, { preset: "q4_k_m" }]) {
    const perBlock = async (samples) => {
      const [one, two] = await Array.fromAsync(models, async (model) => {
        const options = { ...method, model, samples, seqLen: 8, budget: 3, store: tempFolder() };
        return totalCosts((await countRun({ options, ...ROOM, ...SETTINGS })).stages).readBacks;
      });
      return two - one;
    };
    const [few, many] = [await perBlock(2), await perBlock(8)];
    assert.ok(few > 0 && many <= few, `${method.preset}: ${few} and ${many} read-backs`);
  }
});

Deno.test("four times as many experts take no more read-backs, and few more launches to run the model", async () => {
  const count = async (experts) => {
    const model = await modelOf({ ...SHAPE, layers: 1, intermediate: 32, experts: { count: experts, active: 2 } });
    const options = { model, preset: "q4_k_m", weights: "gptq", samples: 2, seqLen: 32, store: tempFolder() };
    return (await countRun({ options, ...ROOM, ...SETTINGS })).stages;
  };
  const [few, many] = [await count(16), await count(64)];
  assert.equal(totalCosts(many).readBacks, totalCosts(few).readBacks);
  // Only loading the experts takes launches for each of them.
  assert.ok(many.capture.dispatches < 1.5 * few.capture.dispatches);
});

Deno.test("the counts of a block and of a one-block model give those of a deeper model", async () => {
  await using runner = new Runner(silent);
  await using folders = new AsyncDisposableStack();
  const shape = { ...SHAPE, layers: 4, vocabulary: 2000 };
  const protocol = { samples: 2, seqLen: 16, preset: "best" };
  const checkpoints = randomCheckpoints(runner, "tiny", shape, folders, 2);
  const { oneBlockModel, block } = await countCase(runner, "tiny", shape, checkpoints, { ...protocol, ...ROOM });
  const options = { ...protocol, model: await modelOf(shape), store: tempFolder(), budget: 9 };
  const deep = totalCosts((await countRun({ options, ...ROOM, ...SETTINGS })).stages);
  const expected = addCosts(totalCosts(oneBlockModel), totalCosts(block), shape.layers - 1);
  for (const name of ["multiplyAdds", "dispatches", "readBacks", "uploadedBytes", "downloadedBytes"]) {
    assert.equal(expected[name], deep[name], name);
  }
});

Deno.test("a random Qwen3.5 opens with its delta nets", async () => {
  const deltaNets = { layers: 1, keyHeads: 2, heads: 4, headSize: 8 };
  using model = await openFolder(await modelOf({ ...SHAPE, deltaNets }));
  assert.deepEqual(sitesByBlock(model.decoder).map((sites) => sites[1].producer.kind), ["delta", "attention"]);
});

Deno.test("the made-up text has a few common tokens and many rare ones", () => {
  const { data, shape } = zipfText(1000, 10, 1000).tokens;
  assert.deepEqual(shape, [10, 1000]);
  assert.ok(data.every((id) => id >= 0 && id < 1000));
  const counts = [...Map.groupBy(data, (id) => id).values()].map(({ length }) => length).sort((a, b) => b - a);
  assert.ok(counts.length > 800 && counts[0] > 5 * counts[9] && counts[9] > 5 * counts[99]);
});

Deno.test("a projection adds up all parts at the assumed rates, and a twentieth for checkpoints", () => {
  const gpu = GPUS["RTX 4090"];
  const counted = {
    ...ZERO_COSTS,
    multiplyAdds: 0.35 * gpu.operations,
    deviceBytes: 3 * 0.6 * gpu.bandwidth,
    uploadedBytes: 0.6 * gpu.bus,
    downloadedBytes: 3 * 0.6 * gpu.bus,
    readBacks: 500,
    hostSeconds: 5,
  };
  const { seconds, parts } = timeOn(gpu, counted, { ...FREE, readBacks: 0.01 });
  assert.deepEqual([...Object.values(parts), seconds].map((x) => +x.toFixed(9)), [2, 3, 4, 5, 5, 1, 20]);
});

Deno.test("cases are checked by their preset, and each GPU gets the largest case that fits it", () => {
  const stages = {
    opening: { ...ZERO_COSTS, hostSeconds: 1 },
    capture: ZERO_COSTS,
    fold: ZERO_COSTS,
    gptq: ZERO_COSTS,
  };
  const block = { ...stages, gptq: { ...ZERO_COSTS, readBacks: 700, hostSeconds: 18 } };
  const counts = { block, once: stages, oneBlockModel: block, peakDeviceBytes: 30 * 2 ** 30, peakMemoryBytes: 1 };
  const cases = {
    "8b-24": counts,
    "8b-best-24": counts,
    "70b-24": counts,
    "70b-80": counts,
    "27b-q4-128": { ...counts, deltaNetBlock: stages },
  };
  const summary = summarizeCounts(cases, { "70b-best-24": "No room." }, { adapter: "a mock", seconds: FREE });
  assert.deepEqual(
    summary.projections.filter(({ name }) => name.startsWith("70b")).map(({ name, gpu }) => [name, gpu]),
    [["70b-24", "RTX 4090"], ["70b-80", "H200"]],
  );
  // 16 blocks with attention take 19 s each, and 48 with a delta net 1 s.
  assert.equal(summary.projections.find(({ name }) => name === "27b-q4-128").parts.host, 16 * 19 + 48);
  const text = showCounts(summary).join("\n");
  assert.match(text, /8b-24: a block's read-backs +700.00 +≤ 500.00 +MISSED/);
  assert.match(text, /8b-best-24: a block's read-backs +700.00 +≤ 1000.00 +met/);
  assert.match(text, /8b-24: a block's host seconds +18.00/);
  assert.match(text, /8b-24: minutes projected on an RTX 4090 +10.67 /);
  assert.match(text, /70b-24: peak GiB on the device .* MISSED/);
  assert.match(
    text,
    /70b-best-24 failed. No room.[^]*A projection, not a measurement[^]*11 min 57 s[^]*35% of the f32/,
  );
  assert.match(showCounts(summarizeCounts(cases, {})).join("\n"), /needs .* a WebGPU adapter/);
});

testOnWebGpu("each of the driver's costs is measured on calls that incur it", async () => {
  const { overheads } = await timeOverheads({ ...SETTINGS, rounds: 1 });
  assert.deepEqual(Object.keys(overheads.seconds).sort(), Object.keys(FREE).sort());
  assert.ok(Object.values(overheads.seconds).every((seconds) => Number.isFinite(seconds) && seconds >= 0));
});

testOnWebGpu("an adapter is described with its limits and features", async () => {
  const text = showAdapter(await describeAdapter()).join("\n");
  assert.match(text, /^Adapter: .+\nFeatures: \w[^]*maxBufferSize +\d+[^]*maxComputeWorkgroupStorageSize +\d+/);
});
