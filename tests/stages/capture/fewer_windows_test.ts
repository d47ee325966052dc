import assert from "node:assert/strict";
import { range } from "../../../base/array.ts";
import { runStage } from "../../../mod.ts";
import { withFewerWindows } from "../../../stages/capture/fewer_windows.ts";
import { quickOptions, ran, stageOf, textFile, words } from "../../support/runs.ts";

async function keptWindows(windows, texts, count) {
  const tokens = { data: Int32Array.from(range(windows)), shape: [windows, 1] };
  const fewer = withFewerWindows({ windows, texts, hash: "", read: () => ({ tokens }) }, count);
  assert.equal(fewer.windows, count);
  return [...(await fewer.read()).tokens.data];
}

Deno.test("the kept windows are spread over the text, and every text keeps its share", async () => {
  assert.deepEqual(await keptWindows(16, 1, 4), [0, 4, 8, 12]);
  assert.deepEqual(await keptWindows(10, 1, 3), [0, 3, 6]);
  assert.deepEqual(await keptWindows(16, 2, 4), [0, 1, 8, 9]);
  assert.deepEqual(await keptWindows(13, 3, 5), [0, 1, 2, 6, 7]);
  assert.deepEqual(await keptWindows(8, 3, 7), [0, 1, 2, 3, 4, 5, 6]);
});

Deno.test("the default captures an eighth of the windows but 4096 tokens at least, and older options all", async () => {
  const calibration = textFile("long", words("long", 9000));
  const options = await quickOptions("llama2", { calibration, samples: 160, directions: 8 });
  // Each of the two blocks gives R1 two activations for each token.
  const tokensIn = (result) => stageOf(result, "capture").summary.searches.r1.activations / 4;
  assert.equal(tokensIn(await runStage("capture", options)), 4096);
  assert.equal(tokensIn(await runStage("capture", { ...options, captureShare: 0.9, shards: 2 })), 144 * 32);
  assert.equal(tokensIn(await runStage("capture", { ...options, optionsVersion: 6 })), 160 * 32);
  assert.deepEqual(ran(await runStage("capture", { ...options, captureShare: 1 })), []);
});
