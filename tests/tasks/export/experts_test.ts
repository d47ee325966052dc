/** Mixtures of experts as compressed-tensors. tests/oracle/vllm/run.ts gives such files to vLLM itself. */
import assert from "node:assert/strict";
import { join } from "node:path";
import { moreAccurate } from "../../../tasks/advice/more_accurate.ts";
import { Trials } from "../../../tasks/export/trials.ts";
import { seededModel } from "../../support/seeded_models.ts";
import { assertScoresOfEval, compared } from "../compare/support.ts";
import { exported, readJsonIn } from "./support.ts";

const BOTH = ["transformers with compressed-tensors", "vLLM"];
const INTEGERS = { preset: "portable", balance: "off" };

/** A model, its flags, its consumers, one of its tensors, and a sentence of its card. */
const CASES = [
  ["mixtral", { preset: "fp8" }, BOTH, "experts.3.w2.weight_scale", /transformers leaves the inputs of the experts/],
  ["mixtral", { preset: "fp8", bits: "w8" }, [BOTH[0]], "experts.3.w2.weight_scale", /not support experts with FP8/],
  ["qwen3_moe", { preset: "nvfp4" }, ["vLLM"], "experts.5.up_proj.input_global_scale", /not run experts in NVFP4/],
  ["mixtral", { ...INTEGERS, asymmetricWeights: true }, ["vLLM"], "experts.0.w1.weight_zero_point", /zero points/],
  ["mixtral", { preset: "w8a8" }, ["vLLM"], "experts.0.w1.weight_scale", /not run experts in INT8/],
  [
    "mixtral",
    { preset: "w4a8", online: "none" },
    BOTH,
    "experts.0.w1.weight_packed",
    /routed experts are not quantized/,
  ],
  ["granitemoe", { preset: "fp8" }, ["vLLM"], "block_sparse_moe.experts.4.up_proj.weight_scale", /Only vLLM runs/],
  ["gemma4-experts", INTEGERS, ["vLLM"], "layers.1.experts.3.gate_proj.weight_packed", /Only vLLM runs/],
];

for (const [name, flags, consumers, tensor, sentence] of CASES) {
  Deno.test(`${name} with ${Object.values(flags)} is for ${consumers}, and reads back as it was scored`, async () => {
    const model = await seededModel(name);
    const { out, result } = await exported("compressed-tensors", { model, ...flags, weights: "rtn" });
    assert.deepEqual(result.export.consumers, consumers);
    assert(Deno.readTextFileSync(join(out, "model.safetensors")).includes(`${tensor}"`));
    assert.match(Deno.readTextFileSync(join(out, "README.md")), sentence);
    const { requires } = (await readJsonIn(out, "config.json")).quantization_config.config_groups.group_0;
    assert.equal(requires === undefined, consumers.includes(BOTH[0]));
    assertScoresOfEval((await compared(model, [out])).files[0], result, 0.01);
  });
}

Deno.test("all layers of the experts get a group size that divides each of their widths", async () => {
  const options = { model: await seededModel("mixtral"), ...INTEGERS, weights: "rtn", groupSize: 64 };
  const { out } = await exported("compressed-tensors", options);
  const groups = Object.values((await readJsonIn(out, "config.json")).quantization_config.config_groups);
  const sizeOf = (module) =>
    groups.find(({ targets }) => targets.some((target) => RegExp(target.slice(3)).test(`layers.0.${module}`)))
      .weights.group_size;
  const modules = ["self_attn.q_proj", "block_sparse_moe.experts.0.w1", "block_sparse_moe.experts.0.w2"];
  assert.deepEqual(modules.map(sizeOf), [64, 32, 32]);
});

Deno.test("after FP4 weights alone, the more accurate run of experts is one that vLLM serves", async () => {
  const given = { model: await seededModel("mixtral"), preset: "nvfp4", bits: "w4", seqLen: 32 };
  using trials = await Trials.forOptions(given);
  const { preset, bits } = await moreAccurate(given, trials);
  assert.deepEqual([preset, bits], ["fp8", undefined]);
});
