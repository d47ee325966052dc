import assert from "node:assert/strict";
import { join } from "node:path";
import { range, rowsOf } from "../../base/array.ts";
import { splitReferences } from "../../formats/text/references.ts";
import { spreadWindows } from "../../formats/text/spread.ts";
import { tempFolder } from "../support/runs.ts";
import { withFiles } from "../support/tokenizers.ts";

/** A text of the numbers up to `total`, which are also its tokens, so that a window tells where it was. */
async function spread(total, count, seed, gap = " ") {
  let tokenized = 0;
  const tokenizer = {
    encode: (text) => (tokenized += text.length, text.split(/\s+/).filter(Boolean).map(Number)),
    decode: (ids) => ids.join(" "),
  };
  async function* pieces() {
    for (let start = 0; start < total; start += 100) yield range(100).map((i) => `${start + i}${gap}`).join("");
  }
  const { tokens } = await spreadWindows({ name: "numbers", pieces }, tokenizer, { length: 50, count, seed });
  const starts = range(count).map((i) => rowsOf(tokens, i, i + 1).data).map((window) => {
    assert.deepEqual([...window], range(50).map((i) => window[0] + i));
    return window[0];
  });
  starts.slice(1).forEach((start, i) => assert(start >= starts[i] + 50, `${starts}`));
  return { starts, tokenized };
}

Deno.test("spread windows cover a long text by the seed, and little of it is tokenized", async () => {
  const { starts, tokenized } = await spread(200_000, 16, 0);
  assert.deepEqual(new Set(starts.map((start) => Math.floor(start / 50_000))), new Set(range(4)));
  assert(tokenized < 30_000);
  assert.deepEqual((await spread(200_000, 16, 0)).starts, starts);
  assert.notDeepEqual((await spread(200_000, 16, 1)).starts, starts);
});

Deno.test("a text that is short or mostly blank gives spread windows as long as it has the tokens", async () => {
  assert.deepEqual((await spread(400, 8, 0)).starts, range(8).map((i) => 50 * i));
  for (const gap of [" ", " ".repeat(40)]) {
    assert.deepEqual((await spread(800, 8, 0, gap)).starts.map((start) => Math.floor(start / 100)), range(8));
  }
  await assert.rejects(spread(400, 9, 0), /too short: 9 × 50 = 450 tokens are needed, and 400/);
});

Deno.test("commas separate calibration texts, except within a path that exists", async () => {
  const folder = withFiles(tempFolder(), { "a,b.txt": "x", "c.txt": "x" });
  const [comma, plain] = ["a,b.txt", "c.txt"].map((name) => join(folder, name));
  assert.deepEqual(await splitReferences(comma), [comma]);
  assert.deepEqual(await splitReferences(`self,${comma},${plain},c4,self`), ["self", comma, plain, "c4"]);
  await assert.rejects(splitReferences("sotu,"), /a comma with no text/);
});
