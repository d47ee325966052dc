/**
 * Records the type that llama-quantize gives each tensor of some tiny models, under every preset for GGUF.
 *
 *     deno run -A --no-check tests/oracle/standard_types.ts LLAMA_CPP_FOLDER IMATRIX
 *
 * IMATRIX is any file that llama-imatrix wrote. A dry run reads none of its numbers, but some rules ask if there is one.
 */
import { join } from "node:path";
import { SERVED_FORMATS } from "../../models/grids/served.ts";
import { projectFile } from "../support/cli.ts";
import { resizedModel, WIDE_DELTA } from "../support/seeded_models.ts";
import { exported, readJsonIn, wideModel } from "../tasks/export/support.ts";

const [llama, imatrix] = Deno.args;
const WIDE = { hidden_size: 256, intermediate_size: 256 };
const MODELS = {
  "grouped queries": () =>
    wideModel("llama3", { ...WIDE, head_dim: 64, num_key_value_heads: 1, num_hidden_layers: 16 }),
  "narrow rows": () => wideModel("llama2", { num_hidden_layers: 8 }),
  gpt2: () => wideModel("gpt2", { n_embd: 256, n_head: 4, n_inner: 256, n_layer: 8 }),
  phi3: () => wideModel("phi3", { ...WIDE, num_attention_heads: 16, num_key_value_heads: 16 }),
  "delta nets": () => resizedModel("qwen3_5_moe_text", { ...WIDE_DELTA, hidden_size: 256 }),
  "per-layer inputs": () => resizedModel("gemma4_text", { hidden_size: 256, hidden_size_per_layer_input: 32 }),
  "eight experts": async () => {
    const folder = await resizedModel("mixtral", {});
    const config = await readJsonIn(folder, "config.json");
    return await wideModel("mistral", { ...config, ...WIDE, num_local_experts: 8, head_dim: 64, dtype: "float32" });
  },
};

const recorded = {};
for (const [name, make] of Object.entries(MODELS)) {
  const model = await make();
  const { out, result } = await exported(undefined, { model, preset: "f16", evalWindows: 1 });
  const file = join(out, Object.keys(result.export.files).find((name) => name.endsWith(".gguf")));
  recorded[name] = { config: await readJsonIn(model, "config.json"), types: {} };
  for (const format of SERVED_FORMATS.filter(({ writer, tensorTypes }) => writer.name === "gguf" && tensorTypes)) {
    const args = ["--dry-run", "--imatrix", imatrix, file, format.name];
    const { stderr } = await new Deno.Command(join(llama, "llama-quantize"), { args }).output();
    const lines = new TextDecoder().decode(stderr).matchAll(/\] (\S+)\.weight +- .*-> .*\((\w+)\)/g);
    const tensors = [...lines].map(([, tensor, type]) => ({ tensor, type: type.toUpperCase() }));
    recorded[name].tensors = tensors.map(({ tensor }) => tensor).join(" ");
    // A type is written as its place in the list of the types that occur.
    const types = [...new Set(tensors.map(({ type }) => type))];
    recorded[name].types[format.name] = `${types} ${tensors.map(({ type }) => types.indexOf(type)).join("")}`;
  }
}
await Deno.writeTextFile(projectFile("tests/fixtures/standard_types.json"), `${JSON.stringify(recorded, null, 1)}\n`);
