/**
 * Records tests/fixtures/release_3e9b04d from a checkout of that release: the models, a store, what its runs printed
 * and exported, and the release's exports, tasks, flags and JSON fields. release_keys.ts then adds the keys.
 *
 *     deno run -A --no-check tests/oracle/release_3e9b04d.ts CHECKOUT
 */
import { cpSync, rmSync } from "node:fs";
import { join } from "node:path";
import { copyOfFolder, flagsOf, recorded } from "../release/fixture.ts";
import { writeCheckpoint, writeModel } from "../release/models.ts";
import { flagsIn, outputOf } from "../release/surface.ts";
import { tempFolder, words } from "../support/runs.ts";
import { ReleaseRecorder } from "./release_recorder.ts";

const recorder = new ReleaseRecorder("3e9b04d", Deno.args[0]);
const { checkout, folder } = recorder;

const NARROW = { hidden_size: 32, intermediate_size: 64, num_attention_heads: 2, num_key_value_heads: 1, head_dim: 16 };
/** From this width on, ggml's K types fit and `--arithmetic int8` applies. */
const WIDE = { hidden_size: 256, intermediate_size: 256, num_attention_heads: 8, num_key_value_heads: 2, head_dim: 32 };

/** Each model is one of the release's tiny or seeded checkpoints, with some other sizes. */
const MODELS = {
  llama: ["llama3", NARROW],
  gpt2: ["gpt2", { n_embd: 64, n_head: 2, n_inner: 96 }],
  mistral: ["mistral", NARROW],
  qwen2: ["qwen2", NARROW],
  qwen3: ["qwen3", NARROW],
  phi3: ["phi3", NARROW],
  smollm3: ["smollm3"],
  granite: ["granite"],
  olmo2: ["olmo2"],
  gemma3: ["gemma3_text"],
  "gemma3-uncapped": ["gemma3_text", { final_logit_softcapping: null }],
  gemma4: ["gemma4_text", { hidden_size: 32 }],
  "gemma4-uncapped": ["gemma4_text", { final_logit_softcapping: null }],
  "gemma4-experts": ["gemma4-experts"],
  mixtral: ["mixtral"],
  qwen3_moe: ["qwen3_moe", NARROW],
  qwen3_5: ["qwen3_5_text", { hidden_size: 32, intermediate_size: 32 }],
  qwen3_5_moe: ["qwen3_5_moe_text"],
  "llama-thin-256": ["llama3", { ...NARROW, hidden_size: 256, num_hidden_layers: 1 }],
  "llama-256": ["llama3", WIDE],
  "gpt2-256": ["gpt2", { n_embd: 256, n_head: 8, n_inner: 256, n_layer: 1 }],
  "qwen3_moe-256": ["qwen3_moe", { ...WIDE, num_hidden_layers: 1 }],
  "qwen3_5-256": ["qwen3_5_text", { hidden_size: 256, intermediate_size: 256 }],
};

const COMMON = { eval: ["./held.txt"], samples: 4, seqLen: 32, evalWindows: 2, device: "cpu", store: "./store" };
/** The served presets calibrate on the model's own text, and the others on this. */
const TEXT = { calibration: "./seen.txt" };
const PROBED = { ...TEXT, directions: 64 };

/** Each run's options, and the formats that are tried if not all. */
const RUNS = {
  default: [{ model: "./llama", ...PROBED }],
  best: [{ model: "./llama", preset: "best", ...TEXT }],
  folded: [{ model: "./llama", preset: "folded", ...PROBED }],
  q4_k_m: [{ model: "./llama", preset: "q4_k_m" }],
  nvfp4: [{ model: "./llama", preset: "nvfp4" }],
  experts: [{ model: "./qwen3_moe", ...PROBED }],
  experts_q4_k_m: [{ model: "./qwen3_moe", preset: "q4_k_m" }, ["gguf"]],
  gemma4: [{ model: "./gemma4", ...PROBED }],
  gemma4_fp8: [{ model: "./gemma4", preset: "fp8" }, ["compressed-tensors"]],
  // The release cannot write a Qwen3.5's own text.
  qwen3_5: [{ model: "./qwen3_5", ...PROBED }],
  qwen3_5_q4_k_m: [{ model: "./qwen3_5", preset: "q4_k_m", ...TEXT }, ["gguf"]],
  wide: [{ model: "./llama-thin-256", ...PROBED }, ["hf"]],
  wide_q4_k_m: [{ model: "./llama-thin-256", preset: "q4_k_m" }, ["gguf"]],
};

