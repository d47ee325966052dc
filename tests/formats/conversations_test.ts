import assert from "node:assert/strict";
import { Buffer } from "node:buffer";
import { join } from "node:path";
import { gzipSync } from "node:zlib";
import { silent } from "../../base/reporter.ts";
import { openCorpus } from "../../formats/text/corpus.ts";
import { readWindows } from "../../formats/text/windows.ts";
import { projectFile } from "../support/cli.ts";
import { recorder, tempFolder } from "../support/runs.ts";
import { tokenizerWith, withFiles } from "../support/tokenizers.ts";

const TEMPLATE = "{{ bos_token }}{% if tools %}{{ tools | tojson }}{% endif %}{{ mood }}{% for m in messages %}" +
  "[{{ m.role }}]{{ m.content }}{% if 'tool_calls' in m %}{{ m.tool_calls[0].function.name }}(){% endif %}{% endfor %}";
const tokenizer = await tokenizerWith("llama3", { "chat_template.jinja": TEMPLATE });

/** The pairs of tests/oracle/text_tables.py. */
const PAIRS = [["Translate\ncafé", 'A "coffee", then.'], ["Count", "42"]];
const TEXTS = PAIRS.map(([asked, answered]) => `<s>[user]${asked}[assistant]${answered}`);
const CLEAN = TEXTS.join("\n\n");

const turns = (pair, content = (text) => text) =>
  pair.map((text, i) => ({ role: ["user", "assistant"][i], content: content(text) }));
const shared = (pair) => pair.map((value, i) => ({ from: ["human", "gpt"][i], value }));
const lines = (rowOf) => PAIRS.map((pair) => `${JSON.stringify(rowOf(pair))}\n`).join("");
const csv = (header, cellsOf) =>
  [header, ...PAIRS.map((pair) => cellsOf(pair).map((cell) => `"${cell.replaceAll('"', '""')}"`).join(";"))].join("\n");
const MESSAGES = lines((pair) => ({ messages: turns(pair) }));

const open = (name, content, options) =>
  openCorpus(join(withFiles(tempFolder(), { [name]: content }), name), { reporter: silent, ...options });
const textOf = async (...file) => (await Array.fromAsync((await open(...file)).pieces(tokenizer))).join("");

Deno.test("the same conversations give the same text in each layout and spelling", async () => {
  const parts = (text) => [{ type: "text", text: text.slice(0, 1) }, { type: "output_text", text: text.slice(1) }];
  const files = {
    "messages.jsonl": MESSAGES,
    "sharegpt.json": JSON.stringify(PAIRS.map((pair) => ({ id: 1, conversations: shared(pair) })), null, 2),
    "alpaca.json": [{ instruction: "Translate", input: "café", output: PAIRS[0][1] }, {
      instruction: "Count",
      input: "",
      output: 42,
    }],
    "alpaca.csv": csv("My data\nInstruction;Output", (pair) => pair),
    "messages.csv": csv("id;messages", (pair) => ["1", JSON.stringify(turns(pair))]),
    "chats.parquet": Deno.readFileSync(projectFile("tests/fixtures/text/chats.parquet")),
    "mixed.jsonl": `${JSON.stringify({ text: TEXTS[0] })}\n${
      JSON.stringify({ text: null, conversation: shared(PAIRS[1]) })
    }`,
    "parts.jsonl": lines((pair) => ({ messages: turns(pair, parts) })),
    "nulls.jsonl": MESSAGES.replaceAll('"role"', '"tool_calls":null,"role"').replaceAll("user", "User"),
    "blanks.jsonl": `\n{"messages":[]}\n{"messages":null}\n{}\n${MESSAGES} \n${
      JSON.stringify({ messages: turns(["", " "]) })
    }`,
    "windows.jsonl": `\uFEFF${MESSAGES.replaceAll("\n", "\r\n").replaceAll("\\n", "\\r\\n")}`,
    "mac.jsonl.gz": gzipSync(MESSAGES.replaceAll("\n", "\r")),
    "wide.jsonl": Buffer.from(MESSAGES, "utf16le"),
  };
  for (const [name, content] of Object.entries(files)) assert.equal(await textOf(name, content), CLEAN, name);
  assert.equal(await textOf("a.jsonl", lines((pair) => ({ chosen: turns(pair) })), { column: "chosen" }), CLEAN);
  assert.equal(await textOf("a.jsonl", Buffer.from(MESSAGES, "latin1"), { encoding: "latin1" }), CLEAN);
});

