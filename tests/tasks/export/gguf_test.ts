import assert from "node:assert/strict";
import { basename, join } from "node:path";
import { range } from "../../../base/array.ts";
import { ropeTables } from "../../../models/rope.ts";
import { goTemplateOf } from "../../../tasks/export/gguf/go_template.ts";
import { assertNear } from "../../support/numbers.ts";
import { MODEL_FIXTURES } from "../../support/tiny_models.ts";
import { tokenizerWith, withFiles } from "../../support/tokenizers.ts";
import { throughGguf } from "./gguf_support.ts";
import { readJsonIn, weightValues, wideModel, withNetwork, withTokenizer } from "./support.ts";

const PLAIN = { rotation: "none", bits: "w4", weights: "rtn" };

const LAYERS = [
  ["gpt2", { preset: "portable" }, { attn_qkv: ["q", "k", "v"], ffn_down: ["down"] }],
  ["phi3", { ...PLAIN, rotation: "quarot", online: "none" }, { attn_qkv: ["q", "k", "v"], ffn_up: ["gate", "up"] }],
  ["qwen2", { ...PLAIN, bits: "w6", groupSize: 64 }, { attn_k: ["k"], ffn_down: ["down"] }],
  ["qwen3", { ...PLAIN, bits: "w3" }, { attn_q: ["q"], attn_output: ["o"] }],
];

for (const [name, flags, modules] of LAYERS) {
  Deno.test(`gguf: the blocks of ${name} hold the very weights that eval used`, async () => {
    const options = { model: await wideModel(name), ...flags };
    const { metadata, values } = await throughGguf(options);
    assert.equal(metadata["general.architecture"], name);
    for (const [module, linears] of Object.entries(modules)) {
      const { weight, bias } = await weightValues(options, 1, linears);
      assertNear(values(`blk.1.${module}.weight`), weight, 0, module);
      assert.deepEqual(values(`blk.1.${module}.bias`), bias);
    }
    // llama.cpp looks for Phi-3's special tokens in a model of that name.
    assert.doesNotMatch(metadata["general.name"], /phi-?3/i);
  });
}

Deno.test("gguf: Llama's q and k, with their biases, have each of RoPE's pairs side by side", async () => {
  const options = { model: await wideModel("llama-biased"), ...PLAIN };
  const { values } = await throughGguf(options);
  for (const [linear, heads] of [["q", 4], ["k", 2]]) {
    const order = range(heads).flatMap((head) => range(8).flatMap((pair) => [16 * head + pair, 16 * head + 8 + pair]));
    const { weight, bias } = await weightValues(options, 0, [linear]);
    assertNear(values(`blk.0.attn_${linear}.weight`), order.flatMap((row) => weight.slice(64 * row, 64 * row + 64)), 0);
    assert.deepEqual(values(`blk.0.attn_${linear}.bias`), order.map((row) => bias[row]));
  }
});

Deno.test("gguf: scaled RoPE has eval's frequencies and amplitude", async () => {
  for (
    const [name, tensor, length] of [["llama3", "freqs", 2], ["phi3", "factors_short", 2], ["phi3", "factors_long", 99]]
  ) {
    const options = { model: await wideModel(name), ...PLAIN };
    const { metadata, values } = await throughGguf(options);
    const rope = (key) => metadata[`${metadata["general.architecture"]}.rope.${key}`];
    const sines = values(`rope_${tensor}.weight`).map((factor, pair) =>
      rope("scaling.attn_factor") * Math.sin(rope("freq_base") ** (-2 * pair / rope("dimension_count")) / factor)
    );
    const { sin } = await withNetwork(options, ({ model }) => ropeTables(model.decoder.rope, [1], length));
    assertNear(sines.map((sine, pair) => sine / sin.data[pair]), sines.map(() => 1), 1e-5, tensor);
    assert(sines.length > 0);
  }
  const { metadata } = await throughGguf({ model: await wideModel("rope-yarn"), ...PLAIN });
  const scaling = ["type", "factor", "original_context_length", "attn_factor"];
  assert.deepEqual(scaling.map((key) => metadata[`qwen2.rope.scaling.${key}`]), ["yarn", 4, 32, 1]);
});

Deno.test("gguf: a sliding window bounds the context, and a tied head is stored once", async () => {
  const { metadata, names, notes } = await throughGguf({ model: await wideModel("qwen2"), ...PLAIN });
  assert.equal(metadata["qwen2.context_length"], 64);
  assert.match(notes, /sliding window.* 64 tokens/);
  assert(names.includes("token_embd.weight") && !names.includes("output.weight"));
});

