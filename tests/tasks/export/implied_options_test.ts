import assert from "node:assert/strict";
import { withImpliedOptions } from "../../../tasks/export/implied_options.ts";
import { DEFAULTS } from "../../../tasks/options/schema.ts";
import { exported, wideModel } from "./support.ts";

const VLLM = "compressed-tensors";

Deno.test("--format implies its preset for --bits, or else only what the user's own method lacks", () => {
  for (
    const [format, given, added] of [
      [VLLM, {}, { preset: "w4a16" }],
      [VLLM, { bits: "w4" }, { preset: "w4a16" }],
      [VLLM, { bits: "W4A4", effort: "quick", groupSize: 64 }, { preset: "w4a4" }],
      [VLLM, { grid: "fp8", weights: "rtn" }, { preset: "fp8" }],
      [VLLM, { bits: "w3" }, { preset: "portable" }],
      [VLLM, { asymmetricWeights: true }, { preset: "portable" }],
      [VLLM, { rotation: "quarot" }, { online: "none", bits: "w4" }],
      [VLLM, { online: "r4" }, { bits: "w4" }],
      ["gguf", { seed: 1 }, { preset: "q4_k_m" }],
      ["gguf", { bits: "w8a16" }, { preset: "q8_0" }],
      ["gguf", { groupSize: 32 }, { preset: "portable" }],
      ["mlx", { bits: "w6", weights: "rtn" }, { preset: "mlx6" }],
      ["hf", {}, { online: "none" }],
    ]
  ) assert.deepEqual(withImpliedOptions(format, given), { ...given, ...added }, `${format} ${JSON.stringify(given)}`);
});

Deno.test("--format adds nothing to a preset, to printed options, or to a command that worked without it", () => {
  const { preset: _, ...printed } = DEFAULTS;
  for (
    const [format, given] of [
      [VLLM, { preset: "default" }],
      [VLLM, printed],
      [VLLM, { bits: "w4a4", online: "none" }],
      ["gguf", { bits: "w4", rotation: "none" }],
      ["gguf", { size: "1GB" }],
      ["hf", { rotation: "none" }],
      ["onnx", {}],
      ["rotations", {}],
    ]
  ) assert.equal(withImpliedOptions(format, given), given, format);
});

Deno.test("--bits w4a16 --format compressed-tensors exports the preset w4a16", async () => {
  const model = await wideModel("llama2", { num_hidden_layers: 1 });
  const { result } = await exported(VLLM, { model, bits: "w4a16", directions: undefined });
  assert.deepEqual([result.options.preset, result.options.groupSize, result.options.online], ["w4a16", 32, "none"]);
});
