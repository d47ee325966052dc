import assert from "node:assert/strict";
import { gatherRows } from "../../base/array.ts";
import { widen } from "../../formats/floats.ts";
import { readHalfRows, readRows } from "../../models/read_tensors.ts";
import { tinyModel } from "../support/tiny_models.ts";
import { openFolder } from "./support.ts";

Deno.test("scattered rows are those of the whole tensor, also in 16 bits where they are stored so", async () => {
  for (const [name, dtype] of [["llama3", "BF16"], ["llama2", "F16"], ["gpt2", undefined]]) {
    using model = await openFolder(await tinyModel(name));
    const rows = [model.decoder.vocabulary - 1, 3, 0, 3];
    const expected = gatherRows(await model.read("embedding"), rows);
    assert.deepEqual(await readRows(model, "embedding", rows), expected);
    const halves = await readHalfRows(model, "embedding", rows);
    assert.equal(halves?.dtype, dtype);
    if (halves) assert.deepEqual({ data: widen(dtype, halves.data), shape: halves.shape }, expected);
  }
});
