import assert from "node:assert/strict";
import { mapValues } from "../../../base/records.ts";
import { Lanes } from "../../../kernels/lanes.ts";
import { blockWeights } from "../../../models/sizes.ts";
import { footprintOf } from "../../../stages/footprint.ts";
import { check, checkTable } from "../../../tasks/bench/checks.ts";
import { timeKernels } from "../../../tasks/bench/jobs/kernels.ts";
import { timeSolver } from "../../../tasks/bench/jobs/solver.ts";
import { showKernels } from "../../../tasks/bench/parts/kernels.ts";
import { comparePeers, showPeers, summarizePeers } from "../../../tasks/bench/parts/peers.ts";
import { project, projectAll, showProjection } from "../../../tasks/bench/parts/projection.ts";
import { compareGrowth, GROWTH, GROWTH_LIMITS } from "../../../tasks/bench/parts/scale.ts";
import { showSolver } from "../../../tasks/bench/parts/solver.ts";
import { decoderOf, SHAPES } from "../../../tasks/bench/shapes.ts";
import { timingTable } from "../../../tasks/bench/timing.ts";
import { recipeOf } from "../../../tasks/options/recipe.ts";
import { STAGES } from "../../../tasks/pipeline/plan.ts";
import { DEFAULTS } from "../../../tasks/options/schema.ts";
import { bytesOf } from "../../../workflow/sizes.ts";

const timing = (seconds: number, peakMemoryBytes: number, stages = {}) => ({ seconds, peakMemoryBytes, stages });
const kernels = await timeKernels({ device: "cpu", tokens: 16, width: 192, seconds: 0 });
const evenly = (rate: number) => ({
  device: "cpu" as const,
  tokens: 16,
  width: 192,
  rates: mapValues(kernels.rates, () => rate),
  bandwidth: 4 * rate,
});

Deno.test("a check knows its boundary, and NaN misses", () => {
  const checks = [check("a", 3, "≥", 3), check("b", 3, "≤", 3), check("c", 3, "<", 3), check("d", NaN, "<", 3)];
  assert.deepEqual(checks.map(({ met }) => met), [true, true, false, false]);
  assert.match(checkTable(checks), /c +3.00 +< 3.00 +MISSED/);
});

Deno.test("runs with different stages share a table", () => {
  const text = timingTable({ a: timing(3, 1024, { gptq: 2 }), b: timing(9, 2048, { capture: 4, gptq: 5 }) });
  assert.match(text, /capture +4.0 s\ngptq +2.0 s +5.0 s\ntotal +3.0 s +9.0 s\npeak memory +1.0 KiB +2.0 KiB/);
});

Deno.test("ratios against the peers point the right way", () => {
  const score = (seconds: number, perplexity: number) => ({ seconds, perplexity, peakMemoryBytes: 1 });
  const runs = {
    processor: "AVX2" as const,
    hidden: 576,
    protocol: { model: "m", calibration: "c", eval: "e", samples: 2, seqLen: 8, evalWindows: 1 },
    quantizing: {
      quarot: timing(25, 400),
      thinquant: timing(80, 600, { capture: 12 }),
      "llm-compressor": timing(100, 1000),
    },
    scoring: {
      quantized: score(5, 30),
      transformers: score(10, 16),
      stage: { dense: score(8, 20), quantized: score(7, 30) },
    },
    forward: { whole: timing(10, 1), blocks: timing(6, 1) },
  };
  const checks = comparePeers(runs);
  assert.deepEqual(checks.map(({ value }) => value), [4, 1.25, 0.4, 0.6, 2, 1.2, 2, 0.25, 0]);
  assert.deepEqual(checks.map(({ met }) => met), [true, false, true, false, true, true, false, false, true]);
  const targetsOf = (changes) =>
    comparePeers({ ...runs, ...changes }).filter(({ relation }) => relation === "≥").map(({ target }) => target);
  assert.deepEqual(targetsOf({}), [3, 2.5, 1.5]);
  assert.deepEqual(targetsOf({ hidden: 2048 }), [3, 2.3, 1.5]);
  assert.deepEqual(targetsOf({ processor: "AVX-512 with VNNI" }), [5, 4, 3]);
  assert.deepEqual(targetsOf({ processor: "AVX-512 with VNNI", hidden: 2048 }), [5.5, 3.5, 3]);
  assert.match(showPeers(summarizePeers([runs])).join("\n"), /thinquant, W4A4KV4 +5.0 s +2.00× +30.0000/);

  const round = (ours: number, memory: number, peer: number) => ({
    ...runs,
    quantizing: { ...runs.quantizing, quarot: timing(ours, memory), "llm-compressor": timing(peer, 1000) },
  });
  const summary = summarizePeers([round(100, 100, 90), round(20, 450, 120), round(30, 200, 60)]);
  assert.deepEqual([summary.checks[0].value, summary.checks[2].value], [90 / 30, 0.45]);
  assert.match(showPeers(summary).join("\n"), /quarot: times as fast as llm-compressor +0.90 +6.00 +2.00\n/);
});

