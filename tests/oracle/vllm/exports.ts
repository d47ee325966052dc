/** The models and the exports that run.ts checks. */
import { existsSync } from "node:fs";
import { dirname, join } from "node:path";
import { InputError } from "../../../base/errors.ts";
import { Random } from "../../../base/random.ts";
import { silent } from "../../../base/reporter.ts";
import { writeSafetensors } from "../../../formats/safetensors.ts";
import { MULTIMODAL_TYPES, textConfig } from "../../../models/families/nested.ts";
import { describeConfig, FAMILIES } from "../../../models/families/registry.ts";
import { SERVED_FORMATS } from "../../../models/grids/served.ts";
import { unusualParts } from "../../../models/parts.ts";
import { readResults } from "../../../stages/eval/artifact.ts";
import { exportModel } from "../../../tasks/export/export.ts";
import { execute } from "../../../tasks/pipeline/pipeline.ts";
import { prepare } from "../../../tasks/pipeline/prepare.ts";
import { SEEDED_MODELS } from "../../support/seeded_models.ts";
import { FAMILY_MODELS, MODEL_FIXTURES } from "../../support/tiny_models.ts";
import { writeText } from "../../tasks/export/support.ts";

/** The options of each preset for vLLM, by its name. */
export const PRESET_CASES = Object.fromEntries(
  SERVED_FORMATS.filter(({ writer }) => writer.name === "compressed-tensors")
    .map(({ name }) => [name, { preset: name }]),
);

const PORTABLE = { preset: "portable" };
const ROTATED = { preset: "w4a8", rotation: "thinquant" };
const ZERO_POINTS = { ...PORTABLE, asymmetricWeights: true };

/** Further options for some of the models. */
export const VARIED_CASES = {
  llama3: {
    "portable": PORTABLE,
    "rotated": ROTATED,
    "w4a4-rotated": { ...ROTATED, preset: "w4a4" },
    "w4a4-plain": { preset: "w4a4", online: "none" },
    "w4a8-plain": { preset: "w4a8", online: "none" },
    "zero-points": ZERO_POINTS,
    "w3": { ...PORTABLE, bits: "w3" },
    "w8": { ...PORTABLE, bits: "w8" },
    "r4": { ...PORTABLE, online: "r4" },
    "fp8-weights": { preset: "fp8", bits: "w8" },
    "nvfp4-weights": { preset: "nvfp4", bits: "w4" },
  },
  qwen3_moe: {
    "zero-points": ZERO_POINTS,
    "w8": { ...PORTABLE, bits: "w8" },
    "fp8-weights": { preset: "fp8", bits: "w8" },
    "nvfp4-weights": { preset: "nvfp4", bits: "w4" },
  },
  "qwen3_5-nested": { rotated: ROTATED },
  granitemoehybrid: { "nvfp4-weights": { preset: "nvfp4", bits: "w4" } },
  "gemma4-experts": { "zero-points": ZERO_POINTS },
};

/** The kinds of checkpoint for which vLLM has kernels on a CPU. It runs W4A8 there with 16-bit activations. */
const CPU_KINDS = /^(W4A16( with (zero points|experts))?|W8A8( with experts)?|FP8|W4A8.*)$/;

/**
 * Gives the folder of a tiny model of each `model_type`, and of a second one if a type comes with and without experts.
 * `makeModels` turns folders with the configs of fixtures into models. Throws if a family has no fixture.
 */
