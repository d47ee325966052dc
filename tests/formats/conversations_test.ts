import assert from "node:assert/strict";
import { Buffer } from "node:buffer";
import { join } from "node:path";
import { gzipSync } from "node:zlib";
import { silent } from "../../base/reporter.ts";
import { openCorpus } from "../../formats/text/corpus.ts";
import { readWindows } from "../../formats/text/windows.ts";
import toolCalls from "../fixtures/text/tool_calls/expected.json" with { type: "json" };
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
const repr = (pair) =>
  turns(pair).map(({ role, content }) => `{'role': '${role}', 'content': '${content.replaceAll("\n", "\\n")}'}`);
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
    "pandas.csv": csv(";messages", (pair) => ["0", `[${repr(pair).join(", ")}]`]),
    "numpy.csv": csv(";messages", (pair) => ["0", `[${repr(pair).join("\n ")}]`]),
    "in_text.csv": csv("text", (pair) => [JSON.stringify(turns(pair).map((turn) => ({ id: 1, ...turn })))]),
    "whole_rows.csv": csv("text", (pair) => [JSON.stringify({ messages: turns(pair) })]),
    "sequence.jsonl": lines((value) => ({ conversations: { from: ["human", "gpt"], value } })),
    "lists.jsonl": `[]\n${lines(turns)}`,
    "lists.json": JSON.stringify(PAIRS.map(shared), null, 1),
    "dolly.jsonl": lines(([asked, response]) => {
      const [instruction, context = ""] = asked.split("\n");
      return { instruction, context, response };
    }),
    "context.csv": 'instruction,context,output\nTranslate,café,"A ""coffee"", then."\nCount,,42',
    "trl.jsonl": lines((pair) => ({ prompt: turns(pair).slice(0, 1), completion: turns(pair).slice(1) })),
    "trl.csv": csv("prompt;completion", (pair) => repr(pair).map((turn) => `[${turn}]`)),
    "strings.jsonl": lines(([prompt, completion]) => ({ prompt, completion })),
    "preferences.jsonl": lines((pair) => ({ prompt: pair[0], chosen: turns(pair), rejected: [] })),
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
  for (const name of ["pandas.csv", "lists.jsonl"]) {
    assert.equal(await textOf(name, files[name], { column: "messages" }), CLEAN, name);
  }
  assert.equal(await textOf("a.csv", files["messages.csv"].replace("messages", "chat"), { column: "chat" }), CLEAN);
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

Deno.test("a list on each line is told from one array, however long the first line", async () => {
  const long = "word ".repeat(400_000);
  const content = `${JSON.stringify(turns([long]))}\n${lines(turns)}`;
  assert.equal(await textOf("a.jsonl", content), `<s>[user]${long}\n\n${CLEAN}`);
  assert.equal(await textOf("a.json", '[{"text": "One"}, {"text": "Two"}]\n'), "One\n\nTwo");
});

Deno.test("tool calls from JSON, pandas and Parquet are rendered as transformers renders them", async () => {
  const files = ["free.jsonl", "free.csv", "free.logged.jsonl", "free.logged.parquet", "typed.parquet", "typed.csv"];
  for (const [style, template] of Object.entries(toolCalls.templates)) {
    const styled = await tokenizerWith("gpt2", { "chat_template.jinja": template });
    for (const file of files) {
      const corpus = await openCorpus(projectFile(`tests/fixtures/text/tool_calls/${file}`), { reporter: silent });
      const text = (await Array.fromAsync(corpus.pieces(styled))).join("");
      assert.equal(text, toolCalls[file.split(".")[0]][style], `${file} under ${style}`);
    }
  }
});

Deno.test("a template that adds arguments to a string gets them as JSON", async () => {
  const template = "{{ 'call ' + messages[0].tool_calls[0].function.arguments }}";
  const adding = await tokenizerWith("gpt2", { "chat_template.jinja": template });
  for (const [given, text] of [['{"a":  1}', 'call {"a":  1}'], [{ a: 1 }, 'call {"a":1}']]) {
    const turn = { role: "assistant", content: null, function_call: { name: "f", arguments: given } };
    const corpus = await open("a.jsonl", { messages: [turn] });
    assert.deepEqual(await Array.fromAsync(corpus.pieces(adding)), [text]);
  }
});

Deno.test("a tool's result may be data, and may have the role that OpenAI's older API gave it", async () => {
  const messages = [
    { role: "function", content: "Five" },
    { role: "tool", content: { sum: 5, exact: true } },
    { role: "tool", content: [{ type: "cat" }] },
    { role: "tool", content: [{ type: "text", text: "Six" }] },
  ];
  const text = "<s>[tool]Five[tool]{'sum': 5, 'exact': True}[tool][{'type': 'cat'}][tool]Six";
  assert.equal(await textOf("a.jsonl", { messages }), text);
});

Deno.test("what may be a conversation is not read as plain text in silence, in any row", async () => {
  const cases = [
    ["a.txt", MESSAGES, {}, /a.txt seems to hold conversations/],
    ["a.txt", lines(turns), {}, /a.txt seems to hold conversations/],
    ["a.csv", "role,content\nuser,Hi\nassistant,Ho", { column: "content" }, /line 2, has "role"/],
    ["a.csv", `text\nHi\n"['Hi', 'Ho']"\n"['A', 'B']"`, {}, /line 3, has a list that is not one of turns/],
    ["a.jsonl", { text: JSON.stringify({ id: 1, messages: turns(PAIRS[0]) }) }, {}, /has turns, but not as one list/],
    ["a.jsonl", { chat: JSON.stringify(JSON.stringify(turns(PAIRS[0]))) }, { column: "chat" }, /has turns, but not/],
    ["a.csv", "instruction,output\nHi,Ho", { column: "output" }, /both "output" and "instruction"/],
    ["a.jsonl", { context: "Paris", messages: turns(PAIRS[0]) }, {}, /"context" beside "messages". It is not read/],
  ];
  for (const [name, content, options, remark] of cases) {
    const reporter = recorder();
    await textOf(name, content, { ...options, reporter });
    const said = [...reporter.notes, ...reporter.warnings];
    assert.equal(said.length, 1, String(remark));
    assert.match(said[0], remark);
  }
});

Deno.test("a text that is too short names the flag that counts its windows", async () => {
  for (const [role, flag] of [["calibration", "--samples"], ["evaluation", "--eval-windows"]]) {
    const reading = readWindows(await open("a.jsonl", MESSAGES, { role }), tokenizer, { length: 4, count: 99 });
    await assert.rejects(reading, { message: new RegExp(`too short.*lower ${flag} or --seq-len`) });
  }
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
    [{ messages: "[{'role': 'user'}]" }, /turn 1, must have "role" and "content"/],
    [{ text: "[{'role': 'user', 'content': 'It was cut" }, /in "text", is neither valid JSON nor a whole Python/],
    [
      { messages: [{ role: "assistant", tool_calls: [{ function: { arguments: '{"a":' } }] }] },
      /"arguments", is not valid/,
    ],
    [{ messages: [{ role: "assistant", tool_calls: [{ arguments: "[1]" }] }] }, /not a JSON object/],
    [{ instruction: "Hi", reply: "Ho" }, /no column "text".*--text-column/],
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
