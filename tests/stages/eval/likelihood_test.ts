import assert from "node:assert/strict";
import { Random } from "../../../base/random.ts";
import { silent } from "../../../base/reporter.ts";
import { openRepository } from "../../../formats/hub/repository.ts";
import { openCheckpoint } from "../../../models/checkpoint/checkpoint.ts";
import { logitsOf } from "../../../models/head.ts";
import { logLikelihoods } from "../../../stages/eval/likelihood.ts";
import { packBatches } from "../../../stages/eval/likelihood_batches.ts";
import { Spool } from "../../../workflow/spool.ts";
import { testOnBackends } from "../../support/backends.ts";
import { tinyModel } from "../../support/tiny_models.ts";

function itemsOf(count, contextLength, random = new Random(0)) {
  const randomTokens = (length) => Array.from({ length }, () => random.below(272));
  return Array.from({ length: count }, () => {
    const context = randomTokens(contextLength());
    return [1, 4, 9].map((scored) => ({ tokens: [...context, ...randomTokens(scored)], scored }));
  });
}

Deno.test("a context is computed once for its choices, in batches that are nearly full", () => {
  const batches = packBatches(itemsOf(100, () => 30));
  const rows = batches.reduce((sum, { tokens }) => sum + tokens.length, 0);
  assert(rows <= 100 * (30 + 0 + 3 + 8));
  assert(batches.slice(0, -1).every(({ length, tokens }) => length === 512 && tokens.length > 470));
});

Deno.test("a very long item runs as plain sequences, without a mask", () => {
  assert.deepEqual(packBatches(itemsOf(1, () => 5000)).map(({ isChain }) => isChain), [true, true, true]);
});

testOnBackends("case: packed sequences score as they do alone, with sliding windows and LongRoPE", async (backend) => {
  const scratch = await Deno.makeTempDir();
  const random = new Random(1);
  const items = itemsOf(50, () => 10 + random.below(12));
  for (const name of ["qwen2", "phi3"]) {
    using model = await openCheckpoint(await openRepository(await tinyModel(name), { reporter: silent }));
    const network = { model, scheme: {} };
    using spool = new Spool(backend, scratch, { device: 150_000, memory: 0 });
    const likelihoods = await logLikelihoods(backend, network, items, spool);
    const [[alone]] = await logLikelihoods(backend, network, [[items[0][2]]], spool);
    assert(Math.abs(alone - likelihoods[0][2]) < 1e-3);
    for (const item of [0, 17, 49]) {
      for (const [option, { tokens, scored }] of items[item].entries()) {
        const { data } = await logitsOf(backend, network, tokens.slice(0, -1));
        let expected = 0;
        for (let t = tokens.length - scored; t < tokens.length; t++) {
          const row = [...data.subarray((t - 1) * 272, t * 272)];
          expected += row[tokens[t]] - Math.log(row.reduce((sum, logit) => sum + Math.exp(logit), 0));
        }
        assert(Math.abs(likelihoods[item][option] - expected) < 1e-3, `${name}, item ${item}, option ${option}`);
      }
    }
  }
  await Deno.remove(scratch, { recursive: true });
});
