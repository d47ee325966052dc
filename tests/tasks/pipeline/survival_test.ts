import assert from "node:assert/strict";
import { dirname, join } from "node:path";
import { range } from "../../../base/array.ts";
import { Random } from "../../../base/random.ts";
import { gc, runPipeline, STAGES, status } from "../../../mod.ts";
import { execute } from "../../../tasks/pipeline/pipeline.ts";
import { prepare } from "../../../tasks/pipeline/prepare.ts";
import { deno, flagsOf, projectFile } from "../../support/cli.ts";
import { deepModel, filesOf, hashesOf, quickOptions, ran, recorder, stageOf, tempFolder } from "../../support/runs.ts";
import { flipBit } from "../../workflow/store_fixture.ts";

const model = await deepModel(4);
const newOptions = () => quickOptions(model, { weights: "gptaq", samples: 3 });

/** Runs the pipeline in a process that gets `signal` at `moment`. `renamed` lists all that it put into the store. */
async function child(options, moment = -1, signal = "SIGKILL") {
  const preload = ["--preload", projectFile("tests/tasks/pipeline/interrupt.ts")];
  const args = ["run", "-A", ...preload, projectFile("tasks/main.ts"), "pipeline", "--json", ...flagsOf(options)];
  const outcome = await deno(args, tempFolder(), { SIGNAL: signal, MOMENT: `${moment}` });
  const renamed = outcome.stderr.match(/^renamed .*/gm) ?? [];
  return { ...outcome, renamed, outputs: renamed.filter((line) => line.endsWith(".safetensors")).length };
}

const unbroken = await child(await newOptions());
assert.equal(unbroken.code, 0, unbroken.stderr);
const expected = JSON.parse(unbroken.stdout);

function assertUnbroken(result) {
  assert.deepEqual(hashesOf(result), hashesOf(expected));
  assert.deepEqual(result.perplexity, expected.perplexity);
}

Deno.test("a run killed at five random moments ends with the same bytes, and repeats a file at most each time", async () => {
  const [options, random] = [await newOptions(), new Random(0, "moments")];
  // Each run lives for up to a fifth of all moments, so that the kills spread over the stages.
  const span = Math.floor(2 * unbroken.renamed.length / 5);
  const lives = range(5).map(() => span - 1 - random.below(span / 3));
  let outputs = 0;
  for (const moment of [...lives, -1]) {
    const outcome = await child(options, moment);
    outputs += outcome.outputs;
    assert.doesNotMatch(outcome.stderr, /Warning/);
    if (moment >= 0) assert.equal(outcome.signal, "SIGKILL", outcome.stderr);
    else assertUnbroken(JSON.parse(outcome.stdout));
  }
  assert(outputs <= unbroken.outputs + 5, `${outputs} files were written, against ${unbroken.outputs}`);
});

Deno.test("Ctrl-C ends a run at once and quietly, and the next goes on from its last block", async () => {
  const options = await newOptions();
  const { signal, stdout, stderr } = await child(options, "gptq.*block-002", "SIGINT");
  assert.deepEqual([signal, stdout], ["SIGINT", ""]);
  assert.doesNotMatch(stderr, /error/i);
  assert.equal((await status(options)).stages.find(({ cached }) => !cached).reason, "interrupted; will resume");
  const reporter = recorder();
  const result = await runPipeline(options, { reporter });
  assert.deepEqual([ran(result), reporter.started[0].done / reporter.started[0].total], [["gptq", "eval"], 0.5]);
  assertUnbroken(result);
});

Deno.test("a flipped byte or a truncated file in any stage is noticed and recomputed, with a warning", async () => {
  const [options, random] = [await newOptions(), new Random(0, "damage")];
  let result = await runPipeline(options);
  const damages = [
    (path) => flipBit(path, random.below(Deno.statSync(path).size)),
    (path) => Deno.truncateSync(path, random.below(Deno.statSync(path).size)),
  ];
  const repair = async (stages) => {
    const reporter = recorder();
    result = await runPipeline(options, { reporter });
    assert.deepEqual(ran(result), stages);
    assert.deepEqual(
      reporter.warnings.map((warning) => /result of (\w+) .* is damaged/.exec(warning)?.[1]).sort(),
      stages.toSorted(),
    );
    assertUnbroken(result);
  };
  for (const damage of damages) {
    // The stages between the damaged ones must stay cached.
    for (const stages of [0, 1].map((parity) => STAGES.filter((_, i) => i % 2 === parity))) {
      for (const stage of stages) {
        const files = Object.entries(filesOf(result)).filter(([name]) => name.startsWith(stage)).sort();
        damage(files[random.below(files.length)][1]);
      }
      await repair(stages);
    }
    damage(join(dirname(stageOf(result, "reduce").path), "manifest.json"));
    await repair(["reduce"]);
  }
});

Deno.test("two runs share a store and its work, and gc between them takes nothing that they use", async () => {
  const options = await newOptions();
  const { store } = options;
  let collection;
  const collector = recorder((label) => label === "gptq" && (collection ??= gc({ store, all: true })));
  {
    // This run stays open, as one that goes on to export would.
    await using prepared = await prepare(options, "eval", recorder());
    const [artifacts, other] = await Promise.all([execute(prepared), child(options)]);
    assert.equal(other.code, 0, other.stderr);
    const theirs = JSON.parse(other.stdout);
    const made = [...artifacts.values(), ...theirs.stages.flatMap((stage) => stage.parts ?? stage)];
    assert.equal(made.filter(({ cached }) => !cached).length, artifacts.size);
    assert.deepEqual(await gc({ store, all: true }), { removed: [], freedBytes: 0, inUse: artifacts.size });
    assertUnbroken(theirs);
  }
  {
    await using prepared = await prepare({ ...options, weights: "rtn" }, "eval", collector);
    await execute(prepared);
    const removed = (await collection).removed.map(({ stage }) => stage);
    assert.deepEqual(removed.sort(), ["eval", "gptq"]); // The results of gptaq, which no live run uses.
  }
  assert.deepEqual(ran(await runPipeline({ ...options, weights: "rtn" })), []);
});
