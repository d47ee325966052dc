/** A model whose only tokenizer file is tekken.json, against what tests/oracle/tekken.py has recorded. */
import assert from "node:assert/strict";
import { Buffer } from "node:buffer";
import { join } from "node:path";
import { range } from "../../base/array.ts";
import { silent } from "../../base/reporter.ts";
import { openRepository } from "../../formats/hub/repository.ts";
import { loadTokenizer } from "../../formats/tokenizer.ts";
import cases from "../fixtures/tokenizers/tekken_cases.json" with { type: "json" };
import { assertRefused } from "../models/support.ts";
import { tempFolder } from "../support/runs.ts";
import { throughGguf } from "../tasks/export/gguf_support.ts";
import { exported, readJsonIn, wideModel } from "../tasks/export/support.ts";

const PIECES = [...range(256).map((byte) => Buffer.of(byte)), ...cases.tokens.map((token) => Buffer.from(token))];
const VOCAB = PIECES.map((bytes, rank) => ({ rank, token_bytes: bytes.toString("base64"), token_str: null }));

function withTekken(folder, changes = {}) {
  Deno.writeTextFileSync(
    join(folder, "tekken.json"),
    JSON.stringify({ config: cases.config, vocab: VOCAB, ...changes }),
  );
  return folder;
}

const tokenizerIn = async (folder) => await loadTokenizer(await openRepository(folder, { reporter: silent }));

Deno.test("tekken.json gives the ids of mistral-common, with BOS first", async () => {
  const tokenizer = await tokenizerIn(withTekken(tempFolder()));
  for (const [text, ids] of Object.entries(cases.ids)) {
    assert.deepEqual(tokenizer.encode(text), ids, text);
    assert.equal(tokenizer.decode(ids), `<s>${text}`);
  }
  assert.deepEqual(range(24).map((id) => tokenizer.decode([id])), cases.specials);
  assert.deepEqual([tokenizer.bos, tokenizer.eos], [1, 2]);
});

Deno.test("the special tokens that tekken.json lists are found in what a chat template writes", async () => {
  const special_tokens = ["<unk>", "<s>", "</s>", "[THINK]"].map((token_str, rank) => ({ rank, token_str }));
  const folder = withTekken(tempFolder(), { special_tokens });
  Deno.writeTextFileSync(join(folder, "chat_template.jinja"), "{{ bos_token }}[THINK]{{ messages[0].content }}");
  const tokenizer = await tokenizerIn(folder);
  const text = (await tokenizer.chat()).render({ messages: [{ role: "user", content: "the" }] }, "It");
  assert.deepEqual(tokenizer.encode(text, { special: false }), [1, 3, cases.ids["the river is wide"][1]]);
});

Deno.test("exports of such a model have a tokenizer that gives the same ids", async () => {
  const model = withTekken(await wideModel("mistral", { vocab_size: cases.config.default_vocab_size }));
  for (const file of ["tokenizer.json", "tokenizer_config.json"]) Deno.removeSync(join(model, file));
  const options = { model, rotation: "none", bits: "w16" };
  const { out } = await exported("hf", options);
  Deno.removeSync(join(out, "tekken.json"));
  assert.equal((await readJsonIn(out, "tokenizer_config.json")).bos_token, "<s>");
  const tokenizer = await tokenizerIn(out);
  assert.deepEqual(tokenizer.encode("the river is wide"), cases.ids["the river is wide"]);
  assert.deepEqual([tokenizer.bos, tokenizer.eos], [1, 2]);

  const { metadata } = await throughGguf(options);
  const keys = ["pre", "add_bos_token", "bos_token_id", "eos_token_id"];
  assert.deepEqual(keys.map((key) => metadata[`tokenizer.ggml.${key}`]), ["tekken", true, 1, 2]);
});

Deno.test("case: a damaged tekken.json is refused with the place of the damage", async () => {
  const damages = [
    [{ vocab: VOCAB.toReversed() }, /"vocab": the ranks/],
    [{ config: { ...cases.config, default_vocab_size: 2 ** 26 } }, /"config.default_vocab_size"/],
    [{ config: { ...cases.config, default_num_special_tokens: 2 ** 26 } }, /"config.default_num_special_tokens"/],
  ];
  for (const [changes, message] of damages) {
    await assertRefused(tokenizerIn(withTekken(tempFolder(), changes)), message);
  }
});
