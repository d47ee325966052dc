// The ways in which a GPU writes the model's own text without moving logits or weights through the host.
import assert from "node:assert/strict";
import { range, rowsOf } from "../../../base/array.ts";
import { Random } from "../../../base/random.ts";
import { createCpuBackend } from "../../../kernels/cpu/backend.ts";
import { compute } from "../../../kernels/transfer.ts";
import { INT8_INPUT } from "../../../models/int8.ts";
import { LikeliestTokens } from "../../../stages/capture/own_text/likeliest.ts";
import { candidateCount, Passage } from "../../../stages/capture/own_text/passage.ts";
import { loadGenerationWeights } from "../../../stages/capture/own_text/weights.ts";
import { openFolder } from "../../models/support.ts";
import { testOnWebGpu } from "../../support/backends.ts";
import { assertNear, gaussian } from "../../support/numbers.ts";
import { tempFolder } from "../../support/runs.ts";
import { tinyModel } from "../../support/tiny_models.ts";

const PASSAGES = 2;
const STEPS = 14;
const OPENINGS = {
  plain: [],
  chat: { before: [4], after: [5, 6] },
  endTokens: [1, 2],
  unusedIds: [3, 90],
  firstToken: () => 7,
};

testOnWebGpu("sampling among the likeliest tokens gives the passages that all logits give", async (gpu) => {
  // The first vocabulary has more groups than candidates, and the second has fewer tokens. Both need padding.
  for (const vocabulary of [7001, 100]) {
    const start = () => range(PASSAGES).map((i) => new Passage(OPENINGS, i, 64, new Random(i)));
    const [expected, actual] = [start(), start()];
    using likeliest = new LikeliestTokens(gpu, vocabulary, OPENINGS.unusedIds, candidateCount(OPENINGS));
    for (const step of range(STEPS)) {
      const logits = gaussian(`logits ${step}`, PASSAGES, vocabulary);
      // The tokens that are suppressed would otherwise win.
      for (const row of range(PASSAGES)) logits.data.fill(9, row * vocabulary + 1, row * vocabulary + 4);
      using tensor = gpu.upload(logits);
      for (const [i, candidates] of (await likeliest.of(tensor)).entries()) {
        actual[i].extendFrom(candidates);
        expected[i].extend(rowsOf(logits, i, i + 1).data);
      }
    }
    assert.deepEqual(actual.map(({ tokens }) => tokens), expected.map(({ tokens }) => tokens));

    using broken = gpu.upload({ data: new Float32Array(vocabulary).with(50, NaN), shape: [1, vocabulary] });
    await assert.rejects(likeliest.of(broken), /the head hold NaN/);
  }
}, { avoidRecompiles: true });

testOnWebGpu("a GPU rounds the weights as the CPU does, whether they stay on it or not", async (gpu) => {
  using model = await openFolder(await tinyModel("mistral"));
  await using cpu = createCpuBackend();
  const outputsOn = async (backend, maxBytes) => {
    using weights = await loadGenerationWeights(backend, model, maxBytes, tempFolder());
    using block = await weights.block(0);
    const { "up.int8Hadamard.codes": codes, "up.int8Hadamard.scales": scales } = block.weights;
    const x = gaussian("x", 3, codes.shape[0]);
    const { y } = await compute(
      backend,
      (graph, put) => ({ y: graph.integerMatmul(put(x), codes, scales, INT8_INPUT) }),
    );
    return y.data;
  };
  const resident = await outputsOn(gpu, Infinity);
  assert.deepEqual(await outputsOn(gpu, 0), resident);
  assertNear(resident, await outputsOn(cpu, Infinity), 1e-3);
}, { avoidRecompiles: true });
