/** Saves and restores the parameters and the optimizer's state, so that an interrupted training can resume. */
import type { NdArray } from "../../base/array.ts";
import { readSafetensors, writeSafetensors } from "../../formats/safetensors.ts";
import type { FileWriter, Workspace } from "../../workflow/workspace.ts";

const FILE = "training.safetensors";

/** Returns the file that makes `Workspace.checkpoint` save these arrays. */
export function trainingStateFile(arrays: Record<string, NdArray>): Record<string, FileWriter> {
  return { [FILE]: (path) => writeSafetensors(path, arrays) };
}

/** Reads the arrays that the last checkpoint saved. Returns undefined if the stage starts from the beginning. */
export async function readTrainingState(work: Workspace): Promise<Record<string, NdArray> | undefined> {
  if (!work.resumed) return undefined;
  return await readSafetensors(work.resumed.path(FILE)) as Record<string, NdArray>;
}

/** Converts the losses of a training's steps or epochs to an array that can be stored. */
export function lossArray(losses: readonly number[]): NdArray {
  return { data: Float32Array.from(losses), shape: [losses.length] };
}
