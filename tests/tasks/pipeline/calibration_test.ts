import assert from "node:assert/strict";
import { join } from "node:path";
import { range, rowsOf } from "../../../base/array.ts";
import { silent } from "../../../base/reporter.ts";
import { readNpy } from "../../../formats/npy.ts";
import { exportModel, runStage, status } from "../../../mod.ts";
import { logitsOf } from "../../../models/head.ts";
import { footprintOf } from "../../../stages/footprint.ts";
import { programOf } from "../../../tasks/cli/verb.ts";
import { pipelineVerb } from "../../../tasks/pipeline/command.ts";
import { checkBeforeWork } from "../../../tasks/pipeline/pipeline.ts";
import { planSteps } from "../../../tasks/pipeline/plan.ts";
import { prepare } from "../../../tasks/pipeline/prepare.ts";
import { inOrder, runSteps } from "../../../workflow/graph.ts";
import { quickOptions, ran, recorder, stageOf, tempFolder, textFile } from "../../support/runs.ts";
import { copyOfTinyModel } from "../../support/tiny_models.ts";
import { editJson } from "../../models/support.ts";
import { withFiles } from "../../support/tokenizers.ts";
import { wideModel } from "../export/support.ts";

/** The calibration windows as the stages get them. With `room`, that is all the memory that writing has to spare. */
async function windowsOf(options, { reporter = silent, room, inspect } = {}) {
  await using prepared = await prepare(options, "capture", reporter);
  const { run: given, calibration, store } = prepared;
  const memory = room && footprintOf("capture", given.model.decoder, given.recipe, given.backend).memory + room;
  const run = room ? { ...given, budget: { ...given.budget, memory } } : given;
  const { writer, read } = planSteps(run, { calibration, evaluation: [], tasks: [] }, "capture").mixture;
  const artifacts = await runSteps(store, inOrder(writer ? [writer] : []), () => false);
  const { tokens } = await read((step) => artifacts.get(step));
  const windows = range(tokens.shape[0]).map((i) => [...rowsOf(tokens, i, i + 1).data]);
  await inspect?.(windows, prepared, artifacts.get(writer));
  return windows;
}

const own = (changes, model = "llama3") => quickOptions(model, { calibration: "self", seqLen: 12, ...changes });

Deno.test("the model's own text goes by the seed alone: not by memory, shards or an interruption", async () => {
  const whole = await windowsOf(await own());
  assert.equal(new Set(whole.map(String)).size, 6);
  assert.notDeepEqual(await windowsOf(await own({ seed: 1 })), whole);
  assert.deepEqual(await windowsOf(await own({ shards: 2 })), whole);

  const options = await own();
  let steps = 0;
  const failing = recorder(() => assert(++steps < 15, "stopped"));
  await assert.rejects(windowsOf(options, { reporter: failing, room: 1 }), /stopped/);
  const reporter = recorder();
  assert.deepEqual(await windowsOf(options, { reporter, room: 1 }), whole);
  assert.deepEqual(reporter.started.map(({ done, total }) => [done, total]), [[2 * 11, 6 * 11]]);
});

Deno.test("its words are the model's likely ones, none ends the text, and long windows join passages", async () => {
  const model = await copyOfTinyModel("llama3");
  await editJson(join(model, "config.json"), { max_position_embeddings: 512 });
  withFiles(model, { "generation_config.json": { eos_token_id: range(20) } });
  await windowsOf(await own({ samples: 2, seqLen: 257 }, model), {
    async inspect(windows, { run, tokenizer }, { path }) {
      assert.equal(Deno.readTextFileSync(join(path, "text.txt")), windows.map(tokenizer.decode).join("\n\n"));
      const start = tokenizer.encode("").length + 1;
      for (const passage of windows.flatMap((window) => [window.slice(0, 129), window.slice(129)])) {
        const logits = await logitsOf(run.backend, { model: run.model, scheme: {} }, passage);
        const ranks = range(passage.length).slice(start).map((t) => {
          const row = rowsOf(logits, t - 1, t).data;
          assert(passage[t] >= 20 && passage[t] !== tokenizer.eos);
          return row.subarray(20).filter((logit) => logit > row[passage[t]]).length;
        });
        // The writer's weights have 7 bits, so the 200 likeliest are not quite the dense model's.
        assert(Math.max(...ranks) < 215 && Math.max(...ranks) > 20, `${ranks}`);
      }
    },
  });
});

