import assert from "node:assert/strict";
import { range, rowsOf, sumOf } from "../../../base/array.ts";
import { createCpuBackend } from "../../../kernels/cpu/backend.ts";
import { downloadAll, evaluate } from "../../../kernels/transfer.ts";
import { sitesByBlock } from "../../../models/decoder.ts";
import { storedRow, tensorSources, withStackedExperts } from "../../../models/families/layout.ts";
import { describeConfig, FAMILIES } from "../../../models/families/registry.ts";
import { linearsOf, withExpertSites } from "../../../models/sites.ts";
import { crossEntropy } from "../../../stages/backward/cross_entropy.ts";
import { modelGradients } from "../../../stages/backward/model_gradients.ts";
import { Spool } from "../../../workflow/spool.ts";
import { openFolder } from "../../models/support.ts";
import { testOnWebGpu } from "../../support/backends.ts";
import { dot, recordedGradients } from "../../support/gradients.ts";
import { assertNear, gaussian } from "../../support/numbers.ts";
import { tempFolder } from "../../support/runs.ts";
import { SEEDED_MODELS, seededModel, seededTensor } from "../../support/seeded_models.ts";
import { FAMILY_MODELS, tinyModel } from "../../support/tiny_models.ts";

const STREAM_STRIDE = 9;
const MODELS = [...FAMILY_MODELS, "llama-biased", ...SEEDED_MODELS];
const ALL_IN_MEMORY = { device: Infinity, memory: 0 };

const folderOf = (name) => SEEDED_MODELS.includes(name) ? seededModel(name) : tinyModel(name);
const describe = (folder) => describeConfig(JSON.parse(Deno.readTextFileSync(`${folder}/config.json`)));

/** The gradients that the oracle records, by the model's own names for its tensors. */
async function gradientsOf(backend, model, windows, { room = ALL_IN_MEMORY, expertRoom = Infinity, loss } = {}) {
  using spool = new Spool(backend, tempFolder(), room);
  using probes = new DisposableStack();
  const found = {};
  const project = (graph, linears) =>
    Object.fromEntries(
      Object.entries(linears).map(([name, { input, gradient }]) => {
        const probe = probes.use(
          backend.upload({ ...seededTensor("probe.bias", [input.shape[1]]), shape: [input.shape[1], 1] }),
        );
        return [`${name}.weight`, graph.matmul(gradient, graph.matmul(input, probe), { transposeA: true })];
      }),
    );
  const keep = async (prefix, results) => {
    for (const [name, array] of Object.entries(await downloadAll(backend, results))) found[prefix + name] = array;
  };
  const value = await modelGradients(backend, spool, {
    model,
    windows,
    expertRoom,
    loss: loss ?? crossEntropy(backend, model, spool, windows.map((tokens) => tokens.subarray(1))),
    observeBlock: (layer) => ({
      observe: (graph, { stream, linears }) => ({ stream, ...project(graph, linears) }),
      collect: (results) => keep(`blocks.${layer}.`, results),
      experts: {
        observe: (graph, { linears }) => project(graph, linears),
        collect: (expert, results) => keep(`blocks.${layer}.expert.${expert}.`, results),
      },
      finish: () => Promise.resolve(),
      [Symbol.dispose]() {},
    }),
  });
  return { loss: value, found };
}

