import assert from "node:assert/strict";
import { gatherRows, range, sumOf } from "../../../base/array.ts";
import { Random } from "../../../base/random.ts";
import { createCpuBackend } from "../../../kernels/cpu/backend.ts";
import { evaluate } from "../../../kernels/transfer.ts";
import { sitesOf } from "../../../models/decoder.ts";
import { BlockPass } from "../../../models/forward.ts";
import { IntegerGrid } from "../../../models/grids/integer.ts";
import { loadBlock } from "../../../models/load_block.ts";
import { expertsIn } from "../../../models/sites.ts";
import { roundExperts } from "../../../stages/gptq/experts.ts";
import { shrunkTokens } from "../../../stages/gptq/routed_rows.ts";
import { assertClose, openFolder } from "../../models/support.ts";
import { seededModel } from "../../support/seeded_models.ts";

const [WINDOWS, LENGTH, HIDDEN] = [5, 24, 36];

/** The first block of a Mixtral whose one router sends no token to its last expert, and inputs for its experts. */
async function routedBlock(backend, room) {
  const model = await openFolder(
    await seededModel("mixtral-stacked", ({ tensors }) => {
      const router = tensors["model.layers.0.mlp.gate.weight"].data.fill(0);
      [router[0], router[HIDDEN]] = [1, -1];
    }),
  );
  const reads = [];
  const watched = { ...model, read: (name, rows) => (reads.push(name), model.read(name, rows)) };
  const weights = await loadBlock(backend, { model: watched, scheme: {} }, 0, room);
  const rows = { data: new Random(0).normals(WINDOWS * LENGTH * HIDDEN), shape: [WINDOWS * LENGTH, HIDDEN] };
  const stateOf = (window) => {
    const input = backend.upload(gatherRows(rows, range(LENGTH).map((t) => window * LENGTH + t)));
    return { stream: input, input };
  };
  const block = { decoder: model.decoder, layer: 0, weights, scheme: {}, positions: {} };
  const site = expertsIn(sitesOf(model.decoder, 0));
  return { model, block, site, rows, stateOf, reads, [Symbol.dispose]: () => model[Symbol.dispose]() };
}

Deno.test("an expert's Hessian is that of its own tokens, and of all for one that got none", async () => {
  await using backend = createCpuBackend();
  using routed = await routedBlock(backend, 0);
  const { rows, stateOf } = routed;
  const [grid, hessians] = [new IntegerGrid({ bits: 4, groupSize: null, symmetric: true }), []];
  const round = async (site, originals, { hessian }) => {
    if (site.name === "experts") hessians.push((await backend.download(hessian)).data);
    const rounded = await Array.fromAsync(site.linears, async ({ name }) => {
      const weight = originals[`${name}.weight`];
      return [name, await grid.round(backend, weight, await grid.fit(backend, weight))];
    });
    return Object.fromEntries(rounded);
  };
  const job = { ...routed, backend, method: "gptq", textShape: [WINDOWS, LENGTH], round, onExpert() {} };
  const visit = (window) => Promise.resolve({ state: stateOf(window) });
  const { shrunk } = await roundExperts({ ...job, room: 0 }, visit);
  await roundExperts({ ...job, room: Infinity }, visit);
  assert.deepEqual(hessians.slice(3), hessians.slice(0, 3), "Joining the windows has changed a Hessian.");

  const at = (token, i) => rows.data[token * HIDDEN + i];
  const gram = (weighted) =>
    range(HIDDEN ** 2).map((k) => sumOf(weighted, ([t, w]) => w * at(t, Math.floor(k / HIDDEN)) * at(t, k % HIDDEN)));
  const own = [1, -1].map((sign) => range(WINDOWS * LENGTH).filter((token) => sign * at(token, 0) > 0));
  assert.equal(shrunk, 1);
  for (const expert of range(2)) assertClose(hessians[expert], gram(own[expert].map((t) => [t, 1])), 1e-3, "own");
  assertClose(hessians[2], gram(shrunkTokens([], WINDOWS * LENGTH, HIDDEN)), 1e-3, "all");
});

Deno.test("too few tokens are made up to the input's width by an even sample of all", () => {
  assert.deepEqual(shrunkTokens([1], 4, 3), [[0, 0.5], [1, 1.5], [2, 0.5], [3, 0.5]]);
  assert.deepEqual(shrunkTokens([5, 9], 100, 2), [[5, 1], [9, 1]]);
  const sample = shrunkTokens([], 64 * 32, 32).map(([token]) => token);
  assert.deepEqual(sample.map((token) => Math.floor(token / 32)), range(64));
  assert(new Set(sample.map((token) => token % 32)).size > 24);
});

Deno.test("experts are read only for a token, again only if they do not fit, and give the same bytes", async () => {
  await using backend = createCpuBackend();
  const results = [];
  for (const [room, again] of [[Infinity, 0], [4 * 3 * 20 * HIDDEN, 1], [0, 2]]) {
    using routed = await routedBlock(backend, room);
    const { block, site, stateOf, reads } = routed;
    const mix = () => evaluate(backend, (graph) => new BlockPass(graph, block).advance(site, stateOf(0)).stream);
    await mix();
    assert(!reads.splice(0).some((name) => name.includes("expert.2.")));
    results.push(await backend.download(await mix()));
    assert.equal(reads.length, 3 * again);
    assert.deepEqual(results.at(-1), results[0]);
  }
});
