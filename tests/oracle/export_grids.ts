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
import { encodeGgml, GGML } from "../../formats/ggml.ts";
import { writeSafetensors } from "../../formats/safetensors.ts";
import { createCpuBackend } from "../../kernels/cpu/backend.ts";
import { ggmlGrid } from "../../models/grids/ggml.ts";
import { hardWeight, ORDINARY } from "../models/grids/support.ts";
import { exported, scoredLogits, TOKENS, weightValues, wideModel, writeText } from "../tasks/export/support.ts";

const [folder] = Deno.args;
await Deno.mkdir(folder, { recursive: true });

{
  await using backend = createCpuBackend();
  const [weight, arrays] = [backend.upload(hardWeight()), { ordinary: rowsOf(hardWeight(), 0, ORDINARY) }];
  for (const type of Object.keys(GGML)) {
    const grid = ggmlGrid(type);
    const rounded = await grid.round(backend, weight, await grid.fit(backend, weight));
    arrays[`${type}.blocks`] = encodeGgml(type, rounded.codes, rounded.scales);
    arrays[`${type}.values`] = await backend.download(await grid.values(backend, rounded));
  }
  await writeSafetensors(join(folder, "ggml.safetensors"), arrays);
}

const WIDE = { hidden_size: 256, intermediate_size: 512, head_dim: 64, num_key_value_heads: 1 };
const CASES = [
  ...["q2_k", "q3_k_m", "q4_k_m", "q5_k_m", "q6_k", "iq4_nl", "iq4_xs"].map((preset) => ["llama3", WIDE, { preset }]),
  ["gpt2", { n_embd: 256, n_head: 4, n_inner: 512 }, { preset: "q4_k_m" }],
  ["phi3", { ...WIDE, head_dim: undefined, num_attention_heads: 16, num_key_value_heads: 4 }, { preset: "q3_k_m" }],
  ["qwen2", {}, { preset: "q5_k_m" }],
  ...["nvfp4", "mxfp4", "fp8"].flatMap((preset) => [["llama3", {}, { preset }], ["phi3", {}, { preset }]]),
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
