import assert from "node:assert/strict";
import { existsSync } from "node:fs";
import { silent } from "../../../base/reporter.ts";
import { exportModel } from "../../../tasks/export/export.ts";
import { asCheckpointModel } from "../../../tasks/export/checkpoint_model.ts";
import { tinyModel } from "../../support/tiny_models.ts";
import { newPath, QUICK, wideModel, withNetwork, withTokenizer } from "./support.ts";

const W4 = { rotation: "none", bits: "w4" };
const REFUSED = [
  ["hf", "llama3", { preset: "default" }, /--online r3,r4: use --online none/],
  ["hf", "llama3", { online: "none", balance: "online" }, /--balance online: use --balance folded/],
  ["rotations", "llama3", { rotation: "none" }, /no R1 or R2: use --rotation thinquant/],
  ["rotations", "llama3", { preset: "best" }, /no R1 or R2: use --balance folded/],
  ["hf", "gpt2", { online: "none", weights: "omniquant" }, /new gains.*use --weights gptq/],
  ["onnx", "llama3", { groupSize: 24 }, /not 24: use --group-size 32/],
  ["compressed-tensors", "gpt2", W4, /Conv1D: use --format onnx/],
  ["compressed-tensors", "llama3", { preset: "default" }, /--online none[^]*KV cache.*--bits w4,/],
  ["compressed-tensors", "llama3", { ...W4, bits: "w16" }, /leaves the weights as they are: use --bits w4/],
  ["compressed-tensors", "llama3", { ...W4, bits: "w4a8", clip: 0.9 }, /--clip 1/],
  ["compressed-tensors", "llama3", { ...W4, bits: "w4a8", headClip: 0.9 }, /--head-clip 1/],
  ["compressed-tensors", "llama3", { ...W4, bits: "w4a8", downClip: 0.9 }, /--down-clip 1/],
  ["compressed-tensors", "llama3", { bits: "w4a4", online: "r4" }, /Only vLLM runs Hadamard.*asymmetric activations/],
  ["compressed-tensors", "llama-biased", { bits: "w4", online: "r4" }, /without a bias/],
  ["compressed-tensors", "llama3", { bits: "w4", online: "r4", groupSize: 24 }, /Hadamard.*groups of 24/],
  ["gguf", "llama3", W4, /width 48/],
  ["gguf", () => wideModel("llama3"), { bits: "w4a4", online: "r4" }, /--online none[^]*activations.*--bits w4,/],
  [
    "gguf",
    () => wideModel("llama3"),
    { ...W4, asymmetricWeights: true, groupSize: 48 },
    /--no-asymmetric[^]*--group-size/,
  ],
  ["gguf", () => wideModel("gpt2"), { bits: "w4", online: "none" }, /LayerNorm: use --rotation none/],
  ["gguf", () => wideModel("gpt2-unscaled"), W4, /not gelu[^]*scale of attention/],
  ["gguf", () => wideModel("qwen3", { attention_bias: true }), W4, /no bias on o/],
  ["gguf", () => wideModel("qwen2", { head_dim: 32 }), W4, /heads that add up/],
  ["gguf", () => wideModel("rope-yarn-tuned"), W4, /RoPE scaling/],
  ["gguf", () => wideModel("mistral", { sliding_window: 7 }), W4, /--seq-len 7/],
  ["gguf", () => withTokenizer("metaspace"), W4, /No tokenizer of llama.cpp/],
  ["awq", "llama3", {}, /--format must be one of hf \| compressed-tensors/],
];

for (const [format, source, flags, message] of REFUSED) {
  Deno.test(`${format} refuses before any work: ${message.source}`, async () => {
    const [model, out] = [await (typeof source === "string" ? tinyModel(source) : source()), newPath()];
    const reporter = { ...silent, info: (text) => assert.doesNotMatch(text, /To run/) };
    await assert.rejects(exportModel({ ...QUICK, store: newPath(), ...flags, model, format, out }, { reporter }), {
      name: "InputError",
      message,
    });
    assert(!existsSync(out));
  });
}

Deno.test("a tensor that the family has no place for is refused, whatever the options say", async () => {
  const model = await tinyModel("mistral");
  const stock = (network, checkpoint) => asCheckpointModel({ checkpoint }, { network });
  await withNetwork({ model, ...W4, weights: "rtn" }, async (plain) => {
    await withNetwork({ model, ...W4, weights: "rtn", online: "r4" }, async (network) => {
      await assert.rejects(stock(network, plain.model), /"blocks.0.online.down.core".*no place/);
    });
    const quantized = async (layer) => ({ q: { ...(await plain.quantized(layer)).q, bias: {} } });
    const biased = await stock({ ...plain, quantized }, plain.model);
    await assert.rejects(biased.quantized("blocks.1.q.weight"), /"blocks.1.q.bias".*no place/);
  });
});
