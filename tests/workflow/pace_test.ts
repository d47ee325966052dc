import assert from "node:assert/strict";
import { TimeEstimator } from "../../workflow/pace.ts";
import { recorder } from "../support/runs.ts";

/** Shows each `[label, total, seconds for a unit, units done before]` in turn, and returns what the reporter got. */
function play(expected, displays) {
  let now = 5000;
  const reporter = recorder();
  const pace = new TimeEstimator(reporter, () => now);
  pace.expect(expected.map(([stage, seconds, fixed]) => ({ stage, seconds, fixed })));
  for (const [label, total, seconds, done = 0] of displays) {
    using progress = pace.progress(label, total, { done });
    for (let unit = done; unit < total; unit++) {
      now += 1000 * seconds;
      progress.advance();
    }
  }
  assert.equal(reporter.started.length, displays.length);
  return reporter.notes;
}

const line = (whole, left) => `At this pace the run takes roughly ${whole}, of which ${left} are left.`;

Deno.test("the first stage's pace gives the time of all, and a later stage that is slower revises it", () => {
  const expected = [["capture", 50], ["select", 0], ["gptq", 100]];
  const first = line("5 min 0 s", "4 min 50 s");
  assert.deepEqual(play(expected, [["capture 1 of 2", 100, 1], ["gptq", 50, 4.4]]), [first]);
  const revised = line("9 min 10 s", "6 min 54 s");
  assert.deepEqual(play(expected, [["capture 1 of 2", 100, 1], ["gptq", 50, 9]]), [first, revised]);
});

Deno.test("a display whose label goes on after a comma belongs to its own step", () => {
  const notes = play([["gptq", 20], ["gptq", 200]], [["gptq, each tensor's loss", 20, 1], ["gptq", 20, 10]]);
  assert.deepEqual(notes, [line("3 min 40 s", "3 min 30 s")]);
});

Deno.test("work that an earlier run did is neither timed nor left", () => {
  assert.deepEqual(play([["gptq", 100], ["eval", 10]], [["gptq", 100, 2, 60]]), [line("1 min 40 s", "1 min 30 s")]);
});

Deno.test("short stages add up to a pace, and a short run says nothing", () => {
  const expected = [["capture", 4], ["solve", 9], ["fold", 60], ["eval", 60]];
  assert.deepEqual(play(expected, [["capture", 4, 1], ["fold", 60, 1]]), [line("2 min 4 s", "1 min 54 s")]);
  assert.deepEqual(play(expected, [["capture", 4, 1], ["fold", 4, 1]]), []);
});

Deno.test("steps off the device and other displays set no pace", () => {
  const expected = [["fold", 30, true], ["gptq", 6000], ["solve", 20, true]];
  const notes = play(expected, [["hash model", 10, 2], ["fold", 10, 4], ["gptq", 60, 1]]);
  assert.deepEqual(notes, [line("2 min 20 s", "1 min 10 s")]);
});
