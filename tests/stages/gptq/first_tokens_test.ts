import assert from "node:assert/strict";
import { range } from "../../../base/array.ts";
import { evaluate } from "../../../kernels/transfer.ts";
import { embed } from "../../../models/embedding.ts";
import { describeConfig } from "../../../models/families/registry.ts";
import { BlockPass } from "../../../models/forward.ts";
import { loadBlock } from "../../../models/load_block.ts";
import { loadPositions } from "../../../models/positions.ts";
import { withFirstTokens } from "../../../stages/gptq/first_tokens.ts";
import { fitToModel, recipeOf } from "../../../tasks/options/recipe.ts";
import { resolveOptions } from "../../../tasks/options/resolve.ts";
import { assertNear, relativeError } from "../../support/numbers.ts";
import { quickOptions, withNetwork } from "../../support/runs.ts";
import { seededModel } from "../../support/seeded_models.ts";

/** The stream after the last block, for `ids` as first tokens or, without `separateSequences`, as one sequence. */
async function lastStream(backend, network, ids, separateSequences = true) {
  const { decoder } = network.model;
  using resources = new DisposableStack();
  const positions = resources.use(loadPositions(backend, decoder, ids.length));
  let stream = resources.use(await embed(backend, network.model, ids, ids.map(() => 0)));
  for (const layer of range(decoder.layers)) {
    using weights = await loadBlock(backend, network, layer);
    const block = { decoder, layer, weights, scheme: network.scheme, positions, separateSequences };
    stream = resources.use(await evaluate(backend, (graph) => new BlockPass(graph, block).run(stream)));
  }
  return [...(await backend.download(stream)).data];
}

Deno.test("a text gets a window of first tokens for every eight of its own, with its distinct ids at even steps", () => {
  const { data, shape } = withFirstTokens({ data: Int32Array.from(range(18), (i) => Math.min(i, 7)), shape: [9, 2] });
  assert.deepEqual(shape, [11, 2]);
  assert.deepEqual([...data.subarray(16)], [7, 7, 0, 4, 2, 6]);
});

Deno.test("separate sequences give what each token gives at the start of a sequence, with every kind of mixer", async () => {
  const ids = [5, 90, 17];
  for (const family of ["gpt_oss", "granitemoehybrid", "qwen3_5_text", "lfm2"]) {
    const options = await quickOptions(await seededModel(family), { rotation: "none", online: "none", bits: "w16" });
    await withNetwork(options, "model", async (network, { run: { backend } }) => {
      const pairs = await Array.fromAsync(ids, (id) => lastStream(backend, network, [id, 33], false));
      const firstRows = pairs.flatMap((stream) => stream.slice(0, stream.length / 2));
      assertNear(await lastStream(backend, network, ids), firstRows, 1e-4, family);
    });
  }
});

Deno.test("refit keeps first tokens closer to the dense model's than version 6 did", async () => {
  // The first tuning does not weigh the rows of o, so the versions differ only in the windows of first tokens.
  const changes = { preset: "best", tuning: "first", bits: "w4", samples: 8, seqLen: 64 };
  const options = await quickOptions(await seededModel("granite"), changes);
  const ids = range(75).map((i) => 15 + i);
  const [now, earlier] = await Array.fromAsync(
    [7, 6],
    (optionsVersion) =>
      withNetwork({ ...options, optionsVersion }, "model", async (network, { run: { backend, model } }) => {
        const dense = await lastStream(backend, { model, scheme: {} }, ids);
        return relativeError(await lastStream(backend, network, ids), dense);
      }),
  );
  assert(now < 0.85 * earlier, `${now} against ${earlier}`);
});

Deno.test("under the folded balance, only a mixture of experts with 4-bit activations gets windows of first tokens", async () => {
  const addsThem = async (given, family = "mixtral") => {
    const { decoder } = describeConfig({ model_type: family });
    return recipeOf(fitToModel(await resolveOptions(given), decoder), decoder).rounding.addsFirstTokens;
  };
  for (const preset of ["w4a4", "nvfp4", "mxfp4", "folded"]) {
    const elsewhere = [await addsThem({ preset, optionsVersion: 7 }), await addsThem({ preset }, "llama")];
    assert.deepEqual([await addsThem({ preset }), ...elsewhere], [true, false, false], preset);
  }
  assert.equal(await addsThem({ preset: "w4a8", weights: "refit" }), false);
});
