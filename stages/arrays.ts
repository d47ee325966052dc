import { join } from "node:path";
import type { NdArray, TypedArray } from "../base/array.ts";
import { underPrefix, withPrefix } from "../base/records.ts";
import { writeNpy } from "../formats/npy.ts";
import { readSafetensors, SafetensorsFile, writeSafetensors } from "../formats/safetensors.ts";
import type { Artifact, Workspace } from "../workflow/store.ts";

/** Named arrays. A record of them with a known set of names is stored as one safetensors file. */
export type Arrays = Record<string, NdArray<TypedArray>>;

/** The file that holds a block's arrays. */
export function blockFile(layer: number): string {
  return `block-${String(layer).padStart(3, "0")}.safetensors`;
}

/** The file that holds those of its experts. */
export function expertsFile(layer: number): string {
  return blockFile(layer).replace("block", "experts");
}

/** Writes an output of the running stage, by `Workspace.write`. */
export function writeArrays(work: Workspace, file: string, arrays: Arrays, aside = false): Promise<void> {
  return work.write(file, (path) => writeSafetensors(path, arrays), { aside });
}

/** Reads a file of an artifact. The caller knows what its stage wrote. */
export async function readArrays<Shape = Arrays>(artifact: Artifact, file: string, prefix = ""): Promise<Shape> {
  if (prefix === "") return await readSafetensors(join(artifact.path, file)) as Shape;
  using source = await SafetensorsFile.open(join(artifact.path, file));
  const arrays: Arrays = {};
  for (const name of source.tensors.keys()) if (name.startsWith(prefix)) arrays[name] = await source.read(name);
  return underPrefix(prefix, arrays) as Shape;
}

/** Writes a copy of a plain array as `NAME.npy`, for plotting. Nothing reads it, so a result without it is as good. */
export function writeForPlots(work: Workspace, name: string, array: NdArray<TypedArray>): Promise<void> {
  return work.write(`${name}.npy`, (path) => writeNpy(path, array));
}

/** A file with the same group of arrays for each of some rotations, named `ROTATION.ARRAY` as in `r2.0.basis`. */
export class RotationFile<Group extends Partial<Arrays>> {
  constructor(readonly name: string) {}

  write(work: Workspace, groups: Readonly<Record<string, Group>>): Promise<void> {
    const named = Object.entries(groups).map(([rotation, group]) => withPrefix(`${rotation}.`, group));
    return writeArrays(work, this.name, Object.assign({}, ...named));
  }

  read(artifact: Artifact, rotation: string): Promise<Group> {
    return readArrays<Group>(artifact, this.name, `${rotation}.`);
  }
}
