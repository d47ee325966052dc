/**
 * The models that release 3e9b04d was recorded on. The fixture holds each one's config and the shapes of its tensors,
 * and the weights follow from the tensors' names.
 */
import assert from "node:assert/strict";
import { cpSync } from "node:fs";
import { join } from "node:path";
import { writeSafetensors } from "../../formats/safetensors.ts";
import { seededTensor } from "../support/seeded_models.ts";
import { digestsIn, FIXTURES, recorded } from "./fixture.ts";

/** Writes a checkpoint in bf16 into `path`, and returns the SHA-256 of its weights' file. */
export async function writeCheckpoint(path, { config, shapes }) {
  cpSync(join(FIXTURES["3e9b04d"], "tokenizer"), path, { recursive: true });
  Deno.writeTextFileSync(join(path, "config.json"), config);
  const tensors = Object.entries(shapes).map((
    [name, shape],
  ) => [name, { ...seededTensor(name, shape), dtype: "BF16" }]);
  await writeSafetensors(join(path, "model.safetensors"), Object.fromEntries(tensors));
  return digestsIn(path)["model.safetensors"];
}

/** Writes the recorded model `name` into a folder of that name in `folder`, and returns its path. */
export async function writeModel(name, folder) {
  const model = recorded("3e9b04d", `models/${name}`);
  const path = join(folder, name);
  const sha256 = await writeCheckpoint(path, model);
  assert.equal(sha256, model.sha256, `The weights of ${name} are not those that the release was recorded on.`);
  return path;
}
