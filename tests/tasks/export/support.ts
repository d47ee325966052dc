import { join } from "node:path";
import { sizeOf } from "../../../base/array.ts";
import { Random } from "../../../base/random.ts";
import { silent } from "../../../base/reporter.ts";
import { writeSafetensors } from "../../../formats/safetensors.ts";
import { tensorSources } from "../../../models/families/layout.ts";
import { describeConfig } from "../../../models/families/registry.ts";
import { logitsOf } from "../../../models/head.ts";
import { loadBlock } from "../../../models/load_block.ts";
import { openNetwork } from "../../../stages/gptq/artifact.ts";
import { exportModel } from "../../../tasks/export/export.ts";
import { execute } from "../../../tasks/pipeline/pipeline.ts";
import { prepare } from "../../../tasks/pipeline/prepare.ts";
import "../../support/shortcuts.ts";
import { copyOfTinyModel, MODEL_FIXTURES } from "../../support/tiny_models.ts";

export const scratch = await Deno.makeTempDir({ prefix: "thinquant-export-" });
globalThis.addEventListener("unload", () => Deno.removeSync(scratch, { recursive: true }));

/** Writes a text of random words, and gives its path. */
export function writeText(folder, name) {
  const random = new Random(0, name);
  const letters = () => Array.from({ length: 1 + random.below(7) }, () => 97 + random.below(26));
  const path = join(folder, `${name}.txt`);
  Deno.writeTextFileSync(path, Array.from({ length: 400 }, () => String.fromCharCode(...letters())).join(" "));
  return path;
}

/** Options for a run that takes a moment. */
export const QUICK = {
  calibration: writeText(scratch, "calibration"),
  eval: [writeText(scratch, "held-out")],
  samples: 4,
  seqLen: 32,
  evalWindows: 2,
  directions: 64,
  device: "cpu",
  store: join(scratch, "store"),
};

export const TOKENS = new Random(0, "tokens").sample(272, 24);

/** A path at which nothing is yet. */
export function newPath() {
  return join(scratch, crypto.randomUUID());
}

export async function readJsonIn(folder, name) {
  return JSON.parse(await Deno.readTextFile(join(folder, name)));
}

/** Exports a model with `QUICK`'s options, and gives the result and its folder. */
export async function exported(format, options, out = newPath()) {
  return { out, result: await exportModel({ ...QUICK, ...options, format, out }) };
}

/** Calls `use` with the network that eval scores for these options. */
export async function withNetwork(options, use) {
  await using prepared = await prepare({ ...QUICK, ...options }, "model", silent);
  const artifacts = await execute(prepared);
  const { run, stages: { fold, gptq } } = prepared;
  using network = await openNetwork(run, artifacts.get(fold), artifacts.get(gptq));
  return await use(network, run.backend);
}

/** The logits of the network that eval scores. */
export function scoredLogits(options, tokens = TOKENS) {
  return withNetwork(options, (network, backend) => logitsOf(backend, network, tokens));
}

/** The values that eval multiplies by and adds in some layers of a block, one layer after the other. */
export function weightValues(options, layer, linears) {
  return withNetwork(options, async (network, backend) => {
    using weights = await loadBlock(backend, network, layer);
    const joined = async (part) => {
      const tensors = linears.flatMap((linear) => weights[`${linear}.${part}`] ?? []);
      return (await Array.fromAsync(tensors, (tensor) => backend.download(tensor))).flatMap(({ data }) => [...data]);
    };
    return { weight: await joined("weight"), bias: await joined("bias") };
  });
}

/** A tiny model's config with widths that 32 divides and any `changes`, and new random weights to match. */
export async function wideModel(name, changes = {}) {
  const folder = await copyOfTinyModel(name);
  const original = await readJsonIn(folder, "config.json");
  const sizes = original.model_type === "gpt2" ? { n_embd: 64, n_head: 2, n_inner: 96 } : {
    hidden_size: 64,
    intermediate_size: 96,
    num_attention_heads: 4,
    num_key_value_heads: 2,
    ...(original.head_dim && { head_dim: ["llama3", "qwen3"].includes(name) ? 32 : 16 }),
    ...(original.sliding_window && { sliding_window: 64 }),
  };
  const config = { ...original, ...sizes, ...changes };
  for await (const { name } of Deno.readDir(folder)) {
    if (name.startsWith("model")) await Deno.remove(join(folder, name));
  }
  await Deno.writeTextFile(join(folder, "config.json"), JSON.stringify(config));
  const { decoder, layout } = describeConfig(config);
  const dtype = { float32: "F32", float16: "F16", bfloat16: "BF16" }[config.dtype];
  const tensors = {};
  for (const [canonical, { name, storedShape: shape }] of tensorSources(decoder, layout)) {
    const [mean, spread] = canonical.endsWith(".gain")
      ? [1, 0.2]
      : canonical.endsWith(".bias")
      ? [0, 0.3]
      : [0.01, 0.15];
    const data = new Random(0, name).normals(sizeOf(shape)).map((value) => mean + spread * value);
    if (canonical !== "head.weight" || !decoder.tied) tensors[name] = { data, shape, dtype };
  }
  await writeSafetensors(join(folder, "model.safetensors"), tensors, { format: "pt" });
  return folder;
}

/** A wide Llama with one of the tokenizers of the tests. */
export async function withTokenizer(kind) {
  const model = await wideModel("llama2", { vocab_size: 608 });
  for (const file of ["tokenizer.json", "tokenizer_config.json"]) {
    await Deno.copyFile(join(MODEL_FIXTURES, "../tokenizers", kind, file), join(model, file));
  }
  return model;
}
