import assert from "node:assert/strict";
import { range, rowsOf, spans } from "../../../base/array.ts";
import { Random } from "../../../base/random.ts";
import { Probe } from "../../../stages/capture/probe.ts";
import { pruningCosine } from "../../../stages/capture/pruning.ts";
import { testOnBackends } from "../../support/backends.ts";
import { assertNear, gaussian } from "../../support/numbers.ts";

const COUNT = 1500;
const WIDTH = 12;
/** More than one tile. */
const directions = gaussian("directions", 600, WIDTH);
const row = (array, i) => rowsOf(array, i, i + 1).data;
const dot = (a, b) => a.reduce((sum, value, i) => sum + value * b[i], 0);

/** Lengths spread over orders of magnitude, as in a real model. */
const rows = gaussian("rows", COUNT, WIDTH);
new Random(0, "lengths").normals(COUNT).forEach((z, i) => row(rows, i).forEach((x, j, r) => r[j] = x * Math.exp(z)));
const norms = Float32Array.from(range(COUNT), (i) => Math.hypot(...row(rows, i)));

async function offer(probe, pieces) {
  for (const [start, end] of pieces) await probe.offer(rowsOf(rows, start, end), norms.subarray(start, end), start);
  return await probe.records();
}

const winnersOf = ({ holders, ids }) => Array.from(holders.data, (holder) => ids.data[holder]);

const plain = range(600).map((j) => {
  const direction = row(directions, j);
  const scores = range(COUNT).map((i) => Math.abs(dot(direction, row(rows, i))));
  return { score: Math.max(...scores), winner: scores.indexOf(Math.max(...scores)) };
});

testOnBackends("pruned selection equals full selection and a plain arg-max, for less work", async (backend) => {
  const pruned = new Probe(backend, directions);
  const full = new Probe(backend, directions, { cosine: Infinity });
  for (const probe of [pruned, full]) {
    const records = await offer(probe, spans(COUNT, 400));
    assert.deepEqual(winnersOf(records), plain.map(({ winner }) => winner));
    assertNear(records.scores.data, plain.map(({ score }) => score), 1e-6);
    assert.deepEqual([...records.ids.data], [...new Set(winnersOf(records))].sort((a, b) => a - b));
    records.ids.data.forEach((id, i) => assert.deepEqual(row(records.vectors, i), row(rows, id)));
  }
  assert.equal(full.scoredPairs, COUNT * 600);
  assert(pruned.scoredPairs < full.scoredPairs / 2, `${pruned.scoredPairs} pairs were scored`);
});

testOnBackends("a probe goes on from stored records as if it had never stopped", async (backend) => {
  const saved = await offer(new Probe(backend, directions), [[0, 700]]);
  const records = await offer(new Probe(backend, directions, { saved }), [[700, COUNT]]);
  assert.deepEqual(winnersOf(records), plain.map(({ winner }) => winner));
});

testOnBackends("a preview of large rows saves work, and no previewed copy stays a winner", async (backend) => {
  const longest = norms.indexOf(Math.max(...norms));
  const previewed = new Probe(backend, directions);
  const unaided = new Probe(backend, directions);
  // Rounding may have made the previewed row a little longer than the real row.
  await previewed.preview({ data: row(rows, longest).map((x) => 1.001 * x), shape: [1, WIDTH] }, longest);
  for (const probe of [previewed, unaided]) {
    for (const piece of spans(COUNT, 100)) await offer(probe, [piece]);
  }
  assert.deepEqual((await previewed.records()).vectors, (await unaided.records()).vectors);
  assert.deepEqual(winnersOf(await previewed.records()), plain.map(({ winner }) => winner));
  assert(previewed.scoredPairs < unaided.scoredPairs, `${previewed.scoredPairs} against ${unaided.scoredPairs} pairs`);
});

testOnBackends("equal rows, and rows of zeros, leave one winner", async (backend) => {
  for (const value of [1, 0]) {
    const probe = new Probe(backend, directions);
    const same = { data: new Float32Array(300 * WIDTH).fill(value), shape: [300, WIDTH] };
    await probe.offer(same, new Float32Array(300).fill(value * Math.sqrt(WIDTH)), 0);
    assert.deepEqual((await probe.records()).vectors, rowsOf(same, 0, 1));
  }
});

Deno.test("the pruning cosine is just above the one whose exact tail is 3e-12", () => {
  // From SciPy: sqrt(beta.isf(3e-12, 1 / 2, (width - 1) / 2)).
  const exact = { 12: 0.9947642, 64: 0.7354916, 576: 0.2850564, 8192: 0.0769863 };
  for (const [width, cosine] of Object.entries(exact)) {
    const bound = pruningCosine(Number(width));
    assert(bound >= cosine && bound < 1.002 * cosine, `${bound} at width ${width}`);
  }
  assert.equal(pruningCosine(1), 1);
});

testOnBackends("a copy that beats its original's records by rounding takes no wins from it", async (backend) => {
  const original = await offer(new Probe(backend, directions), [[0, COUNT]]);
  const lowered = original.scores.data.map((score, j) => score * (j % 2 ? 1 - 1e-5 : 1 + 1e-5));
  const probe = new Probe(backend, directions, {
    saved: { ...original, scores: { ...original.scores, data: lowered } },
  });
  await probe.offer(rows, norms, COUNT);
  const records = await probe.records();
  assert.notDeepEqual(records.scores.data, lowered);
  assert.deepEqual(records.vectors.shape, original.vectors.shape);
  const winning = ({ vectors, holders }) => Array.from(holders.data, (holder) => row(vectors, holder));
  assert.deepEqual(winning(records), winning(original));
});