async function recordModel(name, base, sizes = {}) {
  const { describeConfig } = await recorder.import("models/families/registry.ts");
  const { tensorSources } = await recorder.import("models/families/layout.ts");
  const { SEEDED_MODELS, seededFixture } = await recorder.import("tests/support/seeded_models.ts");
  const original = SEEDED_MODELS.includes(base)
    ? seededFixture(base)
    : { config: JSON.parse(Deno.readTextFileSync(join(checkout, "tests/fixtures/models", base, "config.json"))) };
  const config = { ...original.config, ...sizes, dtype: "bfloat16" };
  let { shapes } = original;
  if (!shapes || Object.keys(sizes).length > 0) {
    const { decoder, layout } = describeConfig(config);
    const sources = [...tensorSources(decoder, layout)].filter(([tensor]) =>
      !(decoder.tied && tensor === "head.weight")
    );
    shapes = Object.fromEntries(sources.map(([, source]) => [source.name, source.storedShape]));
  }
  const model = { config: JSON.stringify(config), shapes };
  recorder.record(`models/${name}`, { ...model, sha256: await writeCheckpoint(tempFolder(), model) }, 0);
}

async function recordStore() {
  for (const name of ["seen", "held"]) Deno.writeTextFileSync(join(folder, `${name}.txt`), words(name, 400));
  const models = new Set(Object.values(RUNS).map(([{ model }]) => model.replace("./", "")));
  for (const name of models) await writeModel(name, folder);
  for (const [name, [options, formats]] of Object.entries(RUNS)) {
    await recorder.recordRun(name, { ...COMMON, ...options }, formats);
  }
  for (const name of models) rmSync(join(folder, name), { recursive: true });
  await recorder.keepFolder();
}

async function flagsOfVerb(name) {
  const { programOf } = await recorder.import("tasks/cli/verb.ts");
  const { VERBS } = await recorder.import("tasks/verbs.ts");
  return flagsIn(programOf(name, await VERBS.find((verb) => verb.name === name).load()));
}

/** Choices that the refusal of a wrong one lists. They are asked for in the first release's folder. */
async function unlistedChoices() {
  const { PARTS } = await recorder.import("tasks/bench/settings.ts");
  const choices = { bench: PARTS, tables: recorder.dataFiles("suites"), status: recorder.dataFiles("zero_shot") };
  return recorded("1d3e2cb", "surface").unlisted.map(({ args }) => ({ args, choices: choices[args[0]] }));
}

/** The first release's commands, so that one process can check both releases, and those for the served formats. */
async function outputs() {
  const flags = { ...COMMON, model: "./model", store: "./new", out: "out" };
  const exportOf = (preset) => ({ args: ["export", ...flagsOf({ ...flags, preset })], files: ["out/thinquant.json"] });
  const commands = {
    ...recorded("1d3e2cb", "surface").commands,
    "a new export to GGUF": exportOf("q4_k_m"),
    "a new export to NVFP4": exportOf("nvfp4"),
  };
  for (const command of Object.values(commands)) {
    const copy = copyOfFolder("1d3e2cb");
    command.output = outputOf(command, await recorder.printed(command.args, copy), copy);
  }
  return commands;
}

await recorder.checkPrograms("tests/release/program.ts", "tests/release/program_3e9b04d.ts");
recorder.emptyFixture();
for (const name of ["tokenizer.json", "tokenizer_config.json"]) {
  cpSync(join(checkout, "tests/fixtures/models", name), join(recorder.fixture, "tokenizer", name));
}
for (const [name, [base, sizes]] of Object.entries(MODELS)) await recordModel(name, base, sizes);
await recordStore();
const surface = await recorder.surface(flagsOfVerb);
recorder.record("surface", { ...surface, unlisted: await unlistedChoices(), commands: await outputs() });
