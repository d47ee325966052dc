import { join } from "node:path";
import { fileURLToPath } from "node:url";
import type { NdArray } from "../../base/array.ts";
import { readSafetensors } from "../../formats/safetensors.ts";
import index from "../fixtures/models/index.json" with { type: "json" };

/** The folder that tests/oracle/tiny_checkpoints.py writes. */
export const MODEL_FIXTURES: string = fileURLToPath(new URL("../fixtures/models", import.meta.url));

const WEIGHTS_OF: Record<string, string> = index;

/** Every tiny model, with the variants that differ from another only in their config. */
export const TINY_MODELS: string[] = Object.keys(WEIGHTS_OF);

/** One tiny model of each family. */
export const FAMILY_MODELS: string[] = ["gpt2", "llama3", "mistral", "qwen2", "qwen3", "phi3"];

const assembled = new Map<string, Promise<string>>();

/** A new copy of a tiny model's folder, for a test to change. It is removed when the tests end. */
export async function copyOfTinyModel(name: string): Promise<string> {
  if (!TINY_MODELS.includes(name)) throw new RangeError(`There is no tiny model "${name}".`);
  const parent = await Deno.makeTempDir({ prefix: "thinquant-model-" });
  globalThis.addEventListener("unload", () => Deno.removeSync(parent, { recursive: true }));
  const folder = join(parent, name);
  await Deno.mkdir(folder);
  const copy = (from: string, file: string): Promise<void> =>
    Deno.copyFile(join(MODEL_FIXTURES, from, file), join(folder, file));
  for await (const { name: file } of Deno.readDir(join(MODEL_FIXTURES, WEIGHTS_OF[name]))) {
    if (file.startsWith("model")) await copy(WEIGHTS_OF[name], file);
  }
  await copy(name, "config.json");
  await copy(".", "tokenizer.json");
  await copy(".", "tokenizer_config.json");
  return folder;
}

/** The folder of a tiny model, with its tokenizer. Tests share it, so none may change it. */
export function tinyModel(name: string): Promise<string> {
  if (!assembled.has(name)) assembled.set(name, copyOfTinyModel(name));
  return assembled.get(name)!;
}

/** Everything that was recorded from transformers for a tiny model. */
export async function recordedArrays(name: string): Promise<Record<string, NdArray>> {
  return await readSafetensors(join(MODEL_FIXTURES, name, "recorded.safetensors")) as Record<string, NdArray>;
}

/** Sequences and the `[tokens, vocabulary]` logits that transformers gives them in f32. */
export async function recordedLogits(name: string): Promise<{ tokens: number[]; logits: NdArray }[]> {
  const arrays = await recordedArrays(name);
  const count = Object.keys(arrays).filter((key) => key.startsWith("tokens.")).length;
  return Array.from({ length: count }, (_, i) => ({
    tokens: [...arrays[`tokens.${i}`].data],
    logits: arrays[`logits.${i}`],
  }));
}
