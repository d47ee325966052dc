import assert from "node:assert/strict";
import { rowsOf } from "../../base/array.ts";
import { Random } from "../../base/random.ts";
import { silent } from "../../base/reporter.ts";
import { openRepository } from "../../formats/hub/repository.ts";
import { createCpuBackend } from "../../kernels/cpu/backend.ts";
import { trace } from "../../kernels/trace.ts";
import { openCheckpoint } from "../../models/checkpoint/checkpoint.ts";
import { Decoding } from "../../models/decoding.ts";
import { logitsOf } from "../../models/head.ts";
import { testOnBackends } from "../support/backends.ts";
import { assertNear } from "../support/numbers.ts";
import { FAMILY_MODELS, tinyModel } from "../support/tiny_models.ts";

const open = async (name) => await openCheckpoint(await openRepository(await tinyModel(name), { reporter: silent }));
const TOKENS = Array.from(new Random(0).normals(300), (x) => Math.floor(Math.abs(x) * 1000) % 272);

/** Feeds the tokens up to each of `ends` in turn, and checks the last logits against a full pass. */
async function checkSteps(backend, network, ends, label) {
  using decoding = new Decoding(backend, network, Infinity);
  let logits;
  for (const [i, end] of ends.entries()) logits = await decoding.feed(TOKENS.slice(ends[i - 1] ?? 0, end));
  const end = ends.at(-1);
  assertNear(logits, rowsOf(await logitsOf(backend, network, TOKENS.slice(0, end)), end - 1, end).data, 1e-4, label);
}

testOnBackends("decoding with the cache agrees with a full pass for every family", async (backend) => {
  for (const name of FAMILY_MODELS) {
    using model = await open(name);
    // The windows of 7, 9 and 17 fill up on the way, and LongRoPE switches after 20.
    await checkSteps(backend, { model, scheme: {} }, [6, 7, 8, 9, 10, 17, 18, 19, 20, 21, 22], name);
  }
});

Deno.test("the cache holds quantized keys and values, takes several tokens at once, and grows", async () => {
  await using backend = createCpuBackend();
  const scheme = { activations: { bits: 4, clip: 1 }, kv: { bits: 4, clip: 1 } };
  for (const name of ["qwen2", "phi3"]) {
    using model = await open(name);
    await checkSteps(backend, { model, scheme }, [1, 2, 12, 19, 20], name);
    const longer = { ...model, decoder: { ...model.decoder, context: 290 } };
    await checkSteps(backend, { model: longer, scheme: {} }, [127, 128, 129, 130, 280, 281], name);
  }
});

Deno.test("steps reuse their graphs, and read only the weights that do not fit", async () => {
  await using backend = createCpuBackend();
  using model = await open("llama3");
  const graphs = new Set();
  const reads = [];
  const run = backend.run.bind(backend);
  backend.run = (build) => (graphs.add(trace(build).signature), run(build));
  const watched = { ...model, read: (name, rows) => (reads.push(name), model.read(name, rows)) };
  const results = [];
  for (
    const [bytes, again] of [[Infinity, []], [200_000, ["blocks.1.q"]], [0, ["blocks.0.q", "blocks.1.q", "head"]]]
  ) {
    using decoding = new Decoding(backend, { model: watched, scheme: {} }, bytes);
    for (const token of TOKENS.slice(0, 2)) await decoding.feed([token]);
    const compiled = graphs.size;
    for (const token of TOKENS.slice(2, 10)) await decoding.feed([token]);
    reads.length = 0;
    results.push(await decoding.feed([7]));
    assert.equal(graphs.size, compiled);
    assert.deepEqual(reads.filter((name) => /(q|head)\.weight/.test(name)), again.map((name) => `${name}.weight`));
    assert.deepEqual(results.at(-1), results[0]);
  }
});
