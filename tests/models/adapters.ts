/** The adapters that tests/oracle/adapters.py saved with peft, set up as users have them. */
import { join } from "node:path";
import { readSafetensors } from "../../formats/safetensors.ts";
import { tempFolder } from "../support/runs.ts";
import { copyOfTinyModel, MODEL_FIXTURES, tinyModel } from "../support/tiny_models.ts";
import { editJson } from "./support.ts";

const FIXTURES = join(MODEL_FIXTURES, "../adapters");

export const CONFIG = "adapter_config.json";
export const TENSORS = "adapter_model.safetensors";
export const ADAPTERS = [...Deno.readDirSync(FIXTURES)].map(({ name }) => name).sort();

/** The name of the tiny model that an adapter was made for. */
const baseNameOf = (name) => JSON.parse(Deno.readTextFileSync(join(FIXTURES, name, CONFIG))).base_model_name_or_path;

/** Copies an adapter into a folder, with other keys in its config. It names the folder of its base. */
export async function adapterAlone(name, changes = {}, folder = tempFolder()) {
  Deno.mkdirSync(folder, { recursive: true });
  for (const file of [CONFIG, TENSORS]) Deno.copyFileSync(join(FIXTURES, name, file), join(folder, file));
  await editJson(join(folder, CONFIG), { base_model_name_or_path: await tinyModel(baseNameOf(name)), ...changes });
  return folder;
}

/** A copy of an adapter's base with the adapter in it. The base that it names does not exist. */
export async function adapterBeside(name, changes = {}) {
  const folder = await copyOfTinyModel(baseNameOf(name));
  return await adapterAlone(name, { base_model_name_or_path: join(folder, "gone"), ...changes }, folder);
}

/** `tokens`, and the `logits` that peft gives them. */
export const recordedFor = (name) => readSafetensors(join(FIXTURES, name, "recorded.safetensors"));
