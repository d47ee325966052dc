/** Runs the fixes that refusals name. */
import assert from "node:assert/strict";
import { seededModel } from "../../support/seeded_models.ts";
import { tinyModel } from "../../support/tiny_models.ts";
import { wideModel, withTokenizer } from "../export/support.ts";
import { followFixes, SHORT, type } from "./support.ts";

const llama = await wideModel("llama3", { num_hidden_layers: 1 });
const gpt2 = await wideModel("gpt2", { n_layer: 1 });
const narrow = await tinyModel("llama3");
const unknownTokenizer = await withTokenizer("metaspace");
const mixtral = await seededModel("mixtral");

/** A model, a command that is refused, and the ways out that the refusal must offer. */
const CASES = [
  [unknownTokenizer, "export --preset q4_k_m", ["--preset w4a16"]],
  [unknownTokenizer, "export --preset q4_k_m --format onnx", ["--preset portable"]],
  [narrow, "export --preset q4_k_m --effort quick", ["--preset w4a16"]],
  [narrow, "pipeline --preset q4_k_m", ["--preset portable"]],
  [llama, "pipeline --preset q4_k_m --bits w3", ["--bits w4", "--preset q3_k_l --bits w3"]],
  [llama, "export --preset q4_k_m --group-size 32", ["no --group-size"]],
  [llama, "export --preset fp8 --format onnx", ["--preset portable --bits w8", "--format compressed-tensors"]],
  [llama, "export --preset q4_k_m --format compressed-tensors", ["--preset w4a16", "--format gguf"]],
  [llama, "export --format gguf --preset default", ["--online none --bits w4", "--preset q4_k_m", "--format onnx"]],
  [llama, "export --format gguf --preset portable --asymmetric-weights --group-size 48", [
    "--no-asymmetric-weights --group-size 32",
    "--preset q4_k_m without --group-size or --asymmetric-weights",
    "--format compressed-tensors",
  ]],
  [llama, "export --format compressed-tensors --preset best", [
    "--online none --balance folded --bits w4 --clip 1 --head-clip 1 --down-clip 1 --no-clip-tails",
    "--preset nvfp4",
    "--format onnx",
  ]],
  [llama, "export --format hf --preset default", ["--online none", "--format onnx"]],
  [llama, "export --format rotations --preset best", ["--balance folded"]],
  [llama, "export --preset q6_k --format mlx", ["--preset mlx6", "--format gguf"]],
  [gpt2, "export --preset fp8", ["--preset q8_0"]],
  [gpt2, "export --format gguf --preset default --bits w4", [
    "--online none --rotation none",
    "--preset q4_k_m --bits w4",
    "--format onnx",
  ]],
  [mixtral, "export --preset fp8 --bits w8a8kv8", ["--bits w8a8"]],
  [mixtral, "export --format onnx", ["--preset q4_k_m --format gguf"]],
  [llama, "pipeline --shared-hessians", ["--no-shared-hessians"]],
  [llama, "pipeline --effort quick --bits w4a4", ["--preset q4_k_m without --bits"]],
  [narrow, "pipeline --effort quick", ["--preset portable without --effort"]],
  [llama, "pipeline --grid q4_k_m --bits w4 --weights search", [
    "--effort quick",
    "--preset q4_k_m --bits w4 without --grid",
  ]],
  [llama, "pipeline --tensor-type attn_v=q8_0", ["--preset gguf"]],
  [llama, "pipeline --size 60kB --grid integer", ["--preset gguf without --grid"]],
  [llama, "export --size 60kB --preset q8_0", ["--weights auto"]],
  [narrow, "export --preset q4_k_m,q6_k", ["--preset w4a16"]],
  [llama, "export --preset q4_k_m,q6_k --bits w3", ["--preset q3_k_l --bits w3"]],
  [llama, "export --preset q4_k_m --group-size 32 --dry-run", ["no --group-size"]],
];

for (const [model, line, expected] of CASES) {
  Deno.test(`${line} is refused, and ${expected[0]} works`, async () => {
    const command = [...line.split(" "), "--model", model, ...SHORT];
    const { refusal } = await type(command);
    assert.deepEqual(await followFixes(command, refusal), expected);
  });
}
