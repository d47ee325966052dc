import assert from "node:assert/strict";
import { existsSync } from "node:fs";
import { join } from "node:path";
import { sumOf } from "../../../base/array.ts";
import { estimateExport, estimateRun } from "../../../mod.ts";
import { chooseFormat, WRITERS } from "../../../tasks/export/writers.ts";
import { resolveOptions } from "../../../tasks/options/resolve.ts";
import { tokenizerBytesOf } from "../../../tasks/pipeline/file_size.ts";
import { tokenizerIn } from "../../support/tokenizers.ts";
import { planFromConfig } from "../../../tasks/pipeline/config_plan.ts";
import { task } from "../../support/cli.ts";
import { tempFolder } from "../../support/runs.ts";
import { exported, QUICK, readJsonIn, wideModel } from "../export/support.ts";

/** A folder with nothing but the config of Llama-3-8B. */
function configOnly() {
  const folder = tempFolder();
  const config = {
    model_type: "llama",
    num_hidden_layers: 32,
    hidden_size: 4096,
    intermediate_size: 14336,
    num_attention_heads: 32,
    num_key_value_heads: 8,
    vocab_size: 128256,
    max_position_embeddings: 8192,
    tie_word_embeddings: false,
    torch_dtype: "bfloat16",
  };
  Deno.writeTextFileSync(join(folder, "config.json"), JSON.stringify(config));
  return folder;
}

/** The published size of llama.cpp's Q4_K_M file of that model. */
const PUBLISHED_BYTES = 4.92e9;

Deno.test("--dry-run needs only a config, writes nothing, and gives the size of llama.cpp's file", async () => {
  const cwd = tempFolder();
  const flags = ["--model", configOnly(), "--preset", "q4_k_m", "--device", "cpu", "--dry-run"];
  const { code, stdout, stderr } = await task("export", [...flags, "--json"], cwd);
  assert.equal(code, 0, stderr);
  const { seconds, memoryBytes, diskBytes, outputBytes, stages } = JSON.parse(stdout);
  assert(Math.abs(outputBytes / PUBLISHED_BYTES - 1) < 0.002, `${outputBytes}`);
  assert.deepEqual(stages.map(({ name }) => name), ["capture", "fold", "gptq", "eval"]);
  assert(seconds > sumOf(stages, ({ seconds }) => seconds));
  // The store holds a folded copy of the 16 GB model, and a block in f32 takes 0.87 GB.
  assert(diskBytes > 16e9 + 2 * outputBytes && memoryBytes > 0.87e9);

  const shown = await task("pipeline", flags, cwd);
  assert.match(
    shown.stdout,
    /effort normal.*\nTime +\d.*\nMemory +\d.*\nDisk +\d.*\nOutput +4\.92 GB +\(4\.90 bits per weight\)\n/,
  );
  assert.deepEqual([...Deno.readDirSync(cwd)], []);
});

Deno.test("the estimate keeps to --memory, and a wrong option is refused as in a real run", async () => {
  const options = { model: configOnly(), preset: "q4_k_m", device: "cpu", store: join(tempFolder(), "store") };
  assert((await estimateRun({ ...options, memory: "6G" })).memoryBytes <= 6 * 2 ** 30);
  await assert.rejects(estimateRun({ ...options, seqLen: 10_000 }), /--seq-len must be at most the model's context/);
  await assert.rejects(estimateExport({ model: options.model }), /--format must be one of/);
  assert(!existsSync(options.store));
});

Deno.test("the estimated size is within 2% of the real one in every format", async () => {
  const model = await wideModel("llama2", { num_hidden_layers: 1, hidden_size: 256, intermediate_size: 1024 });
  const tokenizerBytes = await tokenizerBytesOf(await tokenizerIn(model), { family: "llama", vocabulary: 272 });
  const cases = [
    [undefined, { preset: "q3_k_m", effort: "quick" }],
    [undefined, { preset: "nvfp4", weights: "rtn" }],
    ["gguf", { preset: "portable", weights: "rtn" }],
    ["compressed-tensors", { preset: "portable", weights: "rtn" }],
    ["onnx", { preset: "portable", weights: "rtn" }],
    ["hf", { rotation: "quarot", online: "none" }],
    ["rotations", { rotation: "quarot", weights: "rtn" }],
  ];
  for (const [format, options] of cases) {
    const resolved = await resolveOptions({ ...QUICK, model, ...options });
    const plan = await planFromConfig(resolved, await readJsonIn(model, "config.json"), "eval", tokenizerBytes);
    const outputBytes = WRITERS[chooseFormat(format, resolved.grid)].estimateBytes(plan);
    const { files } = (await exported(format, { model, ...options })).result.export;
    const modelFiles = Object.entries(files).filter(([name]) => /\.(gguf|safetensors|onnx_data)$/.test(name));
    const bytes = sumOf(modelFiles, ([, { bytes }]) => bytes);
    assert(Math.abs(outputBytes / bytes - 1) < 0.02, `${format ?? options.preset}: ${outputBytes}, not ${bytes}`);
  }
});
