import assert from "node:assert/strict";
import { range } from "../../../base/array.ts";
import { Random } from "../../../base/random.ts";
import { createCpuBackend } from "../../../kernels/cpu/backend.ts";
import { Decoding } from "../../../models/decoding.ts";
import { sampleToken } from "../../../models/sampling.ts";
import { ggmlType } from "../../../models/grids/ggml.ts";
import { measureLosses } from "../../../stages/gptq/losses.ts";
import { Spool } from "../../../workflow/spool.ts";
import { openFolder } from "../../models/support.ts";
import { tempFolder } from "../../support/runs.ts";
import { seededModel } from "../../support/seeded_models.ts";
import { nearestValues, rankCorrelation, trueLossMeter } from "../../support/true_losses.ts";

const TYPE = "IQ4_NL";

/**
 * Text that the model writes, as the served presets calibrate on. Only there is the Fisher information the true one.
 */
async function ownText(backend, model, windows, length) {
  const random = new Random(0, "own text");
  return await Array.fromAsync(range(windows), async () => {
    using decoding = new Decoding(backend, { model, scheme: {} }, Infinity);
    const tokens = [random.below(model.decoder.vocabulary)];
    while (tokens.length < length) tokens.push(sampleToken(await decoding.feed(tokens.slice(-1)), 1, random));
    return Int32Array.from(tokens);
  });
}

/** The predicted and the real loss of each tensor that `wanted` accepts. */
async function lossesOf(name, wanted = () => true) {
  await using backend = createCpuBackend();
  using model = await openFolder(await seededModel(name));
  using spool = new Spool(backend, tempFolder(), { device: Infinity, memory: 0 });
  const windows = await ownText(backend, model, 4, 64);
  const losses = await measureLosses({ backend, model, windows, expertRoom: Infinity }, spool, () => [ggmlType(TYPE)]);
  const trueLoss = await trueLossMeter(backend, model, windows);
  const tensors = Object.keys(losses).filter(wanted);
  return {
    predicted: tensors.map((tensor) => losses[tensor][TYPE]),
    real: await Array.fromAsync(tensors, (tensor) => trueLoss(tensor, nearestValues(backend, model, TYPE))),
  };
}

for (const name of ["smollm3", "gemma4_text", "qwen3_5_text"]) {
  Deno.test(`${name}: the predicted losses rank the tensors as rounding one at a time does`, async () => {
    const { predicted, real } = await lossesOf(name);
    const correlation = rankCorrelation(predicted, real);
    assert(correlation > 0.8, `The rank correlation is ${correlation}.`);
  });
}

// An error before a router can send a token to another expert, which no gradient shows. Random experts have nothing in
// common, so that effect is large in a tiny model. The last block's experts have no router after them.
Deno.test("the predicted loss of a layer of all experts is within a factor of two of the real one", async () => {
  const { predicted, real } = await lossesOf("qwen3_5_moe_text", (tensor) => tensor.startsWith("blocks.1.expert."));
  assert.equal(predicted.length, 3);
  for (const [i, loss] of predicted.entries()) {
    assert(loss > real[i] / 2 && loss < 2 * real[i], `${loss}, not ${real[i]}`);
  }
});