Deno.test("a row's system prompt, history, tools and variables reach the template", async () => {
  const alpaca = { system: "Help", history: [["One", "Two"]], instruction: "Three", output: "Four" };
  assert.equal(await textOf("a.jsonl", alpaca), "<s>[system]Help[user]One[assistant]Two[user]Three[assistant]Four");
  const called = [{ from: "function_call", value: '{"name":"add"}' }, { from: "observation", value: "Five" }];
  const row = { conversations: called, tools: '[{"name":"add"}]', chat_template_kwargs: { mood: "!" } };
  assert.equal(await textOf("a.jsonl", row), '<s>[{"name": "add"}]![assistant]add()[tool]Five');
});

Deno.test("a row with text of its own keeps it, and says so", async () => {
  const [reporter, both] = [recorder(), lines((pair) => ({ text: pair[1], messages: turns(pair) }))];
  assert.equal(await textOf("a.jsonl", both, { reporter }), PAIRS.map((pair) => pair[1]).join("\n\n"));
  assert.deepEqual(reporter.notes.map((note) => /both "text" and "messages"/.test(note)), [true]);
  assert.equal(await textOf("a.jsonl", both, { column: "messages" }), CLEAN);
  assert.equal(await textOf("a.csv", "conversation,text,output\nc1,,x\nc2,Hi,y"), "Hi");
});

Deno.test("each conversation starts with one BOS, and so does the same text rendered beforehand", async () => {
  const ids = tokenizer.encode(CLEAN, { special: false });
  assert.equal(ids.filter((id) => id === tokenizer.bos).length, 2);
  for (const content of [MESSAGES, TEXTS.map((text) => JSON.stringify({ text })).join("\n")]) {
    const { tokens } = await readWindows(await open("a.jsonl", content), tokenizer, { length: ids.length });
    assert.deepEqual([...tokens.data], ids);
  }
});

Deno.test("a conversation that is wrong or past a limit is refused with its line", async () => {
  const cases = [
    [{ messages: [{ role: "user", text: "Hi" }] }, /turn 1, must have "role" and "content"/],
    [{ conversations: [{ from: "Ann", value: "Hi" }] }, /turn 1, is from "Ann"/],
    [{ messages: turns(["a", "b"], () => [{ type: "image_url" }]) }, /a part "image_url", which is not text/],
    [{ messages: { role: "user" } }, /no list in "messages"/],
    [{ messages: "[{'role': 'user'}]" }, /in "messages", is not valid JSON/],
    [{ instruction: "Hi", response: "Ho" }, /no column "text".*--text-column/],
    [{ messages: Array(10_001).fill(turns(["a"])[0]) }, /10001 turns/],
    [{ messages: turns(["a".repeat(5 << 20)]) }, /past the limit of \d+ characters/],
    [`{"messages":${"[".repeat(1e5)}`, /nests JSON deeper/],
    ['{"messages":[{"role":"user",\n', /not valid JSON/],
  ];
  for (const [row, cause] of cases) {
    const content = MESSAGES + (typeof row === "string" ? row : JSON.stringify(row));
    const message = new RegExp(`a.jsonl, line 3,.*${cause.source}`);
    await assert.rejects(textOf("a.jsonl", content), { name: "InputError", message });
  }
  await assert.rejects(readWindows(await open("a.jsonl", MESSAGES), await tokenizerWith("gpt2"), { length: 2 }), {
    name: "InputError",
    message: /line 1, needs a chat template.*Save .* as chat_template.jinja/,
  });
});
