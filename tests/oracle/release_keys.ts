/**
 * Records tests/fixtures/release_3e9b04d/keys.json from a checkout of that release: the store keys that many sets of
 * options give. No stage runs.
 *
 *     deno run -A --no-check tests/oracle/release_keys.ts CHECKOUT
 */
import { join } from "node:path";
import { located, recorded } from "../release/fixture.ts";
import { describeRecipe, folderOfInputs, planKeys, variantModel } from "../release/keys.ts";
import { writeModel } from "../release/models.ts";
import { ReleaseRecorder } from "./release_recorder.ts";

const recorder = new ReleaseRecorder("3e9b04d", Deno.args[0]);
const { status, InputError } = await recorder.import("mod.ts");
const { Store } = await recorder.import("workflow/store.ts");

const COMMON = { eval: ["./held.txt"], samples: 4, seqLen: 32, device: "cpu", threads: 1, store: "./store" };
const GGUF_PRESETS = ["q2_k", "q3_k_m", "q4_k_m", "q5_k_m", "q6_k", "iq4_nl", "iq4_xs"];
const SERVED_PRESETS = [...GGUF_PRESETS, "nvfp4", "mxfp4", "fp8"];
const TASKS = "piqa=./piqa.jsonl,boolq=./boolq.jsonl";

/** One set of options for each value of an option, each with the `others`. */
const each = (name, values, others = {}) => values.map((value) => ({ ...others, [name]: value }));

const FOR_EVERY_MODEL = [
  ...each("preset", ["default", "paper", "best", "folded", "portable", "q4_k_m", "nvfp4", "fp8"]),
  { rotation: "quarot", online: "r4" },
  { rotation: "spinquant" },
];

/** The options that decide whether `--arithmetic int8` is part of a key, which it is only in a wide model. */
const FOR_WIDE_MODELS = [
  ...each("preset", SERVED_PRESETS),
  ...each("arithmetic", ["f32"]),
  ...each("arithmetic", ["f32"], { preset: "best" }),
  ...each("arithmetic", ["f32"], { preset: "q4_k_m" }),
  ...each("arithmetic", ["int8"], { preset: "paper" }),
  ...each("rotation", ["none", "quarot", "dartquant"]),
  ...each("online", ["r4", "none"]),
  ...each("select", ["linf", "hadamard-linf", "anchors"]),
  ...each("bits", ["w4", "w8a8", "w4a8"]),
  ...each("weights", ["rtn", "gptaq", "refit", "omniquant"]),
  ...each("weights", ["gptaq", "refit"], { bits: "w4" }),
  { shards: 2 },
];

const FOR_LLAMA = [
  ...each("preset", SERVED_PRESETS),
  ...["default", "paper", "folded"].flatMap((preset) => [
    ...each("rotation", ["none", "quarot", "dartquant", "spinquant"], { preset }),
    ...each("weights", ["rtn", "gptq", "gptaq", "refit", "omniquant"], { preset }),
    ...each("select", ["probe", "linf", "hadamard-linf", "random", "anchors"], { preset }),
    ...each("learn", ["r1", "r2"], { preset }),
    ...each("online", ["r4", "none"], { preset }),
    { preset, rotations: "./rotations.safetensors" },
  ]),
  ...["first", "broad", "grouped"].flatMap((tuning) => [
    ...each("balance", ["off", "folded", "online"], { tuning, weights: "refit" }),
    { tuning, weights: "gptaq" },
    { tuning, balance: "folded", rotation: "none", balanceNorms: true },
  ]),
  ...each("balanceRank", [0, 2], { preset: "best" }),
  ...each("rotation", ["none", "quarot"], { preset: "best" }),
  ...each("bits", ["w4", "w16", "w2", "w8a8", "w4a8", "a4", "kv4", "w3a4kv8", "w4kv4"]),
  ...each("bits", ["w4", "w16", "a4"], { preset: "best" }),
  ...each("bits", ["w4", "w4a8"], { rotation: "spinquant" }),
  ...each("bits", ["w4", "w4a8"], { weights: "omniquant", rotation: "none" }),
  ...each("groupSize", [16, 32]),
  ...each("groupSize", [16, null], { preset: "portable" }),
  ...each("weights", ["rtn", "gptq", "omniquant"], { groupSize: 16, asymmetricWeights: true }),
  ...each("scales", ["f16", "bf16"], { weights: "rtn", preset: "paper" }),
  ...["default", "best"].flatMap((preset) => [
    ...each("clip", [0.9, 1], { preset }),
    ...each("clipTails", [true, false], { preset }),
    { preset, headClip: 0.8, downClip: 0.7, kvClip: 0.9 },
    { preset, shards: 2, tasks: TASKS },
    { preset, seed: 7, damping: 0.05 },
  ]),
  { rotation: "spinquant", clip: 0.9, clipTails: true, groupSize: 16 },
  { rotation: "spinquant", spinSteps: 3, spinBatch: 2, spinLearningRate: 0.5, shards: 2 },
  { rotation: "dartquant", dartEpochs: 3, dartLearningRate: 0.1, dartBatch: 2, dartSample: 0.5, shards: 2 },
  { weights: "omniquant", omniEpochs: 3, omniLearningRate: 0.1, omniClipLearningRate: 0.2 },
  { normMeans: false },
  { iterate: "objective" },
  { directions: 100, budget: 3 },
  { windows: "spread", seed: 3 },
  { evalWindows: 1, eval: ["./held.txt", "./seen.txt"] },
  { tasks: TASKS, taskLimit: 2 },
  { samples: 2, seqLen: null },
  { calibration: "sotu", eval: ["sotu"], samples: null },
  ...each("calibration", ["self", "./seen.txt,./held.txt", "self,./seen.txt"]),
  ...["q4_k_m", "nvfp4", "mxfp4", "fp8"].flatMap((preset) => [
    ...each("weights", ["rtn", "gptq"], { preset }),
    ...each("rotation", ["quarot", "thinquant"], { preset, online: "none" }),
    { preset, calibration: "./seen.txt" },
    { preset, balance: "off" },
    { preset, shards: 2, seed: 1 },
    { grid: preset, bits: { q4_k_m: "w4", fp8: "w8a8" }[preset] ?? "w4a4", rotation: "none" },
  ]),
  ...each("preset", ["nvfp4", "mxfp4"], { bits: "w4" }),
  { preset: "fp8", bits: "w8" },
  { preset: "fp8", bits: "w8a8kv8" },
  { preset: "q4_k_m", bits: "w16" },
];

