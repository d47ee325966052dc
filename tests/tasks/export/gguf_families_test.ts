import assert from "node:assert/strict";
import { join } from "node:path";
import { range } from "../../../base/array.ts";
import { describeConfig } from "../../../models/families/registry.ts";
import { servedFormat } from "../../../models/grids/served.ts";
import { standardTypes } from "../../../models/grids/served/tensor_types.ts";
import { loadExpert } from "../../../models/load_block.ts";
import { assertNear } from "../../support/numbers.ts";
import { resizedModel, seededModel, WIDE_DELTA } from "../../support/seeded_models.ts";
import { blockValues } from "./gguf_support.ts";
import { exported, weightValues, withNetwork } from "./support.ts";

async function exportGguf(options) {
  const { out, result } = await exported(undefined, options);
  const file = Object.keys(result.export.files).find((name) => name.endsWith(".gguf"));
  return { result, values: await blockValues(join(out, file)), card: await Deno.readTextFile(join(out, "README.md")) };
}

Deno.test("q4_k_m packs a delta net's output in llama.cpp's order of heads, and stacks the experts that eval used", async () => {
  const options = { model: await resizedModel("qwen3_5_moe_text", WIDE_DELTA), preset: "q4_k_m" };
  const { result, values, card } = await exportGguf(options);
  const { weight } = await weightValues(options, 0, ["deltaOut"]);
  // Its heads are our 0, 8, 1, 9 and so on.
  const ours = (i) => (i & ~511) + 32 * (8 * (i >> 5 & 1) + (i >> 6 & 7)) + (i & 31);
  assertNear(values("blk.0.ssm_out.weight"), weight.map((_, i) => weight[ours(i)]), 0);
  const experts = await withNetwork(options, (network, backend) =>
    Array.fromAsync(range(4), async (expert) => {
      using tensors = await loadExpert(backend, network, 1, expert);
      return [...(await backend.download(tensors["expertDown.weight"])).data];
    }));
  assertNear(values("blk.1.ffn_down_exps.weight"), experts.flat(), 0);
  assert(result.perplexity["held-out"].kl < 0.25, `${result.perplexity["held-out"].kl}`);
  assert.equal(result.cost.unmeasured, undefined);
  assert.doesNotMatch(card, /own types/);
});

Deno.test("options of a release that measured no experts get llama.cpp's types, and the result and card say so", async () => {
  const model = await seededModel("qwen3_5_moe_text");
  const { result, card } = await exportGguf({ model, preset: "q4_k_m", optionsVersion: 2 });
  for (const text of [result.cost.unmeasured, card]) assert.match(text, /own types.*experts or linear attention/);
});

Deno.test("q4_k_m rounds Gemma 4's per-layer inputs, in eval too, and measures its losses", async () => {
  const options = { model: await resizedModel("gemma4_text", { hidden_size_per_layer_input: 64 }), preset: "q4_k_m" };
  const { result, values, card } = await exportGguf(options);
  const names = {
    "per_layer_token_embd.weight": "layerInputs.table",
    "blk.2.inp_gate.weight": "blocks.2.inputGate.weight",
    "blk.2.proj.weight": "blocks.2.inputProjection.weight",
  };
  await withNetwork(options, async ({ model }) => {
    for (const [stored, own] of Object.entries(names)) assertNear(values(stored), (await model.read(own)).data, 0, own);
  });
  assert(result.perplexity["held-out"].kl < 0.02, `${result.perplexity["held-out"].kl}`);
  assert.doesNotMatch(card, /own types/);
});

Deno.test("experts and hybrid models get the types that llama-quantize gives them", () => {
  const typesOf = (config, layer, linears) => {
    const types = standardTypes(servedFormat("q4_k_m").tensorTypes, describeConfig(config).decoder);
    return linears.map((linear) => types[`blocks.${layer}.${linear}.weight`]).join(" ");
  };
  const [mixtral, qwen] = [{ model_type: "mixtral" }, { model_type: "qwen3_5_text" }];
  const routed = ["q", "k", "v", "o", "expert.expertUp", "expert.expertDown"];
  assert.equal(typesOf(mixtral, 0, routed), "Q4_K Q8_0 Q8_0 Q5_K Q4_K Q6_K");
  assert.equal(typesOf({ ...mixtral, num_local_experts: 4 }, 4, routed), "Q4_K Q4_K Q4_K Q4_K Q4_K Q4_K");
  assert.equal(typesOf(qwen, 6, ["deltaQkv", "deltaGate", "deltaOut"]), "Q6_K Q4_K Q4_K");
  assert.equal(typesOf(qwen, 5, ["deltaQkv"]), "Q4_K");
  const nemotron = { model_type: "nemotron_h", hybrid_override_pattern: "M-M-M-M*-M-M-M-M-" };
  const mlpTypes = [1, 3, 5, 8, 10, 12, 14, 16].map((layer) => typesOf(nemotron, layer, ["down"]));
  assert.equal(mlpTypes.join(" "), "Q6_K Q6_K Q4_K Q4_K Q6_K Q4_K Q4_K Q6_K");
});
