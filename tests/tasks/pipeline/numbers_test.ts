import assert from "node:assert/strict";
import { join } from "node:path";
import reference from "safetensors";
import { range, rowsOf, toF32, toF64 } from "../../../base/array.ts";
import { bytesOf } from "../../../formats/file_io.ts";
import { SafetensorsFile } from "../../../formats/safetensors.ts";
import { compute } from "../../../kernels/transfer.ts";
import { runPipeline } from "../../../mod.ts";
import { sitesOf } from "../../../models/decoder.ts";
import { BlockPass } from "../../../models/forward.ts";
import { IntegerGrid } from "../../../models/grids/integer.ts";
import { logitsOf } from "../../../models/head.ts";
import { embed } from "../../../models/embedding.ts";
import { loadBlock, loadQuantized } from "../../../models/load_block.ts";
import { mlpBranch } from "../../../models/mixers/product.ts";
import { loadPositions } from "../../../models/positions.ts";
import { factorHessian, gptq } from "../../../stages/gptq/gptq.ts";
import { editJson, withTensors } from "../../models/support.ts";
import { testOnBackends } from "../../support/backends.ts";
import { flip, product } from "../../support/matrices.ts";
import { assertNear, gaussian } from "../../support/numbers.ts";
import { filesOf, quickOptions, withNetwork } from "../../support/runs.ts";

/** The tiny Llama with biases, and enough words for three pieces of the head. */
async function wordyModel() {
  const folder = await withTensors("llama-biased", (tensors) => {
    const head = gaussian("head", 4200, 26);
    tensors["lm_head.weight"] = { ...head, data: head.data.map((value) => value / 4) };
    tensors["model.embed_tokens.weight"] = gaussian("embedding", 4200, 26);
  });
  await editJson(join(folder, "config.json"), { vocab_size: 4200 });
  return folder;
}

/** The log-probabilities of every word at every token, from the full logits. */
async function predictions(backend, network, tokens) {
  const rows = [];
  for (const window of range(tokens.shape[0])) {
    const logits = toF64(await logitsOf(backend, network, rowsOf(tokens, window, window + 1).data));
    for (const t of range(tokens.shape[1])) {
      const row = rowsOf(logits, t, t + 1).data;
      const normalizer = Math.log(row.reduce((sum, logit) => sum + Math.exp(logit), 0));
      rows.push(row.map((logit) => logit - normalizer));
    }
  }
  return rows;
}

const mean = (values) => values.reduce((sum, value) => sum + value) / values.length;
const likeliest = (row) => row.reduce((best, value, i) => (value > row[best] ? i : best), 0);

Deno.test("perplexity, KL and top-1 are those of the full logits", async () => {
  // 17 windows are stored as two groups.
  for (const [model, evalWindows, seqLen] of [["gpt2", 17, 12], [await wordyModel(), 3, 20]]) {
    const options = await quickOptions(model, { rotation: "quarot", weights: "rtn", evalWindows, seqLen });
    const { held } = (await runPipeline(options)).perplexity;
    assert.deepEqual([held.windows, held.windowLength], [evalWindows, seqLen]);
    await withNetwork(options, "eval", async (network, { run: { backend, model }, scores: [{ text: { tokens } }] }) => {
      const p = await predictions(backend, { model, scheme: {} }, tokens);
      const q = await predictions(backend, network, tokens);
      const scored = range(p.length).filter((t) => (t + 1) % seqLen !== 0);
      const perplexityOf = (rows) => Math.exp(-mean(scored.map((t) => rows[t][tokens.data[t + 1]])));
      assertNear([held.dense, held.quantized], [perplexityOf(p), perplexityOf(q)], 1e-5);
      const kl = mean(p.map((row, t) => row.reduce((sum, x, i) => sum + Math.exp(x) * (x - q[t][i]), 0)));
      assertNear([held.kl], [kl], 1e-4);
      assert.equal(held.top1, mean(p.map((row, t) => +(likeliest(row) === likeliest(q[t])))));
    });
  }
});

