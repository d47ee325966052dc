import assert from "node:assert/strict";
import { gatherRows, range, rowsOf, spans } from "../../../base/array.ts";
import { Random } from "../../../base/random.ts";
import { createCpuBackend } from "../../../kernels/cpu/backend.ts";
import { compute, uploadAll } from "../../../kernels/transfer.ts";
import { denseRotation, randomHadamard } from "../../../models/rotations/rotation.ts";
import { rotationTransform } from "../../../models/transforms/rotation_transform.ts";
import { HostSearch } from "../../../stages/capture/host_search.ts";
import { Probe } from "../../../stages/capture/probe.ts";
import { measureRows } from "../../../stages/capture/search.ts";
import { rankWinners, selectionBound } from "../../../stages/select/selection.ts";
import { testOnBackends } from "../../support/backends.ts";
import { gaussian } from "../../support/numbers.ts";

const listOf = (array) => range(array.shape[0]).map((i) => rowsOf(array, i, i + 1).data);
const dot = (a, b) => a.reduce((sum, value, i) => sum + value * b[i], 0);
const peak = (matrix, x) => Math.max(...matrix.map((row) => Math.abs(dot(row, x))));

/** The rows of a Haar-random orthogonal matrix, by Gram-Schmidt. A row's sign does not change an ∞-norm. */
function haar(width, random) {
  const rows = [];
  while (rows.length < width) {
    const row = rows.reduce((x, q) => ((c) => x.map((value, i) => value - c * q[i]))(dot(x, q)), random.normals(width));
    const length = Math.hypot(...row);
    rows.push(row.map((value) => value / length));
  }
  return rows;
}

Deno.test("winners rank by directions won, then by their records, and q̂ is what the first B miss", () => {
  const vectors = gaussian("holders", 3, 2);
  const ranking = rankWinners({
    holders: { data: Int32Array.of(0, 2, 2, 1, 2, 0, 1, 2), shape: [8] },
    scores: { data: Float32Array.of(1, 1, 1, 5, 1, 1, 1, 1), shape: [8] },
    vectors,
  });
  assert.deepEqual(ranking.vectors, gatherRows(vectors, [2, 1, 0]));
  assert.deepEqual([...ranking.missProbability.data], [0.5, 0.25, 0]);
});

Deno.test("Theorem 1: over random rotations, the selection's loss stays under max‖x‖ √(3q), and q̂ is q", async () => {
  await using backend = createCpuBackend();
  const count = 80;
  const width = 6;
  const rows = gaussian("activations", count, width);
  const all = listOf(rows);
  const norms = Float32Array.from(all, (x) => Math.hypot(...x));
  const probe = new Probe(backend, gaussian("directions", 4096, width));
  await probe.offer(rows, norms, 0);
  const { vectors, missProbability } = rankWinners(await probe.records());
  const rank = all.map((x) => listOf(vectors).findIndex((winner) => `${winner}` === `${x}`));

  const random = new Random(0, "rotations");
  const peaks = range(300).map(() => haar(width, random)).map((rotation) => all.map((x) => peak(rotation, x)));
  const freshWinners = range(2000).map(() => random.normals(width)).map((direction) => {
    const scores = all.map((x) => Math.abs(dot(direction, x)));
    return scores.indexOf(Math.max(...scores));
  });
  let earlier = Infinity;
  for (const budget of [1, 2, 4, 8]) {
    const chosen = (_, i) => rank[i] >= 0 && rank[i] < budget;
    const q = freshWinners.filter((i) => !chosen(0, i)).length / freshWinners.length;
    assert(Math.abs(missProbability.data[budget - 1] - q) < 0.04, `q̂ is far from ${q} at budget ${budget}`);
    const gap = peaks.reduce((sum, p) => sum + Math.max(...p) - Math.max(...p.filter(chosen)), 0) / peaks.length;
    assert(0 < gap && gap < earlier && gap <= selectionBound(Math.max(...norms), q), `${gap} at budget ${budget}`);
    earlier = gap;
  }
  assert.equal(selectionBound(10, 0.12), 6);
});

testOnBackends("linf, hadamard-linf and random keep what sorting all activations keeps", async (backend) => {
  const count = 500;
  const width = 12;
  const size = 9;
  const rows = gaussian("activations", count, width);
  const rotation = randomHadamard(width, new Random(0));
  using initial = uploadAll(backend, { ...rotationTransform(rotation) });
  const random = new Random(0, "draws");
  const directions = gaussian("directions", 8, width);
  let state;
  for (const [start, end] of spans(count, 130)) {
    // Each piece goes on from the stored state, as after an interruption.
    const search = new HostSearch(backend, directions, size, state);
    const piece = rowsOf(rows, start, end);
    const { measures } = await compute(
      backend,
      (graph, put) => ({ measures: measureRows(graph, put(piece), initial) }),
    );
    await search.offer(piece, measures, random);
    state = await search.state();
  }

  const matrix = listOf(await denseRotation(rotation));
  const draws = new Random(0, "draws");
  const rules = {
    "linf": (x) => Math.max(...x.map(Math.abs)),
    "hadamard-linf": (x) => peak(matrix, x),
    "random": () => draws.uniform(),
  };
  for (const [rule, score] of Object.entries(rules)) {
    const scores = listOf(rows).map(score);
    const best = range(count).sort((a, b) => scores[b] - scores[a]).slice(0, size);
    assert.deepEqual(state.arrays[`${rule}.vectors`], gatherRows(rows, best), rule);
  }
  assert.equal(state.summary.activations, count);
  assert(Math.abs(state.summary.largestNorm - Math.max(...listOf(rows).map((x) => Math.hypot(...x)))) < 1e-5);
});
