import assert from "node:assert/strict";
import { silent } from "../../../base/reporter.ts";
import { openRepository } from "../../../formats/hub/repository.ts";
import { loadTokenizer } from "../../../formats/tokenizer.ts";
import { openCheckpoint } from "../../../models/checkpoint/checkpoint.ts";
import { Runner } from "../../../tasks/bench/runner.ts";
import { runTrial } from "../../../tasks/bench/parts/scale.ts";
import { writeRandomModel } from "../../../tasks/bench/random_model.ts";
import { decoderOf } from "../../../tasks/bench/shapes.ts";
import { STAGES } from "../../../tasks/pipeline/plan.ts";

const SHAPE = { layers: 2, hidden: 32, intermediate: 48, heads: 4, kvHeads: 2, headSize: 8, vocabulary: 64 };

Deno.test("a random model is a sharded bf16 Llama with seeded weights and enough text", async () => {
  await using runner = new Runner(silent);
  // The embedding takes more than one chunk.
  const shape = { ...SHAPE, vocabulary: 10_000 };
  const write = () => writeRandomModel({ folder: runner.tempFolder().path, shape, tokens: 100 });
  const first = await write();
  const second = await write();
  const repository = await openRepository(first.model, { reporter: silent });
  using model = await openCheckpoint(repository);
  using again = await openCheckpoint(await openRepository(second.model, { reporter: silent }));
  const attentionScale = Math.fround(model.decoder.attentionScale);
  assert.deepEqual(
    { ...model.decoder, rope: null, attentionScale },
    { ...decoderOf(shape), attentionScale: Math.fround(decoderOf(shape).attentionScale) },
  );
  assert.equal(model.dtype, "bf16");
  assert.equal(model.files.filter((file) => file.endsWith(".safetensors")).length, 4);

  const { data } = await model.read("embedding");
  assert.deepEqual(data, (await again.read("embedding")).data);
  assert.ok(Math.abs(Math.sqrt(data.reduce((sum, x) => sum + x * x, 0) / data.length) - 0.02) < 1e-3);
  assert.notDeepEqual(await model.read("blocks.0.q.weight"), await model.read("blocks.1.q.weight"));
  assert.ok((await model.read("norm.gain")).data.every((gain) => Math.abs(gain - 1) < 0.2));

  const tokenizer = await loadTokenizer(repository);
  const [seen, scored] = [first.calibration, first.eval[0]].map((path) =>
    tokenizer.encode(Deno.readTextFileSync(path))
  );
  assert.deepEqual([seen.length, scored.length], [100, 100]);
  assert.notDeepEqual(seen, scored);
});

Deno.test("a trial runs all eight stages in a child process", async () => {
  await using runner = new Runner(silent);
  const run = await runTrial(runner, "tiny", { ...SHAPE, samples: 2, seqLen: 16, evalWindows: 1 });
  assert.deepEqual(Object.keys(run.stages), STAGES);
  assert.ok(run.peakMemoryBytes > 2 ** 20 && run.estimatedMemoryBytes > 2 ** 20);
});
