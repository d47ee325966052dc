import assert from "node:assert/strict";
import { join } from "node:path";
import { InputError } from "../../base/errors.ts";
import { silent } from "../../base/reporter.ts";
import { readSafetensors, type StoredArray, writeSafetensors } from "../../formats/safetensors.ts";
import { type Checkpoint, openCheckpoint } from "../../models/checkpoint/checkpoint.ts";
import { openModelFiles } from "../../models/checkpoint/model_files.ts";
import type { Model } from "../../models/decoder.ts";
import { copyOfTinyModel } from "../support/tiny_models.ts";

export async function openFolder(model: string, adapter = true): Promise<Checkpoint> {
  return await openCheckpoint(await openModelFiles({ model, adapter }, { reporter: silent }));
}

export async function editJson(path: string, changes: object): Promise<void> {
  await Deno.writeTextFile(path, JSON.stringify({ ...JSON.parse(await Deno.readTextFile(path)), ...changes }));
}

/** A copy of a tiny model with other keys in its config. */
export async function withConfig(name: string, changes: object): Promise<string> {
  const folder = await copyOfTinyModel(name);
  await editJson(join(folder, "config.json"), changes);
  return folder;
}

/** A copy of an unsharded tiny model whose tensors `edit` has changed in place. */
export async function withTensors(name: string, edit: (tensors: Record<string, StoredArray>) => void): Promise<string> {
  const folder = await copyOfTinyModel(name);
  await editTensors(join(folder, "model.safetensors"), edit);
  return folder;
}

export async function assertRefused(action: Promise<unknown>, message: RegExp): Promise<void> {
  await assert.rejects(action, (error) => {
    assert.ok(error instanceof InputError, String(error));
    assert.match(error.message, message);
    return true;
  });
}

export function assertClose(
  actual: ArrayLike<number>,
  expected: ArrayLike<number>,
  tolerance: number,
  what: string,
): void {
  assert.equal(actual.length, expected.length, what);
  for (let i = 0; i < actual.length; i++) {
    assert.ok(Math.abs(actual[i] - expected[i]) <= tolerance, `${what}[${i}] is ${actual[i]}, not ${expected[i]}`);
  }
}

export async function assertSameTensors(actual: Model, expected: Model): Promise<void> {
  assert.deepEqual(actual.decoder, expected.decoder);
  assert.deepEqual(actual.shapes, expected.shapes);
  for (const name of expected.shapes.keys()) assert.deepEqual(await actual.read(name), await expected.read(name), name);
}

/** Changes the tensors of a file in place. */
export async function editTensors(path: string, edit: (tensors: Record<string, StoredArray>) => void): Promise<void> {
  const tensors = await readSafetensors(path);
  edit(tensors);
  await writeSafetensors(path, tensors);
}

/** An edit that renames every tensor. */
export function renaming(rename: (name: string) => string): (tensors: Record<string, StoredArray>) => void {
  return (tensors) => {
    const entries = Object.entries(tensors);
    for (const [name] of entries) delete tensors[name];
    for (const [name, tensor] of entries) tensors[rename(name)] = tensor;
  };
}
