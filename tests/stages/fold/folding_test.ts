import assert from "node:assert/strict";
import { range, rowsOf, toF64 } from "../../../base/array.ts";
import { compute } from "../../../kernels/transfer.ts";
import { runPipeline, runStage } from "../../../mod.ts";
import { BlockPass } from "../../../models/forward.ts";
import { logitsOf } from "../../../models/head.ts";
import { embed } from "../../../models/embedding.ts";
import { loadBlock } from "../../../models/load_block.ts";
import { loadPositions } from "../../../models/positions.ts";
import { flip, product } from "../../support/matrices.ts";
import { assertNear, relativeError } from "../../support/numbers.ts";
import { quickOptions, recorder, singlePrecisionModel, withNetwork } from "../../support/runs.ts";
import { recordedLogits } from "../../support/tiny_models.ts";

/** Folds a tiny model, checks its logits against transformers', and passes it with the original to `use`. */
async function withFolded(name, use, changes = {}) {
  const options = await quickOptions(await singlePrecisionModel(name), { rotation: "quarot", bits: "w16", ...changes });
  await withNetwork(options, "fold", async (network, { run: { backend, model } }) => {
    const [{ tokens, logits }] = await recordedLogits(name);
    assertNear((await logitsOf(backend, network, tokens)).data, logits.data, 3e-5);
    await use(network.model, model, backend);
  });
}

const lengthsOf = (array) => range(array.shape[0]).map((i) => Math.hypot(...rowsOf(array, i, i + 1).data));

Deno.test("case: tied embeddings are untied before the last norm is folded", () =>
  withFolded("llama3", async (folded, original) => {
    assert.deepEqual([original.decoder.tied, folded.decoder.tied], [true, false]);
    assert(!folded.shapes.has("norm.gain"));
    assert(relativeError((await folded.read("head.weight")).data, (await folded.read("embedding")).data) > 0.05);
  }));

Deno.test("case: the biases of v, o and down are rotated with their layers", () =>
  withFolded("llama-biased", async (folded, original) => {
    for (const name of ["v", "o", "down"].map((linear) => `blocks.0.${linear}.bias`)) {
      const after = (await folded.read(name)).data;
      const before = (await original.read(name)).data;
      assertNear([Math.hypot(...after)], [Math.hypot(...before)], 1e-5, name);
      assert(relativeError(after, before) > 0.5, name);
    }
  }));

Deno.test("case: an RMSNorm model's embeddings are never centred, and a LayerNorm model's are", async () => {
  for (const [name, centred] of [["llama2", false], ["gpt2", true]]) {
    await withFolded(name, async (folded, original) => {
      const table = await original.read("embedding");
      for (const i of centred ? range(table.shape[0]) : []) {
        const row = rowsOf(table, i, i + 1).data;
        const mean = row.reduce((sum, value) => sum + value) / row.length;
        row.set(row.map((value) => value - mean));
      }
      assertNear(lengthsOf(await folded.read("embedding")), lengthsOf(table), 1e-6, name);
    });
  }
});

Deno.test("case: q and k get their norm, then RoPE, then R3", () =>
  withFolded("qwen3", async (folded, original, backend) => {
    const seenIn = async (model) => {
      using weights = await loadBlock(backend, { model, scheme: {} }, 0);
      using positions = loadPositions(backend, model.decoder, 20);
      using stream = await embed(backend, model, range(20));
      return await compute(backend, (graph) => {
        const pass = new BlockPass(graph, { decoder: model.decoder, layer: 0, weights, scheme: {}, positions });
        pass.run(stream);
        return Object.fromEntries(["query", "key"].map((n) => [n, graph.reshape(pass.seen.heads[n], [-1, 20])]));
      });
    };
    const after = await seenIn(folded);
    const before = await seenIn(original);
    const scores = ({ query, key }) => product(toF64(query), flip(toF64(key))).data;
    assertNear(scores(after), scores(before), 1e-5);
    assert(relativeError(after.key.data, before.key.data) > 0.5);
  }));

Deno.test("case: a run on a width with no Hadamard matrix says so, and other runs do not", async () => {
  for (const [online, expected] of [["r3,r4", ["130"]], ["none", []]]) {
    const reporter = recorder();
    await runStage("fold", await quickOptions("llama3", { rotation: "quarot", online }), { reporter });
    assert.deepEqual(
      reporter.notes.flatMap((note) => /No Hadamard matrix of width (\d+)/.exec(note)?.[1] ?? []),
      expected,
    );
  }
});

Deno.test("at w16 a rotated f16 or bf16 model keeps its type, and its perplexity to that type's precision", async () => {
  for (const [name, dtype, tolerance] of [["qwen3", "f16", 5e-4], ["qwen2", "bf16", 4e-3]]) {
    const { perplexity: { held }, stages } = await runPipeline(await quickOptions(name, { bits: "w16" }));
    assert.equal(stages.find(({ name }) => name === "fold").summary.dtype, dtype);
    assertNear([held.quantized], [held.dense], tolerance, name);
  }
});
