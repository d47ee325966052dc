import assert from "node:assert/strict";
import { range, rowsOf } from "../../base/array.ts";
import { createCpuBackend } from "../../kernels/cpu/backend.ts";
import { BatchDecoding } from "../../models/batch_decoding.ts";
import { Decoding } from "../../models/decoding.ts";
import { logitsOf } from "../../models/head.ts";
import { loadBlock } from "../../models/load_block.ts";
import { ResidentHead } from "../../models/resident_head.ts";
import { logLikelihoods } from "../../stages/eval/likelihood.ts";
import { Spool } from "../../workflow/spool.ts";
import { testOnBackends } from "../support/backends.ts";
import { recordedLogits, SEEDED_MODELS, SEEDED_TOKENS, seededLogits, seededModel } from "../support/seeded_models.ts";
import { assertClose, openFolder } from "./support.ts";

testOnBackends("each seeded model gives transformers' logits", async (backend) => {
  for (const name of SEEDED_MODELS) {
    using model = await openFolder(await seededModel(name));
    assert.deepEqual(JSON.parse(JSON.stringify(model.decoder)), model.decoder);
    const logits = await logitsOf(backend, { model, scheme: {} }, SEEDED_TOKENS);
    assertClose(recordedLogits(logits), seededLogits(name), 1e-4, name);
  }
});

for (const name of SEEDED_MODELS) {
  Deno.test(`${name} decodes with its caches to transformers' logits`, async () => {
    await using backend = createCpuBackend();
    using model = await openFolder(await seededModel(name));
    using decoding = new Decoding(backend, { model, scheme: {} }, Infinity);
    for (const [start, end] of [[0, 2], [2, 3], [3, 69], [69, 70]]) {
      const data = await decoding.feed(SEEDED_TOKENS.slice(start, end));
      assertClose(recordedLogits({ data }), seededLogits(name).subarray(17 * (end - 1), 17 * end), 1e-4, name);
    }
  });
}

Deno.test("sequences that are decoded together keep their states, shared KV and experts apart", async () => {
  await using backend = createCpuBackend();
  for (const name of ["qwen3_5_moe_text", "gemma4_text"]) {
    using model = await openFolder(await seededModel(name));
    using head = new ResidentHead(backend, model, Infinity);
    const block = async (layer) => {
      const weights = await loadBlock(backend, { model, scheme: {} }, layer);
      return { weights, [Symbol.dispose]: () => weights[Symbol.dispose]() };
    };
    using decoding = new BatchDecoding(backend, model, { head, block }, 10);
    for (const place of range(10)) {
      const logits = await decoding.feed([place, SEEDED_TOKENS[place], 2 * place]);
      const expected = seededLogits(name).subarray(17 * place, 17 * (place + 1));
      assertClose(recordedLogits(rowsOf(logits, 1, 2)), expected, 1e-4, name);
    }
  }
});

Deno.test("case: the choices of a task score as they do alone, with local layers and with recurrent ones", async () => {
  await using backend = createCpuBackend();
  const choices = [[20, 2], [30, 3]].map(([start, scored]) => (
    { tokens: [...SEEDED_TOKENS.slice(0, 12), ...SEEDED_TOKENS.slice(start, start + scored)], scored }
  ));
  for (const name of ["gemma3_text", "gpt_oss", "qwen3_5_text", "lfm2"]) {
    using model = await openFolder(await seededModel(name));
    using spool = new Spool(backend, "", { device: Infinity, memory: 0 });
    const score = async (item) => (await logLikelihoods(backend, { model, scheme: {} }, [item], spool))[0];
    assertClose(await score(choices), [...await score([choices[0]]), ...await score([choices[1]])], 1e-3, name);
  }
});
