import assert from "node:assert/strict";
import { Buffer } from "node:buffer";
import { readGenerationConfig, unappliedSettings } from "../../formats/generation_config.ts";
import { openRepository } from "../../formats/hub/repository.ts";
import { loadTokenizer } from "../../formats/tokenizer.ts";
import recorded from "../fixtures/tokenizers/settings.json" with { type: "json" };
import { projectFile } from "../support/cli.ts";
import { MockHub } from "../support/mock_hub.ts";
import { tempFolder } from "../support/runs.ts";
import { tokenizerWith, withFiles } from "../support/tokenizers.ts";

const refusal = (message) => ({ name: "InputError", message });
const HELLO = { messages: [{ role: "user", content: "Hello" }] };

async function rendered(template, conversation = HELLO) {
  return (await (await tokenizerWith("gpt2", { "chat_template.jinja": template })).chat()).render(
    conversation,
    "Row 7",
  );
}

for (const [name, { style, files, ids, decoded, eos, rendered = [] }] of Object.entries(recorded.cases)) {
  Deno.test(`as AutoTokenizer: ${name}`, async () => {
    const tokenizer = await tokenizerWith(style, files);
    assert.deepEqual([tokenizer.encode(recorded.text), tokenizer.decode(ids), tokenizer.eos], [ids, decoded, eos]);
    const chat = await tokenizer.chat();
    assert.deepEqual(
      chat.templates.size > 0 ? recorded.conversations.map((one) => chat.render(one, "")) : [],
      rendered,
    );
  });
}

Deno.test("a damaged file of the tokenizer is named", async () => {
  const load = async (files) => await (await tokenizerWith("gpt2", files)).chat();
  await assert.rejects(load({ "added_tokens.json": { "<a>": "7" } }), refusal(/added_tokens.json is damaged at "<a>"/));
  await assert.rejects(load({ "special_tokens_map.json": "{" }), refusal(/special_tokens_map.json is not valid JSON/));
  await assert.rejects(load({ "tokenizer_config.json": { chat_template: 3 } }), refusal(/"chat_template" in .* must/));
});

Deno.test("a processor's template is used if the tokenizer has none of its own", async () => {
  const templateIn = async (files) => (await (await tokenizerWith("gpt2", files)).chat()).templates.get("default");
  const source = "[INST]{{ messages[0].content }}[/INST]";
  for (const file of ["chat_template.json", "processor_config.json"]) {
    const files = { "processor_config.json": { patch_size: 14 }, [file]: { chat_template: source } };
    assert.deepEqual(await templateIn(files), { source, file });
    assert.equal((await (await tokenizerWith("gpt2", files)).chat()).render(HELLO, ""), "[INST]Hello[/INST]");
    assert.equal((await templateIn({ ...files, "chat_template.jinja": "own" })).source, "own");
    assert.equal((await templateIn({ ...files, "tokenizer_config.json": { chat_template: "own" } })).source, "own");
  }
  await assert.rejects(templateIn({ "chat_template.json": "[]" }), refusal(/chat_template.json .* a JSON object/));
});

Deno.test("a template that reads only lists of parts gets the content as one", async () => {
  assert.equal(await rendered("{% for part in messages[0].content %}[{{ part.text }}]{% endfor %}"), "[Hello]");
  assert.equal(await rendered("[{{ messages[0].content[0].text }}]"), "[Hello]");
});

Deno.test("a template may be saved by Windows, and its date never changes", async () => {
  const template = "\uFEFF{{ strftime_now('%d %b %Y') }}\r\n{{ messages[0].content }}\r\n";
  for (const encoding of ["utf8", "utf16le"]) {
    assert.equal(await rendered(Buffer.from(template, encoding)), "15 Jan 2026\nHello");
  }
});

Deno.test("a template that is too large, too deep, endless or wrong is refused with its file and the row", async () => {
  const growing = (start, step) =>
    `{% set n = namespace(x=${start}) %}{% for i in range(60) %}{% set n.x = ${step} %}{% endfor %}{{ n.x | tojson }}`;
  const cases = [
    ["{% for a in range(99999) %}{% for b in range(99999) %}{% endfor %}{% endfor %}", /does not end/],
    ["{{ range(10000000000) }}", /range of over/],
    ["{% macro f() %}{{ f() }}{% endmacro %}{{ f() }}", /calls itself/],
    [`{{ ${"(".repeat(50_000)}1${")".repeat(50_000)} }}`, /nests too deeply/],
    [growing("'ab'", "n.x + n.x"), /larger than the limit/],
    [growing("[1]", "n.x + n.x"), /does not end/],
    [growing("[1]", "[n.x, n.x]"), /larger than the limit/],
    ["{% for m in messages %}", /./],
    ["{{ raise_exception('Roles must\x1b alternate.') }}", /: Roles must {2}alternate\.$/],
    ["{% for m in messages %}[{{ m['from'] }}] {{ m.value }}{% endfor %}", /leaves out what the turns say/],
  ];
  for (const [template, cause] of cases) {
    const error = await rendered(template).catch((error) => error);
    assert.match(String(error), /^InputError: Row 7 cannot be rendered by the chat template in chat_template\.jinja/);
    assert.match(error.message, cause);
  }
  await assert.rejects(rendered("x".repeat(300_000)), refusal(/chat_template.jinja has 300000 bytes; the limit/));
});

Deno.test("named templates come from the hub, then from its cache, and a mirror that cannot list them says so", async () => {
  await using hub = new MockHub();
  hub.put(
    "owner/name",
    "tokenizer.json",
    Deno.readFileSync(projectFile("tests/fixtures/tokenizers/gpt2/tokenizer.json")),
  );
  const names = async (variables) => {
    const tokenizer = await loadTokenizer(await openRepository("owner/name", hub.options(variables)));
    return [...(await tokenizer.chat()).templates.keys()];
  };
  assert.deepEqual([await names(), hub.messages], [[], []]);
  hub.put("owner/name", "additional_chat_templates/rag.jinja", "{{ documents }}");
  hub.features.api = false;
  assert.deepEqual(await names(), []);
  assert.match(hub.messages.join(), /does not list additional_chat_templates/);
  hub.features.api = true;
  assert.deepEqual([await names(), await names({ HF_HUB_OFFLINE: "1" })], [["rag"], ["rag"]]);
});

Deno.test("generation settings come from their own file or else the config, and end tokens from everywhere", async () => {
  const tokenizer = await tokenizerWith("gpt2");
  const read = async (file, config = {}) => {
    const folder = withFiles(tempFolder(), file ? { "generation_config.json": file } : {});
    return await readGenerationConfig(await openRepository(folder, {}), config, tokenizer);
  };
  assert.deepEqual(await read({ eos_token_id: [9, 2], do_sample: true, top_p: 0.9 }, { eos_token_id: 5, top_k: 3 }), {
    ends: [2, 9, 5],
    settings: { do_sample: true, temperature: 1, top_k: 50, top_p: 0.9, min_p: 0 },
  });
  const old = { do_sample: false, temperature: 1, top_k: 50, num_beams: 1, min_length: 2, bad_words_ids: null };
  const { settings } = await read(undefined, old);
  assert.deepEqual([settings.temperature, unappliedSettings(settings, [])], [undefined, ["min_length"]]);
  assert.equal((await read({ do_sample: false, temperature: 0.7 })).settings.temperature, 0);
  await assert.rejects(read({ top_p: "high" }), refusal(/"top_p" in .*generation_config.json is wrong/));
});
