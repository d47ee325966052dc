import assert from "node:assert/strict";
import { range, rowsOf } from "../../../base/array.ts";
import { logitsAt } from "../../../models/head.ts";
import { measureAgreement } from "../../../stages/eval/agreement.ts";
import { logNormalizers } from "../../../stages/eval/log_normalizers.ts";
import { testOnBackends } from "../../support/backends.ts";
import { assertNear, gaussian } from "../../support/numbers.ts";

/** The head is read in three pieces, of which the last is short. */
const VOCABULARY = 4500;
const HIDDEN = 8;
const TOKENS = 24;
const hidden = gaussian("hidden", TOKENS, HIDDEN);

function modelOf(tensors) {
  return {
    decoder: { vocabulary: VOCABULARY },
    shapes: new Map(Object.entries(tensors).map(([name, { shape }]) => [name, shape])),
    read(name, rows) {
      const { data, shape } = rowsOf(tensors[name], ...rows);
      return Promise.resolve({ data: data.slice(), shape });
    },
  };
}

/** All logits, and their ln Σ exp, in plain f64 loops. */
function fullLogits(tensors, states) {
  const { "head.weight": weight, "head.bias": bias } = tensors;
  return range(TOKENS).map((t) => {
    const x = rowsOf(states, t, t + 1).data;
    const logits = range(VOCABULARY).map((tokenId) =>
      x.reduce((sum, value, i) => sum + value * weight.data[tokenId * HIDDEN + i], bias?.data[tokenId] ?? 0)
    );
    const peak = Math.max(...logits);
    return { logits, peak, normalizer: peak + Math.log(logits.reduce((sum, x) => sum + Math.exp(x - peak), 0)) };
  });
}

const plain = { "head.weight": gaussian("head", VOCABULARY, HIDDEN) };
/** exp of these logits overflows f32. */
const biased = { ...plain, "head.bias": gaussian("bias", VOCABULARY) };
biased["head.bias"].data.forEach((value, i, data) => data[i] = 100 + value / 2);

testOnBackends("normalizers and chosen logits equal those of the full logits", async (backend) => {
  for (const tensors of [plain, biased]) {
    const expected = fullLogits(tensors, hidden);
    const get = (index) => {
      const tensor = backend.upload(rowsOf(hidden, 12 * index, 12 * index + 12));
      return Promise.resolve({ tensor, [Symbol.dispose]: () => tensor[Symbol.dispose]() });
    };
    const normalizers = await logNormalizers(backend, modelOf(tensors), { count: 2, get });
    assertNear(normalizers.flatMap((part) => [...part]), expected.map(({ normalizer }) => normalizer), 1e-6);
    const tokenIds = range(TOKENS).map((t) => [VOCABULARY - 1, 0, 2048, 2047, 0][t] ?? t * 187);
    using states = backend.upload(hidden);
    const chosen = await logitsAt(backend, modelOf(tensors), states, tokenIds);
    assertNear(chosen, tokenIds.map((tokenId, t) => expected[t].logits[tokenId]), 1e-6);
  }
});

testOnBackends("KL and top-1 over pieces of the vocabulary equal those of the full logits", async (backend) => {
  const noise = gaussian("noise", TOKENS, HIDDEN).data;
  const moved = { ...hidden, data: hidden.data.map((value, i) => value + 0.2 * noise[i]) };
  const p = fullLogits(plain, hidden);
  const q = fullLogits(biased, moved);
  const mean = (value) => range(TOKENS).reduce((sum, t) => sum + value(p[t], q[t]), 0) / TOKENS;
  const kl = mean((p, q) =>
    p.logits.reduce(
      (sum, x, i) => sum + Math.exp(x - p.normalizer) * (x - p.normalizer - q.logits[i] + q.normalizer),
      0,
    )
  );
  const top1 = mean((p, q) => +(p.logits.indexOf(p.peak) === q.logits.indexOf(q.peak)));
  assert(0.2 < top1 && top1 < 0.9);

  const reference = { model: modelOf(plain), hidden };
  const agreement = await measureAgreement(backend, reference, { model: modelOf(biased), hidden: moved });
  assertNear([agreement.kl], [kl], 2e-4);
  assert.equal(agreement.top1, top1);
  assert.deepEqual(await measureAgreement(backend, reference, reference), { kl: 0, top1: 1 });
});
