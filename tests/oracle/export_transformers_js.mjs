/**
 * Generates from ONNX exports with transformers.js, and checks that its cached decoding picks the tokens of a full pass.
 * Run it in a folder where `npm install @huggingface/transformers` has run:
 *
 *     node tests/oracle/export_transformers_js.mjs EXPORT...
 */
import assert from "node:assert/strict";
import { createRequire } from "node:module";
import { basename, resolve } from "node:path";
import process from "node:process";

process.env.ORT_DISABLE_TELEMETRY = "1";
const { env, pipeline, ones_like } = createRequire(resolve("package.json"))("@huggingface/transformers");
env.allowRemoteModels = false;

for (const folder of process.argv.slice(2)) {
  const generator = await pipeline("text-generation", resolve(folder));
  const { model, tokenizer } = generator;
  const inputs = tokenizer("The capital");
  const prompt = inputs.input_ids.dims[1];
  // LongRoPE in the tiny models changes after 20 tokens, and a cache then differs from a full pass.
  const ids = await model.generate({ ...inputs, max_length: 20, do_sample: false });
  const { logits } = await model({ input_ids: ids, attention_mask: ones_like(ids) });
  const best = logits.tolist()[0].map((row) => row.indexOf(row.reduce((a, b) => Math.max(a, b))));
  assert.deepEqual(ids.tolist()[0].slice(prompt).map(Number), best.slice(prompt - 1, -1));
  const [{ generated_text }] = await generator("The capital of France is", { max_new_tokens: 12, do_sample: false });
  console.log(
    "ok",
    basename(folder),
    JSON.stringify(tokenizer.decode(ids.tolist()[0])),
    JSON.stringify(generated_text),
  );
  await generator.dispose();
}
