import assert from "node:assert/strict";
import { sumOf } from "../../../base/array.ts";
import { predictFeedback } from "../../../tasks/bench/jobs/feedback.ts";
import { showFeedback } from "../../../tasks/bench/parts/feedback.ts";
import { quickOptions, tempFolder } from "../../support/runs.ts";
import { wideModel } from "../export/support.ts";

Deno.test("on the calibration text itself, the formula finds a gain in every layer, and between rows only in q and k", async () => {
  const options = await quickOptions(await wideModel("llama2"), { samples: 6, evalWindows: 6 });
  const layers = await predictFeedback({ options: { ...options, eval: [options.calibration] }, scratch: tempFolder() });
  assert.equal(layers.length, 2 * 7);
  for (const { linear, plain, columns, columnsAndRows } of layers) {
    assert(columns > 0 && columns < plain, linear);
    assert(["q", "k"].includes(linear) ? columnsAndRows < columns : columnsAndRows === columns, linear);
  }
  const shares = showFeedback({ model: "tiny", layers })[1].match(/\d+(?=%)/g);
  assert(Math.abs(sumOf(shares, Number) - 200) <= 7);
});
