import assert from "node:assert/strict";
import { range } from "../../../base/array.ts";
import { createCpuBackend } from "../../../kernels/cpu/backend.ts";
import { compute } from "../../../kernels/transfer.ts";
import { embed } from "../../../models/embedding.ts";
import { BlockPass } from "../../../models/forward.ts";
import { loadBlock } from "../../../models/load_block.ts";
import { loadPositions } from "../../../models/positions.ts";
import { foldGains } from "../../../stages/capture/folded_gains.ts";
import { assertClose, openFolder } from "../../models/support.ts";
import { SEEDED_TOKENS, seededModel } from "../../support/seeded_models.ts";

/** How many gains of each model's first block can be folded. Experts and a norm after a branch stand in the way. */
const FOLDED_GAINS = { "granite-biased": 2, qwen3_5_text: 2, deepseek_v3: 2, mixtral: 1, gemma3_text: 0 };

Deno.test("a block computes the same with its gains folded, and keeps those that cannot be", async () => {
  await using backend = createCpuBackend();
  for (const [name, count] of Object.entries(FOLDED_GAINS)) {
    using model = await openFolder(await seededModel(name));
    const { decoder } = model;
    const tokens = SEEDED_TOKENS.slice(0, 8);
    using stream = await embed(backend, model, tokens);
    using positions = loadPositions(backend, decoder, tokens.length, range(tokens.length));
    using weights = await loadBlock(backend, { model, scheme: {} }, 0);
    const block = { decoder, layer: 0, weights, scheme: {}, positions };
    const run = () => compute(backend, (graph) => ({ next: new BlockPass(graph, block).run(stream) }));
    const [expected, tensorCount] = [await run(), Object.keys(weights).length];
    await foldGains(backend, decoder, 0, weights);
    assert.equal(tensorCount - Object.keys(weights).length, count, name);
    assertClose((await run()).next.data, expected.next.data, 1e-4, name);
  }
});