/** The release measured no types in these models, and gave them llama.cpp's own. */
const FOR_EXPERTS_AND_DELTA_NETS = [
  ...each("preset", ["q2_k", "iq4_xs", "mxfp4"]),
  { preset: "q4_k_m", calibration: "./seen.txt" },
  { preset: "q4_k_m", weights: "rtn" },
  { shards: 2, weights: "gptaq" },
];

function optionSetsOf(model) {
  const { config } = recorded("3e9b04d", `models/${model}`);
  const sets = [...FOR_EVERY_MODEL];
  if (model === "llama") sets.push(...FOR_LLAMA);
  if (model === "llama-256") sets.push(...FOR_WIDE_MODELS);
  if (/^qwen3_(moe|5)(-256)?$/.test(model)) sets.push(...FOR_EXPERTS_AND_DELTA_NETS);
  // Under a logit cap the release chose GGUF's types from a wrong gradient, so those results must not be found again.
  const isCapped = Boolean(JSON.parse(config).final_logit_softcapping);
  return sets.filter(({ preset }) => !(isCapped && GGUF_PRESETS.includes(preset)));
}

const folder = folderOfInputs();
const recipes = [];
const cases = {};
let base;

const stepsAsText = (steps) => steps.map(({ key, recipe }) => `${key}:${indexOfRecipe(recipe)}`).join(" ");

function indexOfRecipe(recipe) {
  const line = describeRecipe(recipe);
  if (!recipes.includes(line)) recipes.push(line);
  return recipes.indexOf(line);
}

/** What the release refuses has no keys, and is left out. */
function logRefusal(label, error) {
  if (!(error instanceof InputError)) throw error;
  console.log(`Left out ${label}: ${error.message}`);
}

async function recordCase(model, options) {
  const text = SERVED_PRESETS.includes(options.preset) ? {} : { calibration: "./seen.txt" };
  const given = located({ ...COMMON, model: `./${model}`, ...text, ...options }, folder);
  const { printed: absolute } = await planKeys({ status, Store }, given);
  const { steps } = await planKeys({ status, Store }, absolute);
  const { model: _, ...printed } = JSON.parse(JSON.stringify(absolute).replaceAll(`${folder}/`, "./"));
  base ??= printed;
  const changes = Object.entries(printed).filter(([name, value]) => `${value}` !== `${base[name]}`);
  return { changes: Object.fromEntries(changes), steps: stepsAsText(steps) };
}

for (
  const model of [...Deno.readDirSync(join(recorder.fixture, "models"))].map(({ name }) => name.slice(0, -5)).sort()
) {
  await writeModel(model, folder);
  const distinct = new Map();
  for (const options of optionSetsOf(model)) {
    const label = `${model} with ${JSON.stringify(options)}`;
    const entry = await recordCase(model, options).catch((error) => logRefusal(label, error));
    if (entry) distinct.set(JSON.stringify(entry.changes), entry);
  }
  cases[model] = [...distinct.values()];
}

// A model's description and an adapter's changes are hashed into every key, so each variant is planned once.
const { TINY_MODELS } = await recorder.import("tests/support/tiny_models.ts");
const { SEEDED_MODELS } = await recorder.import("tests/support/seeded_models.ts");
const adapters = [...Deno.readDirSync(join(recorder.checkout, "tests/fixtures/adapters"))].map(({ name }) => name);
const variants = {};
for (const [kind, names] of Object.entries({ tiny: TINY_MODELS, seeded: SEEDED_MODELS, adapters: adapters.sort() })) {
  for (const name of names.map((name) => `${kind}/${name}`)) {
    const options = { ...located(base, folder), model: await variantModel(name) };
    const planned = await planKeys({ status, Store }, options).catch((error) => logRefusal(name, error));
    if (planned) variants[name] = stepsAsText(planned.steps);
  }
}
recorder.record("keys", { base, recipes, cases, variants });