Deno.test("growth is compared with linear time and flat memory", () => {
  const checks = compareGrowth("layers", 10, timing(2, 100), timing(18, 130));
  assert.deepEqual(checks.map(({ value, met }) => [value, met]), [[9, true], [1.3, false]]);
});

Deno.test("the longer text of the scale part spills to disk", () => {
  const { base, sizes } = GROWTH.samples;
  const options = { ...DEFAULTS, seqLen: base.seqLen, samples: sizes[1], budget: 5 };
  const room = bytesOf(GROWTH_LIMITS.memory) -
    footprintOf("capture", decoderOf(base), recipeOf(options, decoderOf(base))).memory;
  assert.ok(room > 0 && 4 * sizes[1] * base.seqLen * base.hidden > room);
});

Deno.test("the scale part's budget holds a block in every stage", () => {
  const memory = bytesOf(GROWTH_LIMITS.memory);
  const backend = { lanes: new Lanes(GROWTH_LIMITS.threads, memory), capabilities: { separateMemory: false } };
  for (const { base } of Object.values(GROWTH)) {
    const recipe = recipeOf({ ...DEFAULTS, seqLen: base.seqLen }, decoderOf(base));
    for (const stage of STAGES) assert(footprintOf(stage, decoderOf(base), recipe, backend).memory <= memory, stage);
  }
});

Deno.test("every kernel runs, and is shown beside the limit that there is", () => {
  assert.equal(Object.values(kernels.rates).filter((rate) => rate > 0).length, 11);
  const alone = showKernels(evenly(2e10)).join("\n");
  assert.match(alone, /GEMM, f32 +20.0 Gop\/s\n/);
  assert.match(alone, /norm +memory bandwidth +20.0 GB\/s +80.0 GB\/s +25.0%/);
  const adapter = { description: "llvmpipe", software: true, vendor: "", device: "", features: [], limits: {} };
  const beside = showKernels({ ...evenly(2e10), adapter, numpy: { f32: 4e10, f64: 1e10, gram: 2e10 } }).join("\n");
  assert.match(beside, /llvmpipe, a software adapter/);
  assert.match(beside, /GEMM, f32 .* 50.0%\nGEMM, f64 .* 200.0%/);
});

Deno.test("the shapes have the sizes that their names say", () => {
  for (const [name, billions] of [["Llama-3-8B", 8], ["Llama-3-70B", 70], ["Llama-3.1-405B", 405]] as const) {
    const { layers, vocabulary, hidden } = SHAPES[name];
    const weights = layers * blockWeights(decoderOf(SHAPES[name])) + 2 * vocabulary * hidden;
    assert.equal(Math.floor(weights / 1e9), billions);
  }
});

Deno.test("the projection divides operations by rates, and says what it is", () => {
  const shape = SHAPES["Llama-3-8B"];
  // Two operations for each token and each of the blocks' 6,979,321,856 weights.
  const { stages } = project(shape, { ...evenly(Infinity).rates, gemm: 1e12 });
  assert.ok(Math.abs(stages.capture / (2 * 128 * 2048 * 6_979_321_856 / 1e12) - 1) < 1e-12);
  assert.equal(project(shape, evenly(1e9).rates).seconds, 2 * project(shape, evenly(2e9).rates).seconds);
  assert.match(showProjection(projectAll(evenly(1e11))).join("\n"), /^A projection, not a measurement[^]*405B/);
});

Deno.test("the solver gets an ill-conditioned U, and its output states a cut schedule", async () => {
  const run = await timeSolver({ width: 192, budget: 9, iterations: 30 });
  assert.deepEqual([run.rank, run.iterations], [9, 30]);
  assert.ok(run.condition > 1e7 && run.objective < 1);
  assert.ok(Object.values(run.errors).every((error) => error > 0 && error < 1e-8));
  const runs = { tiny: { ...run, published: { calibration: 717 } } };
  const text = showSolver({ maxIterations: 30, runs, checks: [] }).join("\n");
  assert.match(text, /30 iterations instead of 1000/);
  assert.match(text, /published, H200: whole calibration +11 min 57 s/);
});
