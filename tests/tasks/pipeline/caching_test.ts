import assert from "node:assert/strict";
import { join } from "node:path";
import { gc, runPipeline, runStage, STAGES, status } from "../../../mod.ts";
import { Store } from "../../../workflow/store.ts";
import { editJson } from "../../models/support.ts";
import { hashesOf, intercept, quickOptions, ran, stageOf, tempFolder, textFile, words } from "../../support/runs.ts";
import { copyOfTinyModel } from "../../support/tiny_models.ts";

const reasons = async (options) => (await status(options)).stages.map(({ name, reason }) => `${name}: ${reason}`);
const from = (stage) => STAGES.slice(STAGES.indexOf(stage));

Deno.test("a store reruns only what a change reaches", async ({ step }) => {
  const options = await quickOptions(await copyOfTinyModel("llama-biased"), { budget: 3 });
  const rerun = async (changes, control) => ran(await runPipeline({ ...options, ...changes }, control));
  assert.deepEqual((await reasons(options)).slice(0, 2), ["capture: never run", "select: needs capture"]);
  const first = await runPipeline(options);
  const hashes = hashesOf(first);
  assert.deepEqual(ran(first), STAGES);

  await step("a second run computes nothing and says the same", async () => {
    const second = await runPipeline(options);
    assert.deepEqual([ran(second), second.perplexity], [[], first.perplexity]);
    assert((await status(options)).stages.every(({ cached, reason }) => cached && reason === "cached"));
  });
  await step("status says why", async () => {
    assert.deepEqual((await reasons({ ...options, weights: "gptaq", bits: "w4" })).slice(5), [
      "fold: cached",
      "gptq: option weights: gptq → gptaq",
      "eval: cached",
      "eval: needs gptq",
    ]);
    assert.equal((await reasons({ ...options, budget: 5 }))[1], "select: option budget: 3 → 5");
    assert.equal((await reasons({ ...options, samples: 5 }))[0], "capture: input calibration changed");
  });
  await step("--weights rtn reruns gptq and eval, but not the dense model's score", async () => {
    const result = await runPipeline({ ...options, weights: "rtn" });
    assert.deepEqual(ran(result), ["gptq", "eval"]);
    assert.deepEqual(stageOf(result, "eval").parts.map(({ cached }) => cached), [true, false]);
  });
  await step("--budget, --select and --learn never repeat capture", async () => {
    assert.deepEqual(await rerun({ budget: 5 }), from("select"));
    const rules = ["linf", "hadamard-linf", "random", "anchors"].map((select) => ({ select }));
    for (const changes of [...rules, { learn: "r1" }, { learn: "r2" }]) {
      const result = await runStage("reduce", { ...options, ...changes });
      assert.deepEqual(ran(result), ["select", "reduce"], JSON.stringify(changes));
    }
  });
  await step("every other option reaches the first stage that uses it", async () => {
    const firstDue = async (changes) =>
      (await status({ ...options, ...changes })).stages.find(({ cached }) => !cached)?.name;
    const cases = {
      capture: [{ seed: 1 }, { directions: 65 }, { seqLen: 31 }, { calibration: textFile("other") }],
      fold: [{ online: "r4" }],
      gptq: [{ bits: "w3a4kv4" }, { groupSize: 8 }, { asymmetricWeights: true }, { damping: 0.1 }],
      eval: [{ bits: "w4a8kv4" }, { bits: "w4a4" }, { clip: 0.9 }, { kvClip: 0.9 }, { evalWindows: 1 }],
    };
    for (const [stage, list] of Object.entries(cases)) {
      for (const changes of list) assert.equal(await firstDue(changes), stage, JSON.stringify(changes));
    }
  });
  await step("a renamed model and renamed texts rerun nothing, and an edited config reruns capture", async () => {
    const model = join(tempFolder(), "another name");
    Deno.renameSync(options.model, model);
    options.model = model;
    assert.deepEqual(
      await rerun({ calibration: textFile("a", words("seen")), eval: [textFile("b", words("held"))] }),
      [],
    );
    await editJson(join(model, "config.json"), { rms_norm_eps: 1e-3 });
    assert.equal((await reasons(options))[0], "capture: input model changed");
    await editJson(join(model, "config.json"), { rms_norm_eps: 1e-6 });
  });
  await step("force recomputes the named stage, or all, to the same bytes", async () => {
    assert.deepEqual(ran(await runStage("solve", options, { force: true })), ["solve"]);
    assert.deepEqual(await rerun({}), []);
    const forced = await runPipeline(options, { force: true });
    assert.deepEqual([ran(forced), hashesOf(forced)], [STAGES, hashes]);
  });
  await step("gc keeps recent results, and frees what its dry run lists", async () => {
    const { store } = options;
    assert((await gc({ store })).removed.every(({ reason }) => reason === "leftover"));
    const listed = await gc({ store, all: true, dryRun: true });
    assert.deepEqual(await rerun({}), []);
    assert(listed.freedBytes > (await status(options)).store.bytes);
    assert.deepEqual(await gc({ store, all: true }), listed);
    assert.deepEqual((await status(options)).store, { path: store, artifacts: 0, bytes: 0 });
  });
});

Deno.test("the same seed gives the same bytes in another store, and another seed other bytes", async () => {
  const hashesAt = async (seed) => hashesOf(await runPipeline(await quickOptions("gpt2", { seed, weights: "gptaq" })));
  const [first, again, other] = [await hashesAt(7), await hashesAt(7), await hashesAt(8)];
  assert.deepEqual(again, first);
  const same = Object.keys(first).filter((name) => first[name] === other[name]);
  assert.deepEqual(same.sort(), ["eval 0 losses.npy", "eval 0 windows-00000.safetensors", "fold 0 model.json"]);
});

Deno.test("gc creates no store", async () => {
  const folder = tempFolder();
  assert.equal((await gc({ store: join(folder, "mistyped") })).freedBytes, 0);
  assert.deepEqual([...Deno.readDirSync(folder)], []);
});

Deno.test("a run does not list the store, which only status needs for its reasons", async () => {
  const options = await quickOptions("gpt2", { rotation: "none", weights: "rtn" });
  using _ = intercept(Store.prototype, "list", () => () => assert.fail("The store was listed."));
  assert.deepEqual(ran(await runStage("gptq", options)).at(-1), "gptq");
  await assert.rejects(status(options), /was listed/);
});
