import assert from "node:assert/strict";
import { join } from "node:path";
import { fileURLToPath } from "node:url";
import { InputError } from "../../../base/errors.ts";
import { Random } from "../../../base/random.ts";
import { silent } from "../../../base/reporter.ts";
import { logitsOf } from "../../../models/head.ts";
import { openNetwork } from "../../../stages/gptq/artifact.ts";
import { generate } from "../../../tasks/generate/generate.ts";
import { penalizeRepeats, sampleToken } from "../../../models/sampling.ts";
import { execute } from "../../../tasks/pipeline/pipeline.ts";
import { prepare } from "../../../tasks/pipeline/prepare.ts";
import { copyOfTinyModel, tinyModel } from "../../support/tiny_models.ts";
import { withFiles } from "../../support/tokenizers.ts";

const store = Deno.makeTempDirSync();
globalThis.addEventListener("unload", () => Deno.removeSync(store, { recursive: true }));
const RUN = { model: await tinyModel("llama3"), rotation: "quarot", weights: "rtn", device: "cpu", store };
const prompt = "Once upon a time";

function command(...flags) {
  const main = fileURLToPath(new URL("../../../tasks/main.ts", import.meta.url));
  const run = Object.entries(RUN).flatMap(([name, value]) => [`--${name}`, value]);
  const { code, stdout } = new Deno.Command(Deno.execPath(), {
    args: ["run", "-q", "-P=run", main, "generate", ...run, ...flags],
  })
    .outputSync();
  assert.equal(code, 0);
  return new TextDecoder("utf-8", { fatal: true }).decode(stdout);
}

Deno.test("greedy tokens are the likeliest of a full pass, for the quantized and the dense model", async () => {
  const { quantized, dense } = await generate({ ...RUN, prompt, maxTokens: 12, compare: true });
  await using prepared = await prepare(RUN, "model", silent);
  const { run, stages, tokenizer } = prepared;
  const artifacts = await execute(prepared);
  using network = await openNetwork(run, artifacts.get(stages.fold), artifacts.get(stages.gptq));
  const start = tokenizer.encode(prompt);
  for (const [{ tokens, stop }, source] of [[quantized, network], [dense, { model: run.model, scheme: {} }]]) {
    assert.deepEqual([tokens.length, stop], [12, "max-tokens"]);
    const { data } = await logitsOf(run.backend, source, [...start, ...tokens]);
    const rows = tokens.map((_, i) => data.subarray((start.length + i - 1) * 272, (start.length + i) * 272));
    assert.deepEqual(tokens, rows.map((row) => row.indexOf(Math.max(...row))));
  }
  assert.notDeepEqual(quantized.tokens, dense.tokens);
});

Deno.test("draws follow the softmax at their temperature", () => {
  const random = new Random(0);
  const counts = [0, 0, 0, 0];
  const logits = Float32Array.from([1, 0, 3, 6], (share) => 500 + Math.max(-200, 2 * Math.log(share)));
  for (let i = 0; i < 10_000; i++) counts[sampleToken(logits, 2, random)]++;
  [1000, 0, 3000, 6000].forEach((expected, word) => assert(Math.abs(counts[word] - expected) <= 0.1 * expected));
});

Deno.test("top-k, then top-p, then min-p cut the draws, and a penalty moves a seen token's logit down once", () => {
  const random = new Random(0);
  const logits = Float32Array.from([0.1, 0.4, 0.2, 0.3], Math.log);
  const drawn = (settings) => [...new Set(Array.from({ length: 300 }, () => sampleToken(logits, 1, random, settings)))];
  const cuts = [[{ top_k: 3 }, "123"], [{ top_p: 0.75 }, "123"], [{ top_k: 3, top_p: 0.75 }, "13"], [
    { min_p: 0.6 },
    "13",
  ]];
  for (const [settings, words] of cuts) assert.equal(drawn(settings).sort().join(""), words);
  const penalized = Float32Array.of(4, -4, 4);
  penalizeRepeats(penalized, [0, 1, 0], 2);
  assert.deepEqual([...penalized], [2, -8, 4]);
});

Deno.test("the model's own settings and chat template apply, flags win, and the rest is named", async () => {
  const warnings = [];
  const write = async (settings, flags) => {
    const model = withFiles(await copyOfTinyModel("llama3"), {
      "generation_config.json": { max_new_tokens: 12, ...settings },
      "chat_template.jinja": "{{ messages[0].content }}{% if add_generation_prompt %} a time{% endif %}",
    });
    const reporter = { ...silent, warn: (text) => warnings.push(text) };
    return (await generate({ ...RUN, model, prompt, ...flags }, { reporter })).quantized;
  };
  const { tokens } = await write({ num_beams: 4 });
  const hot = { do_sample: true, temperature: 50 };
  assert.deepEqual([tokens.length, warnings], [12, ["generate does not apply the model's num_beams."]]);
  const drawn = await write(hot);
  assert.notDeepEqual(drawn.tokens, tokens);
  for (const same of [[{ ...hot, top_k: 1 }], [hot, { temperature: 0 }], [{}, { prompt: "Once upon", chat: true }]]) {
    assert.deepEqual((await write(...same)).tokens, tokens);
  }
  const [end] = /[ -~]/.exec(drawn.text);
  const stopped = await write({ ...hot, stop_strings: end });
  assert.deepEqual([stopped.stop, stopped.text.includes(end), stopped.tokens.length < 12], ["eos", true, true]);
  assert.equal(new Set((await write({ repetition_penalty: 1e6 }, { maxTokens: 40 })).tokens).size, 40);
});

