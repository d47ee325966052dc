import assert from "node:assert/strict";
import { range } from "../../../base/array.ts";
import { Random } from "../../../base/random.ts";
import { estimateDifference, estimateMean } from "../../../tasks/compare/statistics.ts";
import { assertWithin } from "./support.ts";

/** Windows of 64 tokens, whose values share a standard normal term within a window and have another of their own. */
function windowsOf(count, label) {
  const random = new Random(0, label);
  return [...random.normals(count)].map((shared) => Float32Array.from(random.normals(64), (own) => shared + own));
}

Deno.test("the standard error is the spread that the mean has over many texts, though neighbours are alike", () => {
  const estimates = range(300).map((text) => estimateMean(windowsOf(32, `text ${text}`)));
  const rms = (values) => Math.hypot(...values) / Math.sqrt(values.length);
  assertWithin(0.1, rms(estimates.map(({ standardError }) => standardError)), rms(estimates.map(({ mean }) => mean)));
});

Deno.test("one window has a standard error too, from runs of its tokens", () => {
  const { mean, standardError } = estimateMean([Float32Array.of(1, 2, 3, 6)]);
  assert.equal(mean, 3);
  assertWithin(1e-12, standardError, Math.sqrt(14 / 3 / 4));
});

Deno.test("a paired difference leaves out what two files share", () => {
  const first = windowsOf(32, "first");
  const { mean, standardError } = estimateDifference(first.map((window) => window.map((x) => x + 0.01)), first);
  assertWithin(1e-4, mean, 0.01);
  assert(standardError < 1e-6 && estimateMean(first).standardError > 0.1);
});
