import assert from "node:assert/strict";
import { sumOf } from "../../../base/array.ts";
import { bytesIn } from "../../../models/grids/block_type.ts";
import { ggmlType } from "../../../models/grids/ggml.ts";
import { SERVED_FORMATS, servedFormat } from "../../../models/grids/served.ts";
import { projectFile } from "../../support/cli.ts";
import { chooserFor, modelOfConfig } from "../../support/tensor_types.ts";

const RECORDED = JSON.parse(Deno.readTextFileSync(projectFile("tests/fixtures/standard_types.json")));

Deno.test("every GGUF preset's standard types are those that llama-quantize gives the tensors of the same names", () => {
  const formats = SERVED_FORMATS.filter(({ writer, tensorTypes }) => writer.name === "gguf" && tensorTypes);
  const differences = [];
  for (const [model, { config, tensors, types }] of Object.entries(RECORDED)) {
    const { decoder } = modelOfConfig(config);
    for (const { name, tensorTypes } of formats) {
      const [list, places] = types[name].split(" ");
      const theirs = new Map(tensors.split(" ").map((tensor, i) => [`${tensor}.weight`, list.split(",")[places[i]]]));
      // The layers that take in per-layer inputs have 8 bits in our files, whatever llama.cpp gives them.
      for (const { labels: [label], type } of tensorTypes.tensors(decoder)) {
        if (/inp_gate|\.proj/.test(label)) continue;
        // In place of Q2_K and Q3_K we take IQ4_NL, which has the size of llama.cpp's Q4_0 and is more accurate.
        const isOurStandIn = theirs.get(label) === "Q4_0" && type.name === "IQ4_NL" && name !== "q4_0";
        if (theirs.get(label) !== type.name && !isOurStandIn) {
          differences.push(`${model} ${name} ${label}: ${type.name}, not ${theirs.get(label)}`);
        }
      }
    }
  }
  assert.deepEqual(differences, []);
});

Deno.test("an MLP in a Qwen3 MoE, which llama.cpp cannot run, still has the usual names and types", () => {
  const { decoder } = modelOfConfig({ model_type: "qwen3_moe", num_hidden_layers: 8, mlp_only_layers: [0] });
  const tensors = servedFormat("q4_k_m").tensorTypes.tensors(decoder);
  const { labels, type } = tensors.find(({ names }) => names.includes("blocks.0.down.weight"));
  assert.deepEqual([labels, type.name], [["blk.0.ffn_down.weight"], "Q6_K"]);
});

const MODEL = modelOfConfig({ model_type: "llama", hidden_size: 1024, intermediate_size: 2816, num_hidden_layers: 8 });
const TENSORS = servedFormat("q4_k_m").tensorTypes.tensors(MODEL.decoder);
const LOSSES = Object.fromEntries(TENSORS.map(({ names: [name], width }, i) => {
  const types = servedFormat("q4_k_m").tensorTypes.tried(width);
  return [name, Object.fromEntries(types.map((type) => [type.name, 3 ** (i % 7) * 4 ** (-8 * bytesIn(type, 1))]))];
}));
const bytesOf = (types) => sumOf(TENSORS, ({ names, rows, width }) => bytesIn(ggmlType(types[names[0]]), rows * width));

Deno.test("any budget from the least up to 7 bits per weight is filled to within 1%", () => {
  const chooser = chooserFor(servedFormat("q4_k_m"), MODEL);
  for (let budget = chooser.leastBytes; budget <= chooser.mostBytes * 7 / 8.5; budget *= 1.07) {
    const share = bytesOf(chooser.within(budget, LOSSES)) / budget;
    assert(share > 0.99 && share <= 1, `${share} of ${budget}`);
  }
  assert.deepEqual(new Set(Object.values(chooser.within(chooser.leastBytes, LOSSES))), new Set(["IQ2_XXS"]));
});

Deno.test("a K preset has no type with a codebook, and an IQ preset may", () => {
  const hasCodebook = (preset) =>
    Object.values(chooserFor(servedFormat(preset), MODEL).atStandardSize(LOSSES)).some((type) => /^IQ[23]/.test(type));
  assert.deepEqual(["q2_k", "q3_k_s", "iq4_xs", "iq3_m"].map(hasCodebook), [false, false, false, true]);
});

Deno.test("a pin adds to a preset's size, comes out of a budget, and yields to an earlier pin", () => {
  const pins = [{ pattern: "blk\\.1\\.ffn", type: "Q2_K" }, { pattern: "ffn_down|^output", type: "Q8_0" }];
  const plain = chooserFor(servedFormat("q4_k_m"), MODEL);
  const pinned = chooserFor(servedFormat("q4_k_m"), MODEL, { pins });
  assert(pinned.standardBytes > 1.1 * plain.standardBytes);
  assert.equal(bytesOf(pinned.standard()), pinned.standardBytes);
  const within = pinned.within(plain.standardBytes, LOSSES);
  assert(bytesOf(within) <= plain.standardBytes);
  for (const types of [pinned.standard(), pinned.atStandardSize(LOSSES), within]) {
    const found = ["blocks.1.down.weight", "blocks.1.up.weight", "blocks.2.down.weight", "head.weight"];
    assert.deepEqual(found.map((name) => types[name]), ["Q2_K", "Q2_K", "Q8_0", "Q8_0"]);
  }
});