Deno.test("without a prompt it draws a story's start, and with one it stays greedy", async () => {
  const { options, quantized } = await generate({ ...RUN, maxTokens: 12 });
  assert.deepEqual([options.prompt, options.temperature], ["Once upon a time, there was a", 1]);
  const greedy = await generate({ ...RUN, maxTokens: 12, prompt: options.prompt });
  assert.equal(greedy.options.temperature, 0);
  assert.notDeepEqual(greedy.quantized.tokens, quantized.tokens);
});

Deno.test("top-k draws every one of the k likeliest tokens of a large vocabulary, and no other", () => {
  const logits = new Random(0).normals(5003);
  const random = new Random(1);
  const drawn = Array.from({ length: 400 }, () => sampleToken(logits, 100, random, { top_k: 20 }));
  assert.deepEqual(new Set(drawn), new Set([...logits.keys()].sort((a, b) => logits[b] - logits[a]).slice(0, 20)));
});

Deno.test("a seed fixes the draws, and text streams in whole characters", async () => {
  const pieces = [];
  const draw = async (sampleSeed, control) =>
    (await generate({ ...RUN, prompt, maxTokens: 100, temperature: 50, sampleSeed }, control)).quantized;
  const first = await draw(1, { onText: (piece) => pieces.push(piece) });
  assert.deepEqual((await draw(1)).tokens, first.tokens);
  assert.notDeepEqual((await draw(2)).tokens, first.tokens);
  await using prepared = await prepare(RUN, "model", silent);
  assert.equal(first.text, prepared.tokenizer.decode(first.tokens).replace(/\ufffd+$/, ""));
  assert.equal(pieces.join(""), first.text);
  assert.match(first.text, /[\u0080-\ufffc]/, "the sample holds a character of several tokens");
});

Deno.test("it stops at an end token of generation_config.json, and at the end of the context", async () => {
  const { tokens } = (await generate({ ...RUN, prompt, maxTokens: 8 })).quantized;
  const model = await copyOfTinyModel("llama3");
  await Deno.writeTextFile(join(model, "generation_config.json"), JSON.stringify({ eos_token_id: [0, tokens[5]] }));
  const { quantized: ended } = await generate({ ...RUN, model, prompt });
  assert.deepEqual([ended.tokens, ended.stop], [tokens.slice(0, tokens.indexOf(tokens[5])), "eos"]);
  const { quantized: full, promptTokens } = await generate({ ...RUN, prompt: "z".repeat(125) });
  assert.deepEqual([promptTokens, full.tokens.length, full.stop], [125, 3, "context"]);
  assert.equal((await generate({ ...RUN, prompt: "", maxTokens: 1 })).promptTokens, 1);
});

Deno.test("wrong input is refused before any stage runs", async () => {
  const reporter = { ...silent, progress: () => assert.fail("a stage ran") };
  for (
    const [wrong, message] of [
      [{ prompt: "z".repeat(128) }, /--prompt has 128 tokens/],
      [{ prompt: 7 }, /--prompt must be text/],
      [{ maxTokens: 0 }, /--max-tokens must be at least 1, not 0/],
      [{ temperature: "hot" }, /--temperature must be a number, not "hot"/],
      [{ topK: 3 }, /--top-k is not an option/],
    ]
  ) {
    const refused = (error) => error instanceof InputError && message.test(error.message);
    await assert.rejects(generate({ ...RUN, seed: 9, prompt, ...wrong }, { reporter }), refused);
  }
});

Deno.test("the command streams text without control characters, or prints one object", () => {
  const flags = ["--prompt", "a\tb\x1b[2J", "--temperature", "50", "--compare"];
  const { quantized, dense } = JSON.parse(command(...flags, "--json"));
  const shown = ({ text }) => `a\tb\x1b[2J${text}`.replaceAll("\r", "").replace(/[^\P{Cc}\n\t]/gu, "\ufffd");
  assert.match(quantized.text, /[^\P{Cc}\n\t\r]/u);
  const texts = `--- quantized ---\n${shown(quantized)}\n\n--- dense ---\n${shown(dense)}\n\nThe texts `;
  assert.equal(command(...flags).slice(0, texts.length), texts);
});