testOnBackends("the integer product equals the product with dequantized weights", async (backend) => {
  for (const [bits, activations] of [[2, 4], [4, 4], [4, 8], [7, 8], [8, 8]]) {
    const half = 2 ** (bits - 1);
    const weight = {
      grid: new IntegerGrid({ bits, groupSize: null, symmetric: true }),
      codes: {
        data: Int8Array.from(gaussian("codes", 37, 21).data, (x) => Math.max(-half, Math.min(half - 1, x * half))),
        shape: [37, 21],
      },
      scales: { scales: gaussian("scales", 1, 21), zeros: { data: new Float32Array(21), shape: [1, 21] } },
    };
    const scheme = { activations: { bits: activations, clip: 0.9 } };
    const decoder = { blocks: [[mlpBranch(37, { intermediate: 21, gated: false })]] };
    const [site] = sitesOf(decoder, 0);
    const loaded = await loadQuantized(backend, site, { up: weight }, scheme);
    assert.equal("up.codes" in loaded, bits < 8);
    using values = await weight.grid.values(backend, weight);
    const { fast, plain } = await compute(backend, (graph, put) => {
      const x = put(gaussian("x", 9, 37));
      const project = (weights) => new BlockPass(graph, { decoder, layer: 0, weights, scheme }).project(site, "up", x);
      return { fast: project(loaded), plain: project({ "up.weight": values }) };
    });
    assertNear(fast.data, plain.data, 1e-6, `w${bits}a${activations}`);
  }
});

Deno.test("case: down's Hessian is gathered after R4, behind the layers already rounded", async () => {
  const options = await quickOptions("llama-biased", { rotation: "quarot", bits: "w4" });
  await withNetwork(options, "gptq", async (network, { run: { backend }, calibration: [{ tokens }] }) => {
    const { model, model: { decoder } } = network;
    using positions = loadPositions(backend, decoder, options.seqLen);
    using weights = await loadBlock(backend, network, 0);
    const inputs = { "down": [], "down.plain": [] };
    for (const window of range(options.samples)) {
      using stream = await embed(backend, model, rowsOf(tokens, window, window + 1).data);
      const seen = await compute(backend, (graph) => {
        const pass = new BlockPass(graph, { decoder, layer: 0, weights, scheme: {}, positions });
        pass.run(stream);
        return { "down": pass.seen.sites.down.input, "down.plain": pass.seen.sites.down.bare };
      });
      for (const name in inputs) inputs[name].push(...seen[name].data);
    }
    const { down } = await network.quantized(0);
    using original = backend.upload(await model.read("blocks.0.down.weight"));
    const agreement = async (values) => {
      const x = {
        data: Float64Array.from(values),
        shape: [values.length / decoder.intermediate, decoder.intermediate],
      };
      using factored = await factorHessian(backend, backend.upload(toF32(product(flip(x), x))), 0.01);
      const weight = await gptq(backend, original, down.grid, factored);
      return mean(Array.from(weight.codes.data, (code, i) => +(code === down.codes.data[i])));
    };
    assert(await agreement(inputs.down) > 0.98);
    assert(await agreement(inputs["down.plain"]) < 0.9);
  });
});

Deno.test("the safetensors package opens every array of a run", async () => {
  const result = await runPipeline(await quickOptions("llama3", { groupSize: 16, asymmetricWeights: true }));
  const types = new Set();
  for (const path of Object.values(filesOf(result)).filter((path) => path.endsWith(".safetensors"))) {
    const theirs = new reference.SafeTensor(Deno.readFileSync(path));
    using ours = await SafetensorsFile.open(path);
    assert(ours.tensors.size > 0, path);
    for (const [name, { dtype, shape }] of ours.tensors) {
      assert.partialDeepStrictEqual(theirs.metadata.get(name), { dtype, shape });
      // bf16 is the upper half of f32.
      const bytes = bytesOf((await ours.read(name)).data).filter((_, i) => dtype !== "BF16" || i % 4 >= 2);
      assert.deepEqual(theirs.getTensor(name), bytes, name);
      types.add(dtype);
    }
  }
  assert.deepEqual([...types].sort(), ["BF16", "F32", "F64", "I32", "I8", "U8"]);
});