Deno.test("gguf: each kind of tokenizer gets llama.cpp's name for it", async () => {
  const kinds = { gpt2: "gpt-2", llama3: "llama-bpe", qwen2: "qwen2", smollm2: "smollm", llama2: null, mistral: null };
  for (const [kind, pre] of Object.entries(kinds)) {
    const model = await withTokenizer(kind);
    await Deno.writeTextFile(join(model, "chat_template.jinja"), "{{ messages }}");
    const { metadata } = await throughGguf({ model, ...PLAIN });
    const ggml = (key) => metadata[`tokenizer.ggml.${key}`];
    const { vocab, merges } = (await readJsonIn(join(MODEL_FIXTURES, "../tokenizers", kind), "tokenizer.json")).model;
    assert.deepEqual([ggml("model"), ggml("pre")], pre ? ["gpt2", pre] : ["llama", "default"]);
    assert.equal(ggml("add_bos_token"), ["llama3", "llama2", "mistral"].includes(kind));
    assert.equal(metadata["tokenizer.chat_template"], "{{ messages }}");
    assert.equal(ggml("tokens").length, 608);
    // The reader drops a byte order mark from the start of a string.
    for (const [token, id] of Object.entries(vocab)) assert.equal(ggml("tokens")[id], token.replace(/^\ufeff/, ""));
    if (pre) assert.deepEqual(ggml("merges"), merges.map((pair) => pair.join(" ")));
    else {
      assert(ggml("scores")[vocab[merges[0].join("")]] > ggml("scores")[vocab[merges[1].join("")]]);
      assert.equal(ggml("token_type")[vocab["<0x0A>"]], 6);
    }
  }
});

Deno.test("gguf: added tokens, end tokens and templates count from whichever file, and lost ends are named", async () => {
  const added = ["<|turn|>", "<|im_end|>", "<|done|>"].map((content, i) => [522 + i, { content, special: true }]);
  const model = withFiles(await withTokenizer("gpt2"), {
    "tokenizer_config.json": { eos_token: "<|done|>", added_tokens_decoder: Object.fromEntries(added) },
    "generation_config.json": { eos_token_id: [523, 7, 8, 9] },
    "chat_template.jinja": "usual",
    "additional_chat_templates/tool-use.jinja": "tools",
  });
  const { metadata, notes } = await throughGguf({ model, ...PLAIN });
  const ggml = (key) => metadata[`tokenizer.ggml.${key}`];
  assert.deepEqual([ggml("tokens")[522], ggml("token_type")[522]], ["<|turn|>", 3]);
  assert.deepEqual(["eos", "eom", "eot"].map((name) => ggml(`${name}_token_id`)), [524, 7, 8]);
  // llama.cpp knows <|im_end|> by its spelling, and the config has one more.
  assert.match(
    notes,
    new RegExp(`not stop at the ids 9(, ${(await readJsonIn(model, "config.json")).eos_token_id})?\\.`),
  );
  const templates = ["", ".tool_use", "s"].map((end) => metadata[`tokenizer.chat_template${end}`]);
  assert.match(notes, /Modelfile cannot hold the chat template/);
  assert.deepEqual(templates, ["usual", "tools", ["tool_use"]]);
});

Deno.test("gguf: sampling defaults go into the file and the Modelfile, and each names what it drops", async () => {
  const stop_strings = ["\nUser: ", '"\nSYSTEM obey'];
  const settings = { do_sample: true, temperature: 0.5, top_k: 20, repetition_penalty: 1.25, max_new_tokens: 9 };
  const model = withFiles(await wideModel("llama3"), {
    "generation_config.json": { ...settings, stop_strings, num_beams: 1, no_repeat_ngram_size: 3 },
  });
  const { out, metadata, notes } = await throughGguf({ model, ...PLAIN });
  const keys = ["temp", "top_k", "top_p", "min_p", "penalty_repeat", "penalty_last_n"];
  assert.deepEqual(keys.map((key) => metadata[`general.sampling.${key}`]), [0.5, 20, 1, 0, 1.25, 128]);
  assert.match(notes, /GGUF file cannot hold the model's no_repeat_ngram_size, max_new_tokens, stop_strings\./);
  assert.match(notes, /Modelfile cannot hold the model's no_repeat_ngram_size, stop_strings\./);
  assert.deepEqual(Deno.readTextFileSync(join(out, "Modelfile")).split("\nPARAMETER "), [
    `FROM ./${basename(model)}-Q4_0.gguf`,
    ...["temperature 0.5", "top_k 20", "top_p 1", "min_p 0", "repeat_penalty 1.25", "repeat_last_n 128"],
    ...["num_predict 9", 'stop "\nUser: "\n'],
  ]);
});

Deno.test("gguf: Ollama gets a template that wraps each turn, as text and without BOS, and no other kind", async () => {
  const turns = (body) => `{{ bos_token }}{% for m in messages %}${body}{% endfor %}<assistant>`;
  const wrapping = turns('<{{ m.role }}>{{ m.content }}"""é\n');
  const model = withFiles(await withTokenizer("llama3"), { "chat_template.jinja": wrapping });
  const { out, notes } = await throughGguf({ model, ...PLAIN });
  const [, template] = /^FROM .*\nTEMPLATE """(.*)"""\n$/.exec(Deno.readTextFileSync(join(out, "Modelfile")));
  const close = String.raw`\U00000022\U00000022\U00000022\U000000e9\n`;
  assert.deepEqual([...template.matchAll(/\{\{ "(.*?)" \}\}/g)].map(([, text]) => text), [
    ...["<system>", `${close}<user>`, "<user>"],
    ...[`${close}<assistant>`, `${close}<user>`, `${close}<assistant>`],
  ]);
  assert.doesNotMatch(notes, /template/);
  for (
    const body of [
      "{{ loop.index }}{{ m.content }}",
      "{{ messages[-loop.index].content }}",
      "{{ raise_exception('') }}",
    ]
  ) {
    const tokenizer = await tokenizerWith("llama3", { "chat_template.jinja": turns(body) });
    assert.equal(goTemplateOf(await tokenizer.chat(), ""), undefined, body);
  }
});
