import assert from "node:assert/strict";
import { join } from "node:path";
import { fileURLToPath } from "node:url";
import { silent } from "../../../base/reporter.ts";
import { readJson } from "../../../formats/json.ts";
import { InputError, runPipeline } from "../../../mod.ts";
import { LIKELIHOODS_FILE } from "../../../stages/eval/zero_shot.ts";
import { execute } from "../../../tasks/pipeline/pipeline.ts";
import { prepare } from "../../../tasks/pipeline/prepare.ts";
import { tinyModel } from "../../support/tiny_models.ts";
import recorded from "../../fixtures/tasks/recorded.json" with { type: "json" };

const FIXTURES = fileURLToPath(new URL("../../fixtures/tasks", import.meta.url));
const fromFiles = (names) => names.map((name) => `${name}=${join(FIXTURES, name)}.jsonl`).join(",");

/** A test with a folder of its own, and options for a short run that keeps its store there. */
function test(title, name, body) {
  Deno.test(title, async () => {
    const folder = await Deno.makeTempDir();
    const text = join(folder, "text.txt");
    await Deno.writeTextFile(text, "A few words to score beside the tasks.");
    const sizes = { eval: [text], seqLen: 8, rotation: "none", weights: "rtn", bits: "w16", device: "cpu" };
    try {
      await body({ ...sizes, model: await tinyModel(name), store: join(folder, "store") }, folder);
    } finally {
      await Deno.remove(folder, { recursive: true });
    }
  });
}

async function denseResults(options, reporter = silent) {
  await using prepared = await prepare(options, "eval", reporter);
  const artifacts = await execute({ ...prepared, steps: prepared.tasks.map(({ dense }) => dense) });
  return await Array.fromAsync(artifacts.values(), async ({ path, summary }) => ({
    summary,
    likelihoods: await readJson(join(path, LIKELIHOODS_FILE)),
  }));
}

for (const [name, tasks] of Object.entries(recorded)) {
  test(`${name}: all nine tasks score as in lm-evaluation-harness`, name, async (options) => {
    const warnings = [];
    const reporter = { ...silent, warn: (message) => warnings.push(message) };
    const results = await denseResults({ ...options, tasks: fromFiles(Object.keys(tasks)) }, reporter);
    assert.equal(results.length, 9);
    Object.entries(tasks).forEach(([task, { scores, likelihoods }], i) => {
      const { items, ...metrics } = results[i].summary;
      assert.equal(items, likelihoods.length);
      assert.deepEqual(Object.keys(metrics).sort(), Object.keys(scores).sort());
      for (const key in scores) assert(Math.abs(metrics[key] - scores[key]) < 1e-12, `${task} ${key}`);
      const ours = results[i].likelihoods.flat();
      const theirs = likelihoods.flat();
      assert.equal(ours.length, theirs.length);
      theirs.forEach((value, j) => assert(Math.abs(ours[j] - value) < 1e-3, `${task}: ${ours[j]} is not ${value}`));
    });
    assert.match(warnings.join(), /boolq: 1 of 3 items pass the model's context/);
  });
}

test("tasks are scored for both models, and every method shares the dense scores", "llama3", async (options) => {
  const run = (more) => runPipeline({ ...options, tasks: fromFiles(["piqa", "rte"]), rotation: "quarot", ...more });
  const stored = ({ stages }) => stages.at(-1).parts.slice(0, 2);
  const gap = async (result) => {
    const [dense, other] = await Promise.all(stored(result).map(({ path }) => readJson(join(path, LIKELIHOODS_FILE))));
    return Math.max(...dense.flat().map((value, i) => Math.abs(other.flat()[i] / value - 1)));
  };
  const rotated = await run({});
  const quantized = await run({ bits: "w4a4kv4" });
  assert(await gap(rotated) < 0.01 && await gap(quantized) > 0.01);
  assert.deepEqual(stored(quantized).map(({ cached }) => cached), [true, false]);
  const { piqa, rte } = quantized.tasks;
  assert.equal(quantized.taskMean.quantized, (piqa.quantized.acc_norm + rte.quantized.acc) / 2);
  const { items, dense } = (await run({ taskLimit: 1 })).tasks.rte;
  assert.deepEqual([items, Object.keys(dense)], [1, ["acc"]]);
});

test("an interrupted task goes on from its last group", "gpt2", async (options, folder) => {
  const file = join(folder, "many.jsonl");
  const rows = Array.from({ length: 400 }, (_, i) => ({ passage: "z".repeat(60), question: `${i}`, label: i % 2 }));
  await Deno.writeTextFile(file, JSON.stringify(rows));
  const taskOptions = { ...options, tasks: `boolq=${file}` };
  const starts = [];
  const stoppingAt = (limit) => ({
    ...silent,
    progress(_label, _total, { done }) {
      starts.push(done);
      return { ...silent.progress(), advance: (amount) => assert((done += amount) < limit, "interrupted") };
    },
  });
  await assert.rejects(denseResults(taskOptions, stoppingAt(399)), /interrupted/);
  const resumed = await denseResults(taskOptions, stoppingAt(Infinity));
  assert(starts[1] > 0 && starts[1] < 400);
  assert.deepEqual(resumed, await denseResults({ ...taskOptions, store: join(folder, "other") }));
});

test("a wrong task stops the run before the store is made", "gpt2", async (options) => {
  await assert.rejects(runPipeline({ ...options, tasks: `rte=${join(FIXTURES, "piqa.jsonl")}` }), InputError);
  await assert.rejects(Deno.stat(options.store), Deno.errors.NotFound);
});
