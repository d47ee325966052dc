import assert from "node:assert/strict";
import { join } from "node:path";
import { range } from "../../../base/array.ts";
import { OnnxBuilder } from "../../../kernels/cpu/onnx_builder.ts";
import { DataFile } from "../../../tasks/export/onnx/data_file.ts";
import { assertNear } from "../../support/numbers.ts";
import { SEEDED_MODELS, seededModel, variantModel, VARIANTS } from "../../support/seeded_models.ts";
import { FAMILY_MODELS, tinyModel } from "../../support/tiny_models.ts";
import { exported, newPath, readJsonIn, scoredLogits, TOKENS } from "./support.ts";

Deno.env.set("ORT_DISABLE_TELEMETRY", "1");
const { InferenceSession, Tensor } = await import("onnxruntime-node");

const longs = (rows) => new Tensor("int64", BigInt64Array.from(rows.flat(), BigInt), [rows.length, rows[0].length]);

/** Exports a model and loads the file. `step` feeds a batch, in which null is padding, after what was `before`. */
async function throughOnnx(options) {
  const { out, result } = await exported("onnx", options);
  const file = Object.keys(result.export.files).find((name) => name.endsWith(".onnx"));
  const session = await InferenceSession.create(join(out, file), { intraOpNumThreads: 1 });
  const caches = session.inputMetadata.filter(({ name }) => name.startsWith("past_key_values."));
  const step = async (rows, before) => {
    const all = rows.map((row, i) => [...before?.all[i] ?? [], ...row]);
    const positions = all.map((row) => row.map((_, i) => row.slice(0, i).filter((id) => id !== null).length));
    const outputs = await session.run({
      input_ids: longs(rows.map((row) => row.map((id) => id ?? 0))),
      attention_mask: longs(all.map((row) => row.map((id) => Number(id !== null)))),
      position_ids: longs(positions.map((row) => row.slice(-rows[0].length))),
      ...Object.fromEntries(caches.map(({ name, shape: [, heads, , size] }) => [
        name,
        before?.outputs[name.replace("past_key_values", "present")] ??
          new Tensor("float32", [], [rows.length, heads, 0, size]),
      ])),
    });
    return { all, outputs, logits: outputs.logits.data };
  };
  return { out, file, step, [Symbol.asyncDispose]: () => session.release() };
}

/** The middle one of the tokens' errors: a value that rounds the other way moves some later tokens a long way. */
function assertMostlyNear(actual, expected, tokens) {
  const width = expected.length / tokens;
  const errors = range(tokens).map((token) =>
    Math.hypot(...range(width).map((i) => actual[token * width + i] - expected[token * width + i]))
  );
  assert(errors.sort((a, b) => a - b)[tokens >> 1] < 1e-3, `The tokens are off by ${errors}`);
}

const RUNS = [
  ...FAMILY_MODELS.map((name) => [name, { rotation: "quarot", weights: "rtn" }]),
  ["gpt2", { preset: "best" }],
  ["qwen3", { preset: "best" }],
  ["llama3", { preset: "portable" }],
  ["rope-yarn", { rotation: "none", weights: "rtn", bits: "w3", groupSize: 16, asymmetricWeights: true }],
  ["llama-biased", { rotation: "none", weights: "rtn", bits: "w6a8", asymmetricWeights: true }],
  ["window-layer-types", { rotation: "quarot", bits: "w16" }],
  ...["smollm3-sliding", "granite", "granite4-attention", "olmo2", "olmo3", "ministral3", "gemma3_text"].map((
    name,
  ) => [name, { rotation: "quarot", weights: "rtn" }]),
];

for (const [name, flags] of RUNS) {
  Deno.test(`onnx: ${name} with ${JSON.stringify(flags)} gives eval's logits, also token by token`, async () => {
    const makeModel = name in VARIANTS ? variantModel : SEEDED_MODELS.includes(name) ? seededModel : tinyModel;
    const options = { model: await makeModel(name), ...flags };
    await using model = await throughOnnx(options);
    assertMostlyNear((await model.step([TOKENS])).logits, (await scoredLogits(options)).data, TOKENS.length);
    // Phi-3's RoPE changes after 20 tokens.
    const tokens = TOKENS.slice(0, 20);
    const steps = [await model.step([tokens.slice(0, 3)])];
    steps.push(await model.step([tokens.slice(3, 6)], steps[0]));
    for (const token of tokens.slice(6)) steps.push(await model.step([[token]], steps.at(-1)));
    assertMostlyNear(steps.flatMap(({ logits }) => [...logits]), (await scoredLogits(options, tokens)).data, 20);
  });
}

Deno.test("onnx: with quantized activations, one token at a time gives the very bits of two at a time", async () => {
  await using model = await throughOnnx({ model: await tinyModel("gpt2"), rotation: "quarot", weights: "rtn" });
  const prompt = await model.step([TOKENS.slice(0, 6)]);
  const one = await model.step([[TOKENS[6]]], prompt);
  const two = await model.step([TOKENS.slice(6, 8)], prompt);
  assert.deepEqual(one.logits, two.logits.slice(0, 272));
});

Deno.test("onnx: the sequences of a padded batch do not see each other, and transformers.js finds the file", async () => {
  const options = { model: await tinyModel("mistral"), preset: "portable" };
  await using model = await throughOnnx(options);
  const [long, short] = [TOKENS.slice(0, 12), TOKENS.slice(12, 17)];
  const { logits } = await model.step([long, [...Array(7).fill(null), ...short]]);
  assertNear(logits.slice(0, 12 * 272), (await scoredLogits(options, long)).data, 1e-5);
  assertNear(logits.slice(-5 * 272), (await scoredLogits(options, short)).data, 1e-5);
  assert.equal(model.file, "onnx/model_q4.onnx");
  const config = await readJsonIn(model.out, "config.json");
  assert.deepEqual(config["transformers.js_config"], { dtype: "q4", use_external_data_format: true });
});

Deno.test({
  name: "case: ONNX Runtime reads external data from beyond 4 GiB",
  // The file is sparse, which on Windows it would not be.
  ignore: Deno.build.os === "windows",
  async fn() {
    const [onnx, path] = [new OnnxBuilder(), newPath()];
    {
      using data = await DataFile.create(onnx, `${path}_data`, 2 ** 32 + 5);
      const [a, b] = [[1, 2, 3], [0.5, 8, -4]].map((values) => [{ data: Float32Array.from(values), shape: [3] }]);
      const scaled = onnx.op("Mul", [onnx.input("x", "f32", [3]), await data.addFloats("a", "f32", [3], a)]);
      onnx.output("y", onnx.op("Add", [scaled, await data.addFloats("b", "bf16", [3], b)]), "f32", [3]);
    }
    await Deno.writeFile(path, onnx.encode());
    assert((await Deno.stat(`${path}_data`)).size > 2 ** 32);
    const session = await InferenceSession.create(path);
    const { y } = await session.run({ x: new Tensor("float32", [1, 10, 100], [3]) });
    assert.deepEqual([...y.data], [1.5, 28, 296]);
    await session.release();
  },
});
