import assert from "node:assert/strict";
import { join } from "node:path";
import { silent } from "../../base/reporter.ts";
import { openRepository } from "../../formats/hub/repository.ts";
import { readWindows } from "../../formats/text/windows.ts";
import { loadTokenizer } from "../../formats/tokenizer.ts";
import { sha256 } from "../support/mock_hub.ts";

const FIXTURES = join(import.meta.dirname!, "../fixtures/tokenizers");
const { texts, styles } = JSON.parse(Deno.readTextFileSync(join(FIXTURES, "expected.json")));

const load = async (folder: string) => await loadTokenizer(await openRepository(folder, { reporter: silent }));

/** The text of `long_text` in tests/oracle/tokenizer_cases.py. */
const LONG = Array.from({ length: 1500 }, (_, i) => {
  const run = i % 250 === 100 ? ["7", " ", "e", "世界", "\n", " \n"][Math.floor(i / 250)].repeat(9001) : "";
  return texts[i * i % 31 % texts.length] + run;
}).join("");

/** A corpus of `length` characters that repeats `text`, and counts how much of it was read. */
function corpusOf(text: string, pieceLength: number, length = text.length) {
  const corpus = {
    name: "sample",
    read: 0,
    async *pieces() {
      for (corpus.read = 0; corpus.read < length; corpus.read += pieceLength) {
        yield text.slice(corpus.read % text.length).slice(0, pieceLength);
      }
    },
  };
  return corpus;
}

for (const style of Object.keys(styles)) {
  const expected = styles[style];

  Deno.test(`${style}-style ids and decoded text are those of transformers`, async () => {
    const tokenizer = await load(join(FIXTURES, style));
    assert.deepEqual([tokenizer.bos, tokenizer.eos, tokenizer.amended], [1, 2, false]);
    texts.forEach((text: string, i: number) => {
      assert.deepEqual(tokenizer.encode(text), expected.ids[i], text);
      assert.deepEqual(tokenizer.encode(text, { special: false }), expected.plain[i], text);
      assert.equal(tokenizer.decode(expected.plain[i]), expected.decoded[i]);
    });
  });

  Deno.test(`${style}-style windows of a streamed text hold the ids of the whole text`, async () => {
    const tokenizer = await load(join(FIXTURES, style));
    const windows = await readWindows(corpusOf(LONG, 997), tokenizer, { length: expected.long.tokens });
    assert.equal(sha256(windows.tokens.data.join()), expected.long.sha256);
    assert.equal(windows.bos, expected.ids[0][0] === 1);
  });
}

Deno.test("a long SentencePiece-style text is encoded in one call, with or without spaces", async () => {
  const tokenizer = await load(join(FIXTURES, "llama2"));
  assert.equal(sha256(tokenizer.encode(LONG).join()), styles.llama2.long.sha256);
  const unspaced = "你好世界".repeat(40_000);
  assert.equal(tokenizer.decode(tokenizer.encode(unspaced, { special: false })), unspaced);
});

Deno.test("windows and their hash do not depend on the pieces, and an endless text is barely read", async () => {
  const tokenizer = await load(join(FIXTURES, "llama3"));
  const text = texts.join("").repeat(150);
  const endless = corpusOf(text, 4096, Infinity);
  const windows = await readWindows(endless, tokenizer, { length: 1000, count: 30 });
  assert.deepEqual(windows.tokens.shape, [30, 1000]);
  assert.ok(endless.read < 100_000);
  assert.deepEqual(await readWindows(corpusOf(text, 7), tokenizer, { length: 1000, count: 30 }), windows);
  const other = await readWindows(corpusOf(`x${text}`, 4096), tokenizer, { length: 1000, count: 30 });
  assert.notEqual(other.textSha256, windows.textSha256);
});

Deno.test("case: too little text says how many tokens were needed and found; one window is enough for one", async () => {
  const tokenizer = await load(join(FIXTURES, "llama2"));
  const [corpus, ids] = [corpusOf(texts[2], 10), styles.llama2.ids[2]];
  const length = ids.length;
  assert.deepEqual([...(await readWindows(corpus, tokenizer, { length, count: 1 })).tokens.data], ids);
  assert.deepEqual((await readWindows(corpus, tokenizer, { length: length - 1 })).tokens.shape, [1, length - 1]);
  for (const [needed, options] of [[2 * length, { length, count: 2 }], [length + 1, { length: length + 1 }]] as const) {
    const message = new RegExp(`${needed} tokens are needed, and ${length} were found`);
    await assert.rejects(readWindows(corpus, tokenizer, options), { name: "InputError", message });
  }
});

Deno.test("an endless run of spaces and an absurd number of windows are refused", async () => {
  const tokenizer = await load(join(FIXTURES, "gpt2"));
  const spaces = corpusOf(" ".repeat(4096), 4096, Infinity);
  await assert.rejects(readWindows(spaces, tokenizer, { length: 8, count: 1 }), { message: /no break between words/ });
  await assert.rejects(readWindows(spaces, tokenizer, { length: 2048, count: 1e6 }), { message: /fewer windows/ });
});

Deno.test("a missing, damaged or unsupported tokenizer is refused with the cause", async () => {
  const folder = await Deno.makeTempDir();
  const definition = JSON.parse(Deno.readTextFileSync(join(FIXTURES, "gpt2/tokenizer.json")));
  const refused = (message: RegExp) => assert.rejects(load(folder), { name: "InputError", message });
  try {
    await refused(/no tokenizer.json. Copy it/);
    Deno.writeTextFileSync(join(folder, "tokenizer.model"), "");
    await refused(/has tokenizer.model but no tokenizer.json.*save_pretrained/);
    const changes: [object, RegExp][] = [
      [{ model: null }, /damaged at "model"/],
      [{ model: { type: "Unigram", vocab: [] } }, /Unigram/],
      [{ normalizer: { type: "Precompiled" } }, /Precompiled/],
      [{ pre_tokenizer: { type: "Split", pattern: { String: " " }, behavior: "MergedWithNext" } }, /MergedWithNext/],
    ];
    for (const [change, message] of changes) {
      Deno.writeTextFileSync(join(folder, "tokenizer.json"), JSON.stringify({ ...definition, ...change }));
      await refused(message);
    }
  } finally {
    await Deno.remove(folder, { recursive: true });
  }
});

Deno.test("a corpus's own number of windows cuts a longer text, and lets a shorter one pass", async () => {
  const tokenizer = await load(join(FIXTURES, "llama2"));
  const whole = Math.floor(styles.llama2.ids[2].length / 2);
  for (const [windows, count, rows] of [[3, undefined, 3], [3, 4, 4], [999, undefined, whole], [999, 999, whole]]) {
    const { tokens } = await readWindows({ ...corpusOf(texts[2], 10), windows }, tokenizer, { length: 2, count });
    assert.deepEqual(tokens.shape, [rows, 2]);
  }
});