export async function tinyModels(folder, makeModels) {
  const textOf = (...path) => Deno.readTextFileSync(join(MODEL_FIXTURES, ...path));
  const fixtures = [
    ...FAMILY_MODELS.map((name) => [name, textOf(name, "config.json")]),
    // The text is cut out and not parsed, because transformers tells 1.0 from 1.
    ...SEEDED_MODELS.map((name) => [name, /"config": (.*), "shapes"/.exec(textOf("../seeded", `${name}.json`))[1]]),
  ].toSorted(([a], [b]) => a.includes("-") - b.includes("-"));
  const typeOf = ([, text]) => JSON.parse(text).model_type;
  // Some families exist only inside a multimodal model.
  const types = fixtures.flatMap((fixture) => [typeOf(fixture), textConfig(JSON.parse(fixture[1])).model_type]);
  for (const type of [...FAMILIES.map(({ type }) => type), ...MULTIMODAL_TYPES.keys()]) {
    if (!types.includes(type)) throw new Error(`No fixture has the type ${type}.`);
  }
  const hasExperts = ([, text]) => unusualParts(describeConfig(JSON.parse(text)).decoder).includes("experts");
  const alike = Map.groupBy(fixtures, (fixture) => `${typeOf(fixture)} ${hasExperts(fixture)}`);
  // The library cannot pack GPT-2's layers.
  const chosen = [...alike.values()].map(([first]) => first).filter(([name]) => name !== "gpt2");

  const models = Object.fromEntries(chosen.map(([name]) => [name, join(folder, "models", name)]));
  const missing = chosen.filter(([name]) => !existsSync(join(models[name], "model.safetensors")));
  for (const [name, config] of missing) {
    Deno.mkdirSync(models[name], { recursive: true });
    Deno.writeTextFileSync(join(models[name], "config.json"), config);
    for (const file of ["tokenizer.json", "tokenizer_config.json"]) {
      Deno.writeTextFileSync(join(models[name], file), textOf(file));
    }
  }
  await makeModels(missing.map(([name]) => models[name]));
  return models;
}

/**
 * Exports a model to `out`, with eval's tokens and losses beside it. Without an `eval` it takes a short text of random
 * words. It removes the results of checks if the files have changed since.
 */
export async function exportCase(out, given) {
  const folder = dirname(out);
  Deno.mkdirSync(folder, { recursive: true });
  const tiny = { calibration: writeText(folder, "calibration"), eval: [writeVariedText(folder)] };
  // The method of rounding changes nothing in a file but its codes.
  const quick = { weights: "rtn", samples: 4, seqLen: 96, evalWindows: 32, directions: 64, threads: 1 };
  const options = { ...(!given.eval && { ...tiny, ...quick }), device: "cpu", store: join(folder, "store"), ...given };
  const before = fingerprintOf(out);
  if (existsSync(out)) Deno.removeSync(out, { recursive: true });
  try {
    await exportModel({ ...options, format: "compressed-tensors", out });
  } catch (error) {
    if (error instanceof InputError) return { refusal: error.message };
    throw error;
  }
  if (fingerprintOf(out) !== before) await startOver(out, options);

  const { consumers, testing } = JSON.parse(Deno.readTextFileSync(join(out, "thinquant.json"))).models[0];
  const [, kind] = /of this kind \((.*)\) and family/.exec(testing[0]);
  const modelType = JSON.parse(Deno.readTextFileSync(join(out, "config.json"))).model_type;
  const isForVllm = consumers.includes("vLLM");
  return { out, kind, modelType, isForVllm, runsOnCpu: isForVllm && CPU_KINDS.test(kind) };
}

/**
 * Writes random characters whose bytes cover most of the tiny vocabulary. A token's error recurs wherever the token does,
 * so the errors on a text of a few letters would not average out.
 */
function writeVariedText(folder) {
  const random = new Random(0, "held-out");
  const character = () => random.below(2) ? 33 + random.below(94) : 0xc0 + random.below(0x700);
  const path = join(folder, "held-out.txt");
  Deno.writeTextFileSync(path, String.fromCharCode(...Array.from({ length: 3000 }, character)));
  return path;
}

/** A text that changes with an export's weights, its config or its scores. */
function fingerprintOf(out) {
  if (!existsSync(join(out, "thinquant.json"))) return undefined;
  const { files, perplexity } = JSON.parse(Deno.readTextFileSync(join(out, "thinquant.json")));
  return JSON.stringify([perplexity, Object.entries(files).filter(([name]) => /^(config|model)/.test(name))]);
}

async function startOver(out, options) {
  for (const { name } of Deno.readDirSync(dirname(out))) {
    const path = join(dirname(out), name);
    if (path.startsWith(`${out}.`)) Deno.removeSync(path);
  }
  await using prepared = await prepare(options, "eval", silent);
  const [{ text, quantized }] = prepared.scores;
  const { losses } = await readResults((await execute(prepared)).get(quantized), text);
  await writeSafetensors(`${out}.safetensors`, { tokens: text.tokens, losses });
}