Deno.test("every second window is a conversation, and a template that cannot be used is named", async () => {
  const template = (source) =>
    copyOfTinyModel("qwen2").then((model) => withFiles(model, { "chat_template.jinja": source }));
  const model = await template("U:{{ messages[-1].content }}{% if add_generation_prompt %}|A:{% endif %}");
  await windowsOf(await own({ samples: 4, seqLen: 16 }, model), {
    inspect(windows, { tokenizer }) {
      assert.deepEqual(windows.map((ids) => /^U:.+\|A:./s.test(tokenizer.decode(ids))), [false, true, false, true]);
    },
  });
  const reporter = recorder();
  await status(await own({}, await template("{{ raise_exception('no') }}")), { reporter });
  assert.match(reporter.warnings.join(), /chat_template.jinja .* only plain text/);
});

Deno.test("under an effort, passages are short, and a conversation leaves out the template's system prompt", async () => {
  const source = "A long system prompt. ".repeat(20) +
    "{% for m in messages %}<{{ m.role[0] }}>{{ m.content }}|{% endfor %}" +
    "{% if add_generation_prompt %}<a>{% endif %}";
  const model = withFiles(await wideModel("qwen2", { max_position_embeddings: 128 }), {
    "chat_template.jinja": source,
  });
  const reporter = recorder();
  await windowsOf(await own({ preset: "q4_k_m", samples: 2, seqLen: 128 }, model), {
    reporter,
    inspect([, chat], { tokenizer }) {
      for (const passage of [chat.slice(0, 64), chat.slice(64)]) {
        assert.match(tokenizer.decode(passage), /^\|<u>.+\|<a>./s);
      }
    },
  });
  assert.deepEqual(reporter.warnings, []);
});

Deno.test("several texts take turns, and spread windows differ from the first", async () => {
  const [a, b] = [textFile("a,1"), textFile("b")];
  const alone = (calibration, samples, windows) => own({ calibration, samples, windows }).then(windowsOf);
  const [first, written, last] = [await alone(a, 3), await alone("self", 2), await alone(b, 2)];
  const flags = programOf("pipeline", pipelineVerb("pipeline", ""))
    .parse([a, "self", b].flatMap((text) => ["--calibration", text]), { from: "user" }).opts();
  assert.deepEqual(await alone(flags.calibration, 7), range(7).map((i) => [first, written, last][i % 3].shift()));
  assert.notDeepEqual(await alone(b, 2, "spread"), await alone(b, 2, "first"));
  await assert.rejects(alone(flags.calibration, 2), /--samples 2 is too few for 3 calibration texts/);
});

Deno.test("the model's own text is a part of capture, which status shows, methods share and an export names", async () => {
  const options = await own({ preset: "portable" });
  const [before] = (await status(options)).stages;
  assert.partialDeepStrictEqual(before, { name: "capture", part: "own text", cached: false });
  const out = join(tempFolder(), "out");
  const result = await exportModel({ ...options, format: "compressed-tensors", out });
  assert.deepEqual(ran(result), ["capture", "gptq", "eval"]);
  const { path, summary } = stageOf(result, "capture");
  assert.deepEqual((await readNpy(join(path, "tokens.npy"))).shape, [6, 12]);
  assert(
    Deno.readTextFileSync(join(out, "thinquant.json")).includes(`"calibration text self": "${summary.textSha256}"`),
  );
  const { parts } = stageOf(await runStage("capture", { ...options, preset: "paper" }), "capture");
  assert.deepEqual(parts.map(({ cached }) => cached), [true, false]);
});

Deno.test("too few tokens for the balance of a head get a warning before any work, which says how many will do", async () => {
  const options = await quickOptions(await wideModel("llama3"), { preset: "w4a4" });
  const warningsOf = async (changes) => {
    const reporter = recorder();
    await using prepared = await prepare({ ...options, ...changes }, "gptq", reporter);
    await checkBeforeWork(prepared, prepared.steps);
    return reporter.warnings;
  };
  assert.match((await warningsOf({ samples: 4 })).join(), /^128 calibration tokens .* of 32 channels.* --samples 8 or/);
  assert.deepEqual(await warningsOf({ samples: 8 }), []);
  assert.deepEqual(await warningsOf({ samples: 4, balance: "off" }), []);
});
