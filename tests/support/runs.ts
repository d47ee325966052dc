/** Small whole runs for tests: generated text, tiny models, temporary stores, and what the runs report. */
import { join } from "node:path";
import { range } from "../../base/array.ts";
import { Random } from "../../base/random.ts";
import { silent } from "../../base/reporter.ts";
import { readSafetensors, writeSafetensors } from "../../formats/safetensors.ts";
import { openNetwork } from "../../stages/gptq/artifact.ts";
import { execute } from "../../tasks/pipeline/pipeline.ts";
import { prepare } from "../../tasks/pipeline/prepare.ts";
import { sha256 } from "../../workflow/hashing.ts";
import { editJson, withTensors } from "../models/support.ts";
import "./shortcuts.ts";
import { copyOfTinyModel, tinyModel } from "./tiny_models.ts";

/** A new empty folder, which is removed when the tests end. */
export function tempFolder() {
  const folder = Deno.realPathSync(Deno.makeTempDirSync({ prefix: "thinquant-run-" }));
  globalThis.addEventListener("unload", () => Deno.removeSync(folder, { recursive: true }));
  return folder;
}

/** Random words of exactly `length` characters in all, which the tiny tokenizer turns into nearly as many tokens. */
export function words(label, length = 3000) {
  const random = new Random(0, label);
  const letter = () => String.fromCharCode(48 + random.below(75));
  return range(length).map((i) => (i % 7 === 5 ? " " : letter())).join("");
}

/** Writes `NAME.txt` into a new folder. */
export function textFile(name, content = words(name)) {
  const path = join(tempFolder(), `${name}.txt`);
  Deno.writeTextFileSync(path, content);
  return path;
}

let texts;

/**
 * The options of a quick run with a new store. `model` is a tiny model's name or a folder. The scored text is "held".
 */
export async function quickOptions(model, changes = {}) {
  texts ??= { calibration: textFile("seen"), eval: [textFile("held")] };
  return {
    model: /[/\\]/.test(model) ? model : await tinyModel(model),
    ...texts,
    samples: 6,
    seqLen: 32,
    evalWindows: 2,
    directions: 64,
    device: "cpu",
    store: join(tempFolder(), "store"),
    ...changes,
  };
}

/** A reporter that keeps its notes and warnings, and each progress display's label with the units done before it. */
export function recorder(onAdvance = (_label) => {}) {
  const [notes, warnings, started] = [[], [], []];
  return {
    notes,
    warnings,
    started,
    info: (message) => notes.push(message),
    warn: (message) => warnings.push(message),
    progress(label, total, { done = 0 } = {}) {
      started.push({ label, total, done });
      return { advance: () => onAdvance(label), [Symbol.dispose]() {} };
    },
  };
}

/** The names of the stages that a run computed. */
export const ran = (result) => result.stages.filter(({ cached }) => !cached).map(({ name }) => name);

/** A stage's entry in a result. */
export const stageOf = (result, name) => result.stages.find((stage) => stage.name === name);

/** The paths of all files of a result, by `STAGE PART FILE`. */
export function filesOf(result) {
  return Object.fromEntries(
    result.stages.flatMap((stage) =>
      (stage.parts ?? [stage]).flatMap(({ path }, part) =>
        [...Deno.readDirSync(path)].map(({ name }) => [`${stage.name} ${part} ${name}`, join(path, name)])
      )
    ),
  );
}

/** The SHA-256 of each of those, read from the disk. */
export function hashesOf(result) {
  return Object.fromEntries(
    Object.entries(filesOf(result)).map(([name, path]) => [name, sha256(Deno.readFileSync(path).toBase64())]),
  );
}

/** Runs up to `target`, and calls `use` with the network that results and the prepared run. */
export async function withNetwork(options, target, use, reporter = silent) {
  await using prepared = await prepare(options, target, reporter);
  const artifacts = await execute(prepared);
  const { fold, gptq } = prepared.stages;
  using network = await openNetwork(prepared.run, artifacts.get(fold), artifacts.get(gptq));
  return await use(network, prepared);
}

/** A tiny model stored in f32, so that folding adds no rounding to 16 bits. */
export async function singlePrecisionModel(name) {
  const folder = await copyOfTinyModel(name);
  for (const { name: file } of [...Deno.readDirSync(folder)].filter(({ name }) => name.endsWith(".safetensors"))) {
    await writeSafetensors(join(folder, file), await readSafetensors(join(folder, file)));
  }
  return folder;
}

/** The tiny Llama with biases, with its two blocks repeated to make `layers`. */
export async function deepModel(layers) {
  const folder = await withTensors("llama-biased", (tensors) => {
    for (const [name, array] of Object.entries(tensors)) {
      const block = /layers\.(\d)\./.exec(name);
      for (let layer = Number(block?.[1] ?? layers); layer < layers; layer += 2) {
        tensors[name.replace(block[0], `layers.${layer}.`)] = array;
      }
    }
  });
  await editJson(join(folder, "config.json"), { num_hidden_layers: layers });
  return folder;
}

/** Replaces a method by `wrap(original)` until the result is disposed. */
export function intercept(owner, method, wrap) {
  const original = owner[method];
  owner[method] = wrap(original);
  return { [Symbol.dispose]: () => void (owner[method] = original) };
}
