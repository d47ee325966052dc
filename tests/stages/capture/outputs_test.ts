import assert from "node:assert/strict";
import { range, toF32 } from "../../../base/array.ts";
import { createCpuBackend } from "../../../kernels/cpu/backend.ts";
import { compute, uploadAll } from "../../../kernels/transfer.ts";
import { runPipeline } from "../../../mod.ts";
import { sitesOf } from "../../../models/decoder.ts";
import { BlockPass } from "../../../models/forward.ts";
import { IntegerGrid } from "../../../models/grids/integer.ts";
import { loadBlock } from "../../../models/load_block.ts";
import { loadPositions } from "../../../models/positions.ts";
import { foldLayer } from "../../../models/transforms/folding.ts";
import { outputTransform, undoOutputTransform } from "../../../models/transforms/output_balance.ts";
import { outputBalance } from "../../../stages/capture/balance/outputs.ts";
import { rowSensitivities } from "../../../stages/capture/balance/row_sensitivities.ts";
import { assertNear, gaussian } from "../../support/numbers.ts";
import { quickOptions, singlePrecisionModel, withNetwork } from "../../support/runs.ts";
import { seededModel } from "../../support/seeded_models.ts";
import { withTensors } from "../../models/support.ts";

Deno.test("balanced outputs halve the cost of rounding where a few rows matter, and are left out where all do alike", async () => {
  await using backend = createCpuBackend();
  const weight = toF32(gaussian("w", 96, 128));
  const grid = new IntegerGrid({ bits: 4, groupSize: null, symmetric: true });
  const ones = range(96).map(() => 1);
  const sensitivities = range(96).map((i) => (i % 16 ? 1 : 200));
  const cost = async (scale) => {
    using uploaded = backend.upload(
      scale ? (await foldLayer(backend, { weight }, { outputs: [outputTransform(scale)] })).weight : weight,
    );
    using values = await grid.values(backend, await grid.round(backend, uploaded, await grid.fit(backend, uploaded)));
    const { errors } = await compute(backend, (graph, put) => ({
      errors: graph.sub(
        undoOutputTransform(
          graph,
          { "online.outputs.up.scale": scale && graph.div(1, put(scale)) },
          "up",
          graph.transpose(values),
        ),
        graph.transpose(put(weight)),
      ),
    }));
    return errors.data.reduce((sum, error, i) => sum + sensitivities[i % 96] * error ** 2, 0);
  };
  const plain = await cost();
  const balanced = await cost({ data: outputBalance(ones, sensitivities), shape: [96] });
  assert(balanced < 0.4 * plain, `${balanced} against ${plain}`);
  assert.equal(outputBalance(ones, ones), undefined);
  assert.equal(outputBalance(ones.map(() => 0), ones.map(() => 0)), undefined);
});

Deno.test("a row's sensitivity is the energy that a small change of its bias adds to the stream", async () => {
  const options = await quickOptions(await singlePrecisionModel("llama-biased"), { rotation: "none", bits: "w16" });
  await withNetwork(options, "model", async (network, { run: { backend } }) => {
    const { decoder } = network.model;
    using weights = await loadBlock(backend, network, 0);
    using positions = loadPositions(backend, decoder, 8);
    using uploaded = uploadAll(backend, {
      stream: toF32(gaussian("x", 8, decoder.hidden)),
      shares: { data: new Float32Array(8).fill(1), shape: [8, 1] },
    });
    const block = { decoder, layer: 0, weights, scheme: {}, positions };
    const [mlpSite, downSite] = sitesOf(decoder, 0).slice(2);
    const { width } = downSite;
    const step = 0.02;
    for (const [i, linear] of ["gate", "up"].entries()) {
      const { sensitivities, energy } = await compute(backend, (graph, put) => {
        const pass = new BlockPass(graph, block);
        pass.run(uploaded.stream);
        const [low, high] = [-step, step].map((change) => {
          const data = new Float32Array(width).with(3, change);
          const moved = {
            ...weights,
            [`${linear}.bias`]: graph.add(weights[`${linear}.bias`], put({ data, shape: [width] })),
          };
          return new BlockPass(graph, { ...block, weights: moved }).run(uploaded.stream);
        });
        const slope = graph.reshape(graph.div(graph.sub(high, low), 2 * step), [1, -1]);
        return {
          sensitivities: rowSensitivities(graph, block, pass, mlpSite, downSite, uploaded.shares),
          energy: graph.reduce("sum", graph.mul(slope, slope)),
        };
      });
      assertNear([sensitivities.data[i * width + 3] / energy.data[0]], [1], 0.01, linear);
    }
  });
});

Deno.test("the best preset balances the outputs of layers with uneven rows, and counts that in its cost", async () => {
  const model = await withTensors("llama-biased", (tensors) => {
    const { data, shape } = tensors["model.layers.0.mlp.down_proj.weight"];
    data.forEach((value, i) => data[i] = value * (i % shape[1] % 8 ? 0.05 : 3));
  });
  const options = await quickOptions(model, { preset: "best", bits: "w16" });
  const broad = await runPipeline(options);
  const first = await runPipeline({ ...options, tuning: "first" });
  assert.deepEqual(broad.cost.transforms["outputs.up"], ["Hadamard", "diagonal"]);
  assert.equal(first.cost.transforms["outputs.up"], undefined);
  assert(broad.cost.extraMultiplications > first.cost.extraMultiplications);
  assert(broad.perplexity.held.kl < 1e-3, `${broad.perplexity.held.kl}`);
});

Deno.test("the best preset spares the rows of o that the next norm amplifies, before an MLP and before experts", async () => {
  const isLoud = (channel) => channel % 16 === 0;
  const withLoudChannels = ({ tensors }) => {
    for (const [name, { data, shape }] of Object.entries(tensors)) {
      if (name.includes("post_attention_layernorm")) data.forEach((gain, i) => data[i] = gain * (isLoud(i) ? 4 : 0.2));
      if (name.includes("o_proj")) data.forEach((x, i) => data[i] = x * (isLoud(Math.floor(i / shape[1])) ? 8 : 2));
    }
  };
  for (const family of ["smollm3", "granitemoe"]) {
    const options = await quickOptions(await seededModel(family, withLoudChannels), { preset: "best", bits: "w4" });
    const now = await runPipeline(options);
    const earlier = await runPipeline({ ...options, optionsVersion: 6 });
    assert.deepEqual(now.cost.transforms["outputs.o"], ["Hadamard", "diagonal"]);
    assert.equal(earlier.cost.transforms["outputs.o"], undefined);
    const share = now.perplexity.held.kl / earlier.perplexity.held.kl;
    assert(share < 0.65, `${family}: ${share}`);
  }
});