async function assertPyTorchGradients(backend, name) {
  const folder = await folderOf(name);
  using model = await openFolder(folder);
  // tests/oracle/backward.py explains the arrays.
  const { tokens, loss: recordedLoss, ...recorded } = await recordedGradients(`backward/${name}`);
  const { loss, found } = await gradientsOf(backend, model, [Int32Array.from(tokens.data)]);
  assertNear([loss], recordedLoss.data, 1e-5, `${name}: the loss`);

  const { decoder, layout } = describe(folder);
  for (const layer of range(decoder.layers)) {
    const stream = found[`blocks.${layer}.stream`];
    const rows = range(stream.shape[0]).filter((token) => token % STREAM_STRIDE === 0);
    const values = rows.flatMap((token) => [...rowsOf(stream, token, token + 1).data]);
    assertNear(values, recorded[`stream.${layer}`].data, 1e-4, `${name}: the input of block ${layer}`);
  }

  const sources = [tensorSources(decoder, layout), tensorSources(decoder, withStackedExperts(layout))];
  const withinBlocks = (tensor) => /\b(?:layers|h)\.\d.*/.exec(tensor)?.[0];
  const byName = new Map(Object.entries(recorded).map(([tensor, array]) => [withinBlocks(tensor), array]));
  const weights = Object.keys(found).filter((tensor) => tensor.endsWith(".weight"));
  for (const tensor of weights) {
    const source = sources.map((all) => all.get(tensor)).find(({ name }) => byName.has(withinBlocks(name)));
    const { data } = byName.get(withinBlocks(source.name));
    const expected = range(source.shape[0]).map((row) => data[storedRow(source, row)]);
    assertNear(found[tensor].data, expected, 1e-4, `${name}: the output of ${tensor}`);
  }
  const layersIn = (site) => (site.experts?.count ?? 1) * linearsOf(...withExpertSites([site])).length;
  assert.equal(weights.length, sumOf(sitesByBlock(decoder).flat(), layersIn), `${name}: a layer has no gradient`);
}

for (const name of MODELS) {
  Deno.test(`cpu: every layer of ${name} has PyTorch's gradient`, async () => {
    await using backend = createCpuBackend();
    await assertPyTorchGradients(backend, name);
  });
}

Deno.test("every family has a model with recorded gradients", async () => {
  const covered = await Array.fromAsync(MODELS, async (name) => describe(await folderOf(name)).decoder.family);
  assert.deepEqual(FAMILIES.map(({ type }) => type).filter((type) => !covered.includes(type)), []);
});

// A software adapter is slow to compile shaders, so only one model with each kind of block runs on it.
testOnWebGpu(
  "LayerNorm, shared KV, capped logits, experts and delta nets have PyTorch's gradients",
  async (backend) => {
    for (
      const name of ["gpt2", "gemma4_text", "qwen3_5_moe_text"]
    ) await assertPyTorchGradients(backend, name);
  },
);

Deno.test("the gradients have the same bytes when activations go to disk and no expert stays loaded", async () => {
  await using backend = createCpuBackend();
  using model = await openFolder(await seededModel("qwen3_moe"));
  const windows = range(3).map((window) => Int32Array.from(range(20), (t) => (31 * t + 7 * window) % 260));
  let spilledBytes = 0;
  const room = { device: 0, memory: 0, onSpill: (bytes) => spilledBytes += bytes };
  assert.deepEqual(
    await gradientsOf(backend, model, windows, { room, expertRoom: 0 }),
    await gradientsOf(backend, model, windows),
  );
  assert(spilledBytes > 0);
});

Deno.test("any loss of the head's inputs can be differentiated, as finite differences of an embedding show", async () => {
  await using backend = createCpuBackend();
  using model = await openFolder(await seededModel("qwen3_5_text"));
  const { hidden } = model.decoder;
  const windows = [Int32Array.of(5, 6, 7, 8)];
  const direction = gaussian("direction", 3, hidden);
  const loss = async (outputs, gradients) => {
    using output = await outputs.get(0);
    using gradient = backend.upload(direction);
    await gradients.put(0, await evaluate(backend, () => gradient));
    return dot(await backend.view(output.tensor), direction);
  };
  const { found } = await gradientsOf(backend, model, windows, { loss });
  const gradient = rowsOf(found["blocks.0.stream"], 0, 1);
  const step = 1e-3 / Math.sqrt(dot(gradient, gradient));
  const lossAt = async (distance) => {
    const read = async (name, rows) => {
      const array = await model.read(name, rows);
      if (name === "embedding" && rows[0] === 5) gradient.data.forEach((value, i) => array.data[i] += distance * value);
      return array;
    };
    const moved = { decoder: model.decoder, dtype: model.dtype, shapes: model.shapes, read };
    return (await gradientsOf(backend, moved, windows, { loss })).loss;
  };
  assertNear([(await lossAt(step) - await lossAt(-step)) / (2 * step)], [dot(gradient, gradient)], 5e-3);
});
