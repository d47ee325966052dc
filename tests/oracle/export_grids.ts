/**
 * Writes what export_grids.py has the formats' own decoders read: blocks of each of ggml's types, and tiny exports.
 *
 *     deno run -A --no-check tests/oracle/export_grids.ts FOLDER
 *     python tests/oracle/export_grids.py FOLDER LLAMA_CPP_FOLDER
 *
 * Beside each export, NAME.safetensors holds a weight that eval multiplied by, some tokens, and eval's logits for them.
 */
import { join } from "node:path";
import { rowsOf } from "../../base/array.ts";
import { writeSafetensors } from "../../formats/safetensors.ts";
import { createCpuBackend } from "../../kernels/cpu/backend.ts";
import { GGML_TYPES } from "../../models/grids/ggml.ts";
import { SERVED_FORMATS } from "../../models/grids/served.ts";
import { hardWeight, ORDINARY } from "../models/grids/support.ts";
import { exported, scoredLogits, TOKENS, weightValues, wideModel, writeText } from "../tasks/export/support.ts";

const [folder] = Deno.args;
await Deno.mkdir(folder, { recursive: true });

{
  await using backend = createCpuBackend();
  const [weight, arrays] = [backend.upload(hardWeight()), { ordinary: rowsOf(hardWeight(), 0, ORDINARY) }];
  for (const type of GGML_TYPES) {
    const grid = type.grid();
    const rounded = await grid.round(backend, weight, await grid.fit(backend, weight));
    arrays[`${type.name}.blocks`] = type.codec.encode(rounded.codes, rounded.scales);
    arrays[`${type.name}.values`] = await backend.download(await grid.values(backend, rounded));
  }
  await writeSafetensors(join(folder, "ggml.safetensors"), arrays);
}

const presetsOf = (writer) =>
  SERVED_FORMATS.filter((format) => format.writer.name === writer && format.grid).map(({ name }) => name);
const WIDE = { hidden_size: 256, intermediate_size: 512, head_dim: 64, num_key_value_heads: 1 };
const CASES = [
  ...presetsOf("gguf").map((preset) => ["llama3", WIDE, { preset }]),
  ["gpt2", { n_embd: 256, n_head: 4, n_inner: 512 }, { preset: "q4_k_m" }],
  ["phi3", { ...WIDE, head_dim: undefined, num_attention_heads: 16, num_key_value_heads: 4 }, { preset: "q3_k_m" }],
  ["qwen2", {}, { preset: "q5_k_m" }],
  ...presetsOf("compressed-tensors").flatMap((preset) => [["llama3", {}, { preset }], ["phi3", {}, { preset }]]),
  ["qwen2", {}, { preset: "nvfp4", bits: "w4" }],
];
const text = writeText(folder, "text");
for (const [name, sizes, flags] of CASES) {
  const options = {
    ...flags,
    model: await wideModel(name, sizes),
    eval: [text],
    evalWindows: 12,
    calibration: text,
    samples: 16,
  };
  const out = join(folder, `${Object.values(flags).join("-")}.${name}`);
  await exported(undefined, options, out);
  const { weight } = await weightValues(options, 1, ["down"]);
  await writeSafetensors(`${out}.safetensors`, {
    down: { data: Float32Array.from(weight), shape: [weight.length] },
    logits: await scoredLogits(options),
    tokens: { data: Int32Array.from(TOKENS), shape: [TOKENS.length] },
  });
}
