import assert from "node:assert/strict";
import { InputBound } from "../../../stages/gptq/input_bound.ts";
import { testOnBackends } from "../../support/backends.ts";

testOnBackends(
  "an input's bound leaves room for other text, unless ordinary inputs would underflow",
  async (backend) => {
    const boundOf = async (ordinary, peak) => {
      using bound = new InputBound(backend);
      for (const first of [-peak, ordinary]) {
        const data = new Float32Array(256 * 256).fill(ordinary).fill(first, 0, 1);
        using x = backend.upload({ data, shape: [256, 256] });
        await bound.add(x);
      }
      return await bound.read();
    };
    assert.equal(await boundOf(1, 10), 80);
    const between = await boundOf(1, 1000);
    assert(between > 4000 && between < 4200, `${between}`);
    assert.equal(await boundOf(1, 30_000), 30_000);
    assert.equal(await boundOf(0, 0), 0);
  },
);
