/** Writes and reads the files of arrays that the stages' artifacts consist of. */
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

/** The file that holds the arrays of a block's experts. */
export function expertsFile(layer: number): string {
  return blockFile(layer).replace("block", "experts");
}

/** Writes arrays as an output of the running stage. With `aside`, the file is hashed and synced in the background. */
export function writeArrays(work: Workspace, file: string, arrays: Arrays, aside = false): Promise<void> {
  return work.write(file, (path) => writeSafetensors(path, arrays), { aside });
}

/** Reads the arrays of a file whose names start with `prefix`, and names them without it. `Shape` is not checked. */
export async function readArrays<Shape = Arrays>(artifact: Artifact, file: string, prefix = ""): Promise<Shape> {
  if (prefix === "") return await readSafetensors(join(artifact.path, file)) as Shape;
  using source = await SafetensorsFile.open(join(artifact.path, file));
  const arrays: Arrays = {};
  for (const name of source.tensors.keys()) {
    if (name.startsWith(prefix)) arrays[name] = await source.read(name);
  }
  return underPrefix(prefix, arrays) as Shape;
}

/** Writes a copy of an array as `NAME.npy`, for the user's own plots. thinquant never reads it. */
export function writeForPlots(work: Workspace, name: string, array: NdArray<TypedArray>): Promise<void> {
  return work.write(`${name}.npy`, (path) => writeNpy(path, array), { aside: true });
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
