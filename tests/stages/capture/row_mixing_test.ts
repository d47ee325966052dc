import assert from "node:assert/strict";
import { rowMixingOf } from "../../../stages/capture/row_mixing.ts";

/** Windows in which all tokens differ, except that each `[window, count]` starts with so many tokens of window 0. */
function textOf(windows: number, length: number, ...copies: [number, number][]) {
  const data = new Int32Array(windows * length).map((_, i) => i);
  for (const [window, count] of copies) data.copyWithin(window * length, 0, count);
  return { data, shape: [windows, length] };
}

Deno.test("the longest start that two windows share is isolated from mixing", () => {
  assert.deepEqual(rowMixingOf(textOf(32, 256)), { windowLength: 256, isolatedRows: 0 });
  assert.deepEqual(rowMixingOf(textOf(32, 256, [3, 1], [9, 5], [20, 2])), { windowLength: 256, isolatedRows: 5 });
});

Deno.test("rows are not mixed in a short text, in odd windows, or if windows share too much", () => {
  for (const text of [textOf(31, 256), textOf(33, 255), textOf(32, 256, [1, 9]), textOf(32, 256, [1, 256])]) {
    assert.equal(rowMixingOf(text), undefined);
  }
});
