/** Finds the store keys of a run without running any stage. */
import { createHash } from "node:crypto";
import { cpSync } from "node:fs";
import { join } from "node:path";
import { projectFile } from "../support/cli.ts";
import { tempFolder } from "../support/runs.ts";
import { seededModel } from "../support/seeded_models.ts";
import { copyOfTinyModel } from "../support/tiny_models.ts";
import { FIXTURES } from "./fixture.ts";

/** A new folder with the texts, the zero-shot tasks and the rotations that the recorded options name. */
export function folderOfInputs() {
  const folder = tempFolder();
  for (const name of ["seen.txt", "held.txt", "piqa.jsonl", "boolq.jsonl"]) {
    cpSync(join(FIXTURES["1d3e2cb"], "folder", name), join(folder, name));
  }
  cpSync(join(FIXTURES["3e9b04d"], "runs/default.safetensors"), join(folder, "rotations.safetensors"));
  return folder;
}

/** A new folder with one of the other tests' models, whose `name` is `tiny/NAME`, `seeded/NAME` or `adapters/NAME`. */
export async function variantModel(name) {
  const [kind, fixture] = name.split("/");
  if (kind === "tiny") return await copyOfTinyModel(fixture);
  if (kind === "seeded") return await seededModel(fixture);
  const adapter = projectFile(`tests/fixtures/${name}`);
  const config = JSON.parse(Deno.readTextFileSync(join(adapter, "adapter_config.json")));
  const model = await copyOfTinyModel(config.base_model_name_or_path);
  for (const file of ["adapter_config.json", "adapter_model.safetensors"]) {
    cpSync(join(adapter, file), join(model, file));
  }
  return model;
}

/**
 * Calls `status` while every `Store` pretends to hold every result. Returns the options that it printed, and for each
 * step the start of its key and the recipe that it looked up. A result's hash is made up from its recipe's key, so a
 * step's key depends on all steps before it, as in a real store.
 */
export async function planKeys({ status, Store }, options) {
  const recipes = [];
  const { lookup } = Store.prototype;
  Store.prototype.lookup = (recipe) => {
    recipes.push(recipe);
    const hash = createHash("sha256").update(JSON.stringify(recipe, sortFields)).digest("hex");
    return Promise.resolve({ hash, cached: true });
  };
  try {
    const { options: printed, stages } = await status(options);
    return { printed, steps: stages.map(({ key }, i) => ({ key: key.slice(0, 8), recipe: recipes[i] })) };
  } finally {
    Store.prototype.lookup = lookup;
  }
}

/** A recipe as one line, without its inputs' hashes. */
export function describeRecipe({ stage, version, options, inputs }) {
  const inputNames = Object.keys(inputs).sort().join(", ");
  return `${stage}, version ${version}, options ${JSON.stringify(options, sortFields)}, inputs ${inputNames}`;
}

function sortFields(_name, value) {
  if (typeof value !== "object" || value === null || Array.isArray(value)) return value;
  return Object.fromEntries(Object.keys(value).sort().map((name) => [name, value[name]]));
}
